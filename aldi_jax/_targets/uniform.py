"""Priors that are flat between bounds, and the one that holds a parameter still."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree

from .._algebra.arrays import is_traced, namespace
from .inputs import as_choice, as_tree, require_finite
from .layout import Layout
from .links import Circle, Constant, Interval, Link
from .names import Names
from .priors import Elementwise, Normal


class _Between(Elementwise):
    _least: ClassVar[float] = -np.inf  # the lower bound must be above it
    lower: PyTree
    upper: PyTree
    _names: Names = eqx.field(static=True)

    def _read_bounds(self, lower: PyTree, upper: PyTree) -> None:
        self._names = names = Names(lower, upper)
        given = [as_tree(names.match(*pair), pair[1]) for pair in ((lower, "lower"), (upper, "upper"))]
        if all(map(eqx.is_array, given)):
            try:
                shape = np.broadcast_shapes(*(bound.shape for bound in given))
            except ValueError:
                raise ValueError(
                    f"`lower` has shape {given[0].shape} and `upper` {given[1].shape}. Give them one shape."
                ) from None
            given = [namespace(bound).broadcast_to(bound, shape) for bound in given]
        for flat, other, name in ((*given, "lower"), (*given[::-1], "upper")):
            if eqx.is_array(flat):
                names.warn_if_ambiguous(flat, Layout.of(other), name)
        self.lower, self.upper = given

    def __check_init__(self) -> None:
        self._flatten(self._layout())

    @property
    def _template(self) -> PyTree:
        return self.upper if eqx.is_array(self.lower) else self.lower

    def _is_valid(self) -> Bool[Any, ""]:
        lower, upper = self._ends(self._layout())
        return ((self._least < lower) & (lower < upper) & (upper < np.inf)).all()

    def _ends(self, layout: Layout) -> tuple[Float[Any, " P"], Float[Any, " P"]]:
        lower, upper = (self._elementwise(getattr(self, name), name, layout) for name in ("lower", "upper"))
        if is_traced(lower, upper):
            return lower, upper
        for sound, need in (
            (np.isfinite(lower) & np.isfinite(upper), "finite bounds (`Bounded` takes a single one)"),
            (lower < upper, "`lower` below `upper`"),
            (lower > self._least, "positive bounds, as it is flat in the logarithm"),
        ):
            for i in np.flatnonzero(~sound)[:1]:
                raise ValueError(
                    f"`{type(self).__name__}` needs {need}, but{layout.where(i)} `lower` is {lower[i]:g} "
                    f"and `upper` is {upper[i]:g}."
                )
        return lower, upper


class Uniform(_Between):
    """A flat prior between finite bounds, which are scalars or arrays.

    A periodic one has no edge: its two bounds are one point, and a peak across them is one mode.

    >>> prior = {"depths": aj.Uniform([0, 5], [5, 20]), "phase": aj.Uniform(0, 2 * np.pi, periodic=True)}
    """

    periodic: bool = eqx.field(static=True)

    def __init__(self, lower: ArrayLike | PyTree, upper: ArrayLike | PyTree, *, periodic: bool = False):
        if np.ndim(periodic):
            raise TypeError("`periodic` must be True or False. Give the periodic parameters their own prior.")
        self.periodic = as_choice(periodic, "periodic", (False, True))
        self._read_bounds(lower, upper)

    def _flatten(self, layout: Layout) -> tuple[Normal, Link]:
        ends = self._ends(layout)
        if self.periodic:
            return Normal.standard(2 * layout.size), Circle(*ends)
        return Normal.standard(layout.size), Interval.between(*ends, logarithmic=False)

    def _identity(self) -> PyTree:
        return "periodic" if self.periodic else "uniform", self


class LogUniform(_Between):
    """A prior that is flat in the logarithm, between positive bounds, which are scalars or arrays.

    >>> prior = aj.LogUniform(1e-3, 10.0)
    """

    _least: ClassVar[float] = 0.0

    def __init__(self, lower: ArrayLike | PyTree, upper: ArrayLike | PyTree):
        self._read_bounds(lower, upper)

    def _flatten(self, layout: Layout) -> tuple[Normal, Link]:
        return Normal.standard(layout.size), Interval.between(*self._ends(layout), logarithmic=True)


class Fixed(Elementwise):
    """A parameter that is held still. The model and the draws see it, as floats; the samplers do not.

    >>> prior = {"rate": aj.LogUniform(1e-3, 10.0), "gain": aj.Fixed(2.0)}
    """

    value: PyTree
    _names: Names = eqx.field(static=True)

    def __init__(self, value: ArrayLike | PyTree):
        self._names = Names(value)
        self.value = as_tree(value, "value")
        require_finite(self.value, "value")

    @property
    def _template(self) -> PyTree:
        return self.value

    def _is_valid(self) -> Bool[Any, ""]:
        return namespace(self).isfinite(self._elementwise(self.value, "value", self._layout())).all()

    def _flatten(self, layout: Layout) -> tuple[Normal, Link]:
        return Normal.standard(0), Constant(self._elementwise(self.value, "value", layout))
