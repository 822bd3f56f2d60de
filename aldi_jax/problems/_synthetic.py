"""What the ready-made problems share."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._targets.priors import Gaussian
from .._targets.targets import InverseProblem


class Synthetic(eqx.Module):
    """A forward model with a prior and a known truth."""

    noise_variance: eqx.AbstractVar[Any]

    @property
    @abc.abstractmethod
    def prior(self) -> Gaussian: ...

    @property
    @abc.abstractmethod
    def truth(self) -> Float[Any, " D"]: ...

    @abc.abstractmethod
    def forward(self, u: Float[ArrayLike, " D"]) -> Float[Array, " K"]: ...

    def problem(self, key: PRNGKeyArray | None = None) -> InverseProblem:
        """The posterior given the truth's outputs, plus noise drawn with `key` if there is one."""
        observations = _observe(self, self.truth, key)
        return InverseProblem(
            self.forward, observations, noise_covariance=self.noise_variance, prior=self.prior
        )


@eqx.filter_jit
def _observe(model: Synthetic, truth: Float[Array, " D"], key: PRNGKeyArray | None) -> Float[Array, " K"]:
    exact = model.forward(truth)
    if key is None:
        return exact
    return exact + jnp.sqrt(model.noise_variance).astype(exact.dtype) * jax.random.normal(
        key, exact.shape, exact.dtype
    )


def as_field(values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    field = jnp.asarray(values)
    if field.shape != shape:
        raise ValueError(f"`{name}` has shape {field.shape}, but this problem needs {shape}.")
    return field if jnp.issubdtype(field.dtype, jnp.floating) else field.astype(float)
