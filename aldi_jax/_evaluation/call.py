"""Calling a user's model on one traced position."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._targets.model import Model
from .python import from_signal

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_BLACK_BOX = (
    "For ordinary Python or an external program, use `infer` with `gradient_free=True`; or give an "
    "`InverseProblem` and a gradient-free sampler to `run` with `executor=`, or to `AskTell`."
)
_NO_GRADIENT = "JAX cannot differentiate the model"


def outputs(model: Model, hidden: Float[Array, " D"]) -> Float[Array, " K"]:
    return jnp.asarray(model.flatten_output(_call(model, hidden)), model.dtype)


def residuals(model: Model, hidden: Float[Array, " D"]) -> Float[Array, " K"]:
    """R^(-1/2) (G(u) - y)."""
    assert model.data is not None
    return model.data.whiten(outputs(model, hidden))


def potential(model: Model, hidden: Float[Array, " D"]) -> tuple[Float[Array, ""], Float[Array, " K"] | None]:
    with full_precision():
        return model.score(hidden, outputs(model, hidden))


def with_gradient(
    model: Model, hidden: Float[Array, " D"]
) -> tuple[tuple[Float[Array, ""], Float[Array, " K"] | None], Float[Array, " D"]]:
    """`potential`, and ∇Φ."""
    value, pull_back, residuals = linearise(lambda hidden: potential(model, hidden), hidden)
    return (value, residuals), pull_back(jnp.ones_like(value))


def linearise(
    function: Callable[[Array], tuple[Array, Any]], hidden: Float[Array, " D"]
) -> tuple[Array, Callable[[Array], Float[Array, " D"]], Any]:
    """Like `jax.vjp` with `has_aux`, but by forward mode where reverse mode fails, as for a `while_loop`."""
    with differentiating():
        value, backward, extra = jax.vjp(function, hidden, has_aux=True)

    def pull_back(cotangent: Array) -> Float[Array, " D"]:
        with differentiating():
            try:
                return backward(cotangent)[0]
            except ValueError as error:
                if "Reverse-mode differentiation does not work" not in str(error):
                    raise
            return jax.jacfwd(lambda hidden: jnp.sum(function(hidden)[0] * cotangent))(hidden)

    return value, pull_back, extra


def is_untraceable(error: BaseException) -> bool:
    return any(isinstance(link, _UNTRACEABLE) for link in (error, error.__cause__)) or "immutable" in str(
        error
    )


def full_precision() -> contextlib.AbstractContextManager[None]:
    """A GPU would round the products of a float32 model to three digits. A user's own setting stands."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # pyright: ignore


def _call(model: Model, hidden: Float[Array, " D"]) -> Any:
    if model.function is None:
        raise ValueError("`forward` is None, which suits only `AskTell`. Give the problem a forward model.")
    try:
        with full_precision():
            return model.function(model.argument(hidden))
    except Exception as error:
        if from_signal(error):
            raise
        if is_untraceable(error):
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
        with full_precision():
            yield
    except (ValueError, TypeError, NotImplementedError) as error:
        if _NO_GRADIENT in str(error) or not any(
            word in str(error) for word in ("JVP", "ifferentiat", "jvp")
        ):
            raise
        raise TypeError(
            f"{_NO_GRADIENT}: {error}\nSet `gradient_free=True`, in `infer` or in the sampler."
        ) from error
