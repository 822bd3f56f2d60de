"""The priors that users give."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .._algebra.arrays import is_traced, namespace, spread_over
from .bounds import Bounds
from .covariance import Covariance, Form, factorise, require_size
from .inputs import as_tree, require_finite
from .layout import Layout


class Normal(eqx.Module):
    """A Gaussian on flat vectors."""

    mean: Float[Any, " D"]
    covariance: Covariance

    @property
    def log_constant(self) -> float:
        """The log density at the mean."""
        root, size = np.asarray(self.covariance.root, float), len(self.mean)
        log_volume = np.linalg.slogdet(root)[1] if root.ndim == 2 else np.log(root).mean() * size
        return float(-log_volume - size / 2 * math.log(2 * math.pi))

    def whiten(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return self.covariance.whiten(rows - spread_over(self.mean, rows))

    def colour(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return spread_over(self.mean, rows) + self.covariance.colour(rows)


class Prior(eqx.Module):
    mean: eqx.AbstractVar[PyTree]

    @abc.abstractmethod
    def _flatten(self, layout: Layout) -> tuple[Normal, Bounds | None]:
        """The hidden Gaussian, and its map to physical values."""

    def _layout(self) -> Layout:
        """The layout of a position. A scalar mean takes its length from the other arguments."""
        layout = Layout.of(self.mean)
        if layout.is_array and layout.shapes == ((),):
            lengths = [len(leaf) for leaf in jax.tree.leaves(self) if np.ndim(leaf)]
            return Layout.of(np.empty(lengths[:1]))
        return layout

    def _elementwise(self, value: PyTree, name: str, layout: Layout) -> Float[Any, " D"]:
        """A scalar, a flat vector or a pytree like the mean, as a flat vector."""
        if eqx.is_array(value):
            if value.shape in ((), (layout.size,), Layout.of(self.mean).shapes[0] if layout.is_array else ()):
                return namespace(value).broadcast_to(value.reshape(-1), (layout.size,))
        elif jax.tree.structure(value) == jax.tree.structure(self.mean):
            pairs = zip(jax.tree.leaves(value), Layout.of(self.mean).shapes, strict=True)
            pairs = [(leaf, shape) for leaf, shape in pairs if shape is not None]
            if all(np.shape(leaf) in ((), shape) for leaf, shape in pairs):
                xp = namespace(value)
                return xp.concatenate([xp.broadcast_to(leaf, shape).reshape(-1) for leaf, shape in pairs])
        raise ValueError(
            f"`{name}` has shape {Layout.of(value)}, but a position has shape {layout}. "
            "Expected a scalar, or one value for each entry of the mean."
        )


class Gaussian(Prior):
    """A Gaussian prior, from its mean and exactly one of `covariance`, `precision` and `std`.

    `mean` is an array or a pytree, and sets the shape of a position. A covariance or precision is a scalar,
    a vector (the diagonal) or a matrix over the flattened position. `std` is a scalar, or like the mean.

    >>> prior = aj.Gaussian([0.0, 1.0], covariance=[[1.0, 0.5], [0.5, 2.0]])
    >>> named = aj.Gaussian({"rate": 1.0, "offsets": [0.0, 0.0]}, std={"rate": 0.1, "offsets": 5.0})
    """

    mean: PyTree
    _spread: PyTree
    _form: Form = eqx.field(static=True)

    def __init__(
        self,
        mean: PyTree,
        *,
        covariance: ArrayLike | PyTree | None = None,
        precision: ArrayLike | PyTree | None = None,
        std: ArrayLike | PyTree | None = None,
    ):
        forms: dict[Form, Any] = {"covariance": covariance, "precision": precision, "std": std}
        given: list[Form] = [form for form, value in forms.items() if value is not None]
        if len(given) != 1:
            raise ValueError(
                "Give `Gaussian` exactly one of `covariance`, `precision` and `std`; "
                f"it got {' and '.join(given) or 'none'}."
            )
        self.mean = as_tree(mean, "mean")
        self._form = given[0]
        self._spread = as_tree(forms[given[0]], given[0])

    def __check_init__(self) -> None:
        self._flatten(self._layout())

    def _flatten(self, layout: Layout) -> tuple[Normal, None]:
        require_finite(self.mean, "mean")
        spread = self._spread
        if not eqx.is_array(spread) or (self._form == "std" and spread.ndim):
            spread = self._elementwise(spread, self._form, layout)
        require_size(spread, self._form, layout.size, f"`mean` has shape {layout}")
        mean = self._elementwise(self.mean, "mean", layout)
        return Normal(mean, factorise(spread, self._form, self._form)), None


class Bounded(Prior):
    """A prior with this mean and standard deviation in physical units, inside elementwise bounds.

    The samplers move a hidden Gaussian; the model, `ask` and the draws see only physical values.
    With one bound the prior is log-normal. With two it is the normal distribution function of a Gaussian.

    >>> positive = aj.Bounded([1.0, 20.0], [0.5, 10.0], lower=0.0)
    >>> uniform = aj.Bounded(0.5, 12**-0.5, lower=0.0, upper=1.0)
    """

    mean: PyTree
    std: PyTree
    lower: PyTree
    upper: PyTree

    def __init__(self, mean: PyTree, std: PyTree, *, lower: PyTree = -math.inf, upper: PyTree = math.inf):
        self.mean = as_tree(mean, "mean")
        self.std = as_tree(std, "std")
        self.lower = as_tree(lower, "lower")
        self.upper = as_tree(upper, "upper")

    def __check_init__(self) -> None:
        self._flatten(self._layout())

    def _flatten(self, layout: Layout) -> tuple[Normal, Bounds]:
        values = [
            self._elementwise(getattr(self, name), name, layout) for name in ("mean", "std", "lower", "upper")
        ]
        mean, std, lower, upper = (namespace(values).asarray(value, float) for value in values)
        require_finite(mean, "mean")
        factorise(std, "std", "std")
        if not is_traced(values):
            _require_room(mean, std, lower, upper)
        bounds = Bounds.between(lower, upper)
        hidden_mean, hidden_std = bounds.hidden_moments(mean, std)
        return Normal(hidden_mean, factorise(hidden_std, "std", "std")), bounds


def _require_room(mean: Any, std: Any, lower: Any, upper: Any) -> None:
    for i in np.flatnonzero(~(lower < upper))[:1]:
        raise ValueError(
            f"`lower` must be below `upper`, but for coordinate {i} they are {lower[i]} and {upper[i]}."
        )
    Bounds.between(lower, upper).require_inside(mean, "mean")
    widest = np.sqrt((mean - lower) * (upper - mean))
    for i in np.flatnonzero(std >= widest)[:1]:
        raise ValueError(
            f"`std` is {std[i]:g} for coordinate {i}, but every distribution with mean {mean[i]:g} between "
            f"{lower[i]:g} and {upper[i]:g} has less than {widest[i]:g}. Lower it, or widen the bounds."
        )
