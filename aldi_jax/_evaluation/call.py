"""Calling a user's model on one traced position."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import Array, Float

from .._targets.model import Model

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


def outputs(model: Model, hidden: Float[Array, " D"]) -> Float[Array, " K"]:
    return jax.numpy.asarray(model.flatten_output(_call(model, hidden)), model.dtype)


def residuals(model: Model, hidden: Float[Array, " D"]) -> Float[Array, " K"]:
    """R^(-1/2) (G(u) - y)."""
    assert model.data is not None
    return model.data.whiten(outputs(model, hidden))


def potential(model: Model, hidden: Float[Array, " D"]) -> tuple[Float[Array, ""], Float[Array, " K"] | None]:
    return model.score(hidden, outputs(model, hidden))


def _call(model: Model, hidden: Float[Array, " D"]) -> Any:
    if model.function is None:
        raise ValueError("`forward` is None, which suits only `AskTell`. Give the problem a forward model.")
    try:
        return model.function(model.argument(hidden))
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
                f"The model raised for one position of shape {model.space.layout}: {error}\n"
                "Is that the shape it expects? An ensemble has layout (N, D), one particle a row."
            ) from error
        raise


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
