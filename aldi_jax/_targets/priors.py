"""The priors that users give."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree

from .._algebra.arrays import is_traced, namespace, spread_over
from .bounds import Bounds
from .covariance import Covariance, Form, asymmetric, factorise, require_size
from .inputs import as_tree, require_finite
from .layout import Layout, dtype_of
from .links import LOG_ROOT_TWO_PI, Link, require_inside
from .names import Axes, Names, is_labelled, order


class Normal(eqx.Module):
    """A Gaussian on flat vectors."""

    mean: Float[Any, " D"]
    covariance: Covariance

    @staticmethod
    def standard(size: int) -> "Normal":
        return Normal(np.zeros(size), Covariance(np.ones(()), np.ones(())))

    @property
    def log_volume(self) -> Float[Any, ""]:
        """The log determinant of the covariance's root, which is triangular. A float unless it is traced."""
        xp = namespace(self.covariance)
        root = self.covariance.root
        scales = xp.diag(root) if root.ndim == 2 else xp.broadcast_to(root, self.mean.shape)
        return float(np.log(np.asarray(scales, float)).sum()) if xp is np else xp.log(scales).sum()

    @property
    def log_constant(self) -> Float[Any, ""]:
        """The log density at the mean."""
        return -self.log_volume - len(self.mean) * LOG_ROOT_TWO_PI

    def log_density(self, rows: Float[Any, "*batch D"]) -> Float[Any, " *batch"]:
        return self.log_constant - (self.whiten(rows) ** 2).sum(axis=-1) / 2

    def bounds(self, link: Link | None) -> tuple[Float[Any, " P"], Float[Any, " P"]]:
        """Of its image under `link`."""
        far = np.full(self.mean.shape, np.inf, self.mean.dtype)
        return (-far, far) if link is None else link.bounds()

    def spread(self, link: Link | None) -> Float[Any, " P"]:
        """The standard deviations of its image under `link`."""
        std = namespace(self).broadcast_to(self.covariance.std, self.mean.shape)
        return std if link is None else link.spread(self.mean, std)

    def whiten(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return self.covariance.whiten(rows - spread_over(self.mean, rows))

    def colour(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return spread_over(self.mean, rows) + self.covariance.colour(rows)

    def gradient(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        """Of the negative log density."""
        transposed = Covariance(self.covariance.root.T, self.covariance.inverse_root.T)
        return transposed.whiten(self.whiten(rows))


class Prior(eqx.Module):
    # Whether the hidden Gaussian is the standard one.
    _white: ClassVar[bool] = True

    @abc.abstractmethod
    def _flatten(self, layout: Layout) -> tuple[Normal, Link | None]:
        """The hidden Gaussian, and its map to physical values."""

    def _flatten_in(self, layout: Layout, dtype: Any) -> tuple[Normal, Link | None]:
        """The same, for positions of this type. Only a prior that holds functions needs to know it."""
        return self._flatten(layout)

    @abc.abstractmethod
    def _is_valid(self) -> Bool[Any, ""]:
        """For traced parameters, which cannot raise. An sd may be zero."""

    @abc.abstractmethod
    def _layout(self) -> Layout:
        """The layout of a position."""

    @abc.abstractmethod
    def _dtype(self) -> Any: ...

    @abc.abstractmethod
    def _arrange(self, position: PyTree, name: str) -> PyTree:
        """A user's position or ensemble as arrays, matched by name."""

    def _arranged_dtype(self, position: PyTree) -> Any:
        return dtype_of(position)

    def _for(self, layout: Layout) -> "Prior":
        """This prior with its entries in the order of `layout`."""
        return self

    def _identity(self) -> PyTree:
        """The strings and arrays that a checkpoint must find unchanged."""
        return type(self).__name__.lower(), self

    def _labels(self) -> list[str]:
        return []


class Elementwise(Prior):
    """A prior whose arguments are scalars, or hold a value for each entry of a position."""

    _names: eqx.AbstractVar[Names]

    @property
    @abc.abstractmethod
    def _template(self) -> PyTree:
        """The argument that is shaped like a position."""

    def _layout(self) -> Layout:
        """A scalar template takes its length from the other arguments."""
        layout = Layout.of(self._template)
        if layout.is_array and layout.shapes == ((),):
            lengths = [len(leaf) for leaf in jax.tree.leaves(self) if np.ndim(leaf)]
            return Layout.of(np.empty(lengths[:1]))
        return layout

    def _dtype(self) -> Any:
        return dtype_of(self._template)

    def _labels(self) -> list[str]:
        return self._names.identity()

    def _read(self, value: PyTree, name: str, square: bool = False) -> PyTree:
        """An argument beside the template, as arrays in the template's order."""
        matched = (self._names.match_covariance if square else self._names.match)(value, name)
        tree = as_tree(matched, name)
        if eqx.is_array(tree) and (not is_labelled(value) or matched is value):
            self._names.warn_if_ambiguous(tree, Layout.of(self._template), name)
        return tree

    def _arrange(self, position: PyTree, name: str) -> PyTree:
        own = self._layout()
        if not (own.is_array and isinstance(position, dict)):
            return as_tree(self._names.match(position, name), name)
        # A flat prior serves a dict of its size, which the model then gets.
        tree = as_tree(position, name)
        if not self._entry_labels():
            for leading in range(3):
                if (layout := Layout.of(tree, leading)).size == own.size:
                    flat = [leaf for leaf in jax.tree.leaves(self._entries()) if np.ndim(leaf)]
                    any(Names(position).warn_if_ambiguous(leaf, layout, "prior") for leaf in flat)
                    break
        return tree

    def _entries(self) -> PyTree:
        """The arrays that hold a value for each entry."""
        return self

    def _entry_labels(self) -> tuple[Any, ...]:
        outline = self._names.outline
        labels = outline.labels[0] if isinstance(outline, Axes) and len(outline.labels) == 1 else ()
        return labels if all(isinstance(label, str) for label in labels) else ()

    def _for(self, layout: Layout) -> Prior:
        if layout.is_array or not (labels := self._entry_labels()):
            return self
        places = np.array(order(labels, tuple(layout.names), "prior"))
        return eqx.tree_at(
            lambda prior: jax.tree.leaves(prior._entries()),
            self,
            replace_fn=lambda leaf: leaf[np.ix_(*leaf.ndim * [places])] if leaf.ndim else leaf,
        )

    def _elementwise(self, value: PyTree, name: str, layout: Layout) -> Float[Any, " D"]:
        """A scalar, a flat vector or a pytree like the template, as a flat vector."""
        own = Layout.of(self._template)
        if eqx.is_array(value):
            if value.shape in ((), (layout.size,), own.shapes[0] if layout.is_array else ()):
                xp = namespace(value)
                return xp.broadcast_to(xp.asarray(value).reshape(-1), (layout.size,))
        elif jax.tree.structure(value) == own.structure:
            pairs = zip(jax.tree.leaves(value), own.shapes, strict=True)
            pairs = [(leaf, shape) for leaf, shape in pairs if shape is not None]
            if all(np.shape(leaf) in ((), shape) for leaf, shape in pairs):
                xp = namespace(value)
                return xp.concatenate([xp.broadcast_to(leaf, shape).reshape(-1) for leaf, shape in pairs])
        raise ValueError(
            f"`{name}` has shape {Layout.of(value)}, but a position has shape {layout}. "
            "Expected a scalar, or one value for each entry of a position."
        )


def _names_of(mean: PyTree, *others: PyTree) -> Names:
    """The names of the mean or, where it is a plain array, of the first labelled vector beside it."""
    return Names(mean, *(value for value in others if is_labelled(value) and value.ndim == 1))


class Gaussian(Elementwise):
    """A Gaussian prior, from its mean and exactly one of `covariance`, `precision` and `std`.

    `mean` is an array or a pytree, and sets the shape of a position. A covariance or precision is a scalar,
    a vector (the diagonal) or a matrix over the flattened position. `std` is a scalar, or like the mean.

    >>> prior = aj.Gaussian([0.0, 1.0], covariance=[[1.0, 0.5], [0.5, 2.0]])
    >>> named = aj.Gaussian({"rate": 1.0, "offsets": [0.0, 0.0]}, std={"rate": 0.1, "offsets": 5.0})
    """

    _white: ClassVar[bool] = False
    mean: PyTree
    _spread: PyTree
    _form: Form = eqx.field(static=True)
    _names: Names = eqx.field(static=True)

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
        self._form = form = given[0]
        self._names = _names_of(mean, forms[form])
        self._spread = self._read(forms[form], form, square=form != "std")

    def __check_init__(self) -> None:
        self._flatten(self._layout())

    @property
    def _template(self) -> PyTree:
        return self.mean

    def _identity(self) -> PyTree:
        return self._form, self

    def _flatten(self, layout: Layout) -> tuple[Normal, None]:
        require_finite(self.mean, "mean")
        spread = self._spread
        if not eqx.is_array(spread) or (self._form == "std" and spread.ndim):
            spread = self._elementwise(spread, self._form, layout)
        require_size(spread, self._form, layout.size, f"`mean` has shape {layout}")
        mean = self._elementwise(self.mean, "mean", layout)
        return Normal(mean, factorise(spread, self._form, self._form)), None

    def _is_valid(self) -> Bool[Any, ""]:
        spread = self._spread
        xp = namespace(spread)
        if eqx.is_array(spread) and spread.ndim == 2 and self._form != "std":
            return ~asymmetric(spread).any()
        return xp.stack([xp.all(leaf >= 0) for leaf in jax.tree.leaves(spread)]).all()


class Bounded(Elementwise):
    """A prior with this mean and standard deviation in physical units, inside elementwise bounds.

    The samplers move a hidden Gaussian; the model, `ask` and the draws see only physical values.
    With one bound the prior is log-normal. With two it is the normal distribution function of a Gaussian.

    >>> positive = aj.Bounded([1.0, 20.0], [0.5, 10.0], lower=0.0)
    >>> uniform = aj.Bounded(0.5, 12**-0.5, lower=0.0, upper=1.0)
    """

    _white: ClassVar[bool] = False
    mean: PyTree
    std: PyTree
    lower: PyTree
    upper: PyTree
    _names: Names = eqx.field(static=True)

    def __init__(self, mean: PyTree, std: PyTree, *, lower: PyTree = -math.inf, upper: PyTree = math.inf):
        self.mean = as_tree(mean, "mean")
        self._names = _names_of(mean, std, lower, upper)
        self.std = self._read(std, "std")
        self.lower = self._read(lower, "lower")
        self.upper = self._read(upper, "upper")

    def __check_init__(self) -> None:
        self._flatten(self._layout())

    @property
    def _template(self) -> PyTree:
        return self.mean

    def _arguments(self, layout: Layout) -> list[Float[Any, " D"]]:
        names = "mean", "std", "lower", "upper"
        return [self._elementwise(getattr(self, name), name, layout) for name in names]

    def _is_valid(self) -> Bool[Any, ""]:
        mean, std, lower, upper = self._arguments(self._layout())
        inside = (lower < mean) & (mean < upper)
        return (inside & (std >= 0) & (std < (mean - lower) ** 0.5 * (upper - mean) ** 0.5)).all()

    def _flatten(self, layout: Layout) -> tuple[Normal, Bounds]:
        values = self._arguments(layout)
        mean, std = (namespace(values).asarray(value, float) for value in values[:2])
        lower, upper = (namespace(value).asarray(value, float) for value in values[2:])
        require_finite(mean, "mean")
        factorise(std, "std", "std")
        if not is_traced(values):
            _require_room(mean, std, lower, upper, layout)
        bounds = Bounds.between(lower, upper)
        hidden_mean, hidden_std = bounds.hidden_moments(mean, std)
        return Normal(hidden_mean, factorise(hidden_std, "std", "std")), bounds


def _require_room(mean: Any, std: Any, lower: Any, upper: Any, layout: Layout) -> None:
    for i in np.flatnonzero(~(lower < upper))[:1]:
        raise ValueError(
            f"`lower` must be below `upper`, but{layout.where(i)} they are {lower[i]} and {upper[i]}."
        )
    require_inside(mean, lower, upper, "mean")
    widest = np.sqrt((mean - lower) * (upper - mean))
    for i in np.flatnonzero(std >= widest)[:1]:
        raise ValueError(
            f"`std` is {std[i]:g}{layout.where(i)}, but every distribution with mean {mean[i]:g} between "
            f"{lower[i]:g} and {upper[i]:g} has less than {widest[i]:g}. Lower it, or widen the bounds."
        )
