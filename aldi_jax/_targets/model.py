"""A target as the samplers and drivers see it: functions of flat, unconstrained vectors."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .bounds import Bounds
from .inputs import as_tree
from .layout import Layout
from .priors import Normal

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_BLACK_BOX = (
    "For ordinary Python or an external program, make it the `forward` of an `InverseProblem`, "
    "set `gradient_free=True`, and pass `executor=` to `run` or `infer`, or use `AskTell`."
)


class Space(eqx.Module):
    """Between flat hidden vectors and the positions that users see."""

    layout: Layout = eqx.field(static=True)
    bounds: Bounds | None = None

    def physical(self, hidden: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return hidden if self.bounds is None else self.bounds.constrain(hidden)

    def position(self, hidden: Float[Any, "*batch D"]) -> PyTree:
        return self.layout.unflatten(self.physical(hidden))

    def hidden(self, position: PyTree, leading: int, name: str) -> Float[Any, "*batch D"]:
        flat = self.layout.flatten(position, leading)
        return flat if self.bounds is None else self.bounds.unconstrain(flat, name)


class Model(eqx.Module):
    """With `data`, `function` is a forward model. Without, it is a log density."""

    function: Callable[..., Any] | None
    space: Space
    dtype: Any = eqx.field(static=True)
    prior: Normal | None = None
    data: Normal | None = None
    output: Layout | None = eqx.field(static=True, default=None)

    @property
    def dimension(self) -> int:
        return self.space.layout.size

    @property
    def has_prior(self) -> bool:
        return self.prior is not None

    def draw(self, key: PRNGKeyArray, size: int) -> Float[Array, "N D"]:
        assert self.prior is not None
        return self.prior.colour(jax.random.normal(key, (size, self.dimension), self.dtype))

    def outputs(self, hidden: Float[Array, " D"]) -> Float[Array, " K"]:
        return self.flatten_output(self._call(hidden)).astype(self.dtype)

    def residuals(self, hidden: Float[Array, " D"]) -> Float[Array, " K"]:
        """R^(-1/2) (G(u) - y)."""
        assert self.data is not None
        return self.data.whiten(self.outputs(hidden))

    def potential(self, hidden: Float[Array, " D"]) -> tuple[Float[Array, ""], Float[Array, " K"] | None]:
        """Φ, and the residuals if there are any."""
        if self.prior is not None:
            residuals = self.residuals(hidden)
            return (jnp.sum(residuals**2) + jnp.sum(self.prior.whiten(hidden) ** 2)) / 2, residuals
        value = self._call(hidden)
        if not eqx.is_array_like(value) or np.ndim(value):
            found = (
                f"has shape {np.shape(value)}" if eqx.is_array_like(value) else f"is {type(value).__name__}"
            )
            raise ValueError(
                f"The log density must be a scalar, of shape (), but for a position of shape "
                f"{self.space.layout} it {found}. Sum its terms."
            )
        return -jnp.asarray(value, self.dtype), None

    def flatten_output(self, output: PyTree) -> Float[Any, " K"]:
        assert self.output is not None
        output = as_tree(
            list(output) if self.output.is_array and type(output) is tuple else output, "forward(u)"
        )
        found = Layout.of(output)
        if found != self.output and not (
            found.is_array and self.output.is_array and found.size == self.output.size == 1
        ):
            raise ValueError(
                f"`forward` gave shape {found} for a position of shape {self.space.layout}, but "
                f"`observations` has shape {self.output}. It must map one position to one output "
                "shaped like the observations."
            )
        return self.output.flatten(output)

    def without_function(self) -> "Model":
        """All that a compiled step needs when the model runs elsewhere."""
        return dataclasses.replace(self, function=None)

    def _call(self, hidden: Float[Array, " D"]) -> Any:
        if self.function is None:
            raise ValueError(
                "`forward` is None, which suits only `AskTell`. Give the problem a forward model."
            )
        try:
            return self.function(self._argument(hidden))
        except Exception as error:
            untraceable = any(isinstance(link, _UNTRACEABLE) for link in (error, error.__cause__))
            if untraceable or "immutable" in str(error):
                raise TypeError(
                    f"JAX cannot trace the model ({type(error).__name__}). Write it with `jax.numpy`. "
                    + _BLACK_BOX
                ) from error
            if isinstance(error, TypeError | ValueError | IndexError):
                kind = TypeError if isinstance(error, TypeError) and "shape" not in str(error) else ValueError
                raise kind(
                    f"The model raised for one position of shape {self.space.layout}: {error}\n"
                    "Is that the shape it expects? An ensemble has layout (N, D), one particle a row."
                ) from error
            raise

    def _argument(self, hidden: Float[Array, " D"]) -> PyTree:
        return self.space.position(hidden)


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """Explains JAX's refusals to differentiate a model that it can trace."""
    try:
        yield
    except (ValueError, TypeError, NotImplementedError) as error:
        if not any(word in str(error) for word in ("JVP", "ifferentiat", "jvp")):
            raise
        raise TypeError(
            f"JAX cannot differentiate the model: {error}\nUse an `InverseProblem` with `gradient_free=True`."
        ) from error
