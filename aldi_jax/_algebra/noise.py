"""Random increments with mean zero and variance one."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .threefry import random_words

Noise = Literal["rademacher", "gaussian"]

# A polynomial of this degree gives the normal quantiles to the rounding of float32.
_DEGREE = 18


def increments(key: PRNGKeyArray, rows: int, columns: int, noise: Noise, dtype: Any) -> Float[Array, "R C"]:
    if noise == "gaussian":
        return jax.random.normal(key, (rows, columns), dtype)
    # Each word gives the signs of 32 rows: unpacking down the rows leaves the columns to vectorise.
    words = random_words(key, -(-rows // 64), columns)[:, None]
    bits = (words >> jnp.arange(32, dtype=jnp.uint32).reshape(1, 32, 1)) & 1
    one = jnp.ones((), dtype)
    return jnp.where(bits.reshape(-1, columns)[:rows] == 1, one, -one)


def variates(
    key: PRNGKeyArray, shape: tuple[int, ...], uniform_rows: int, dtype: Any
) -> tuple[Float[Array, "N D"], Float[Array, "rows N"]]:
    """Standard normal numbers, and rows of uniform ones, with the resolution of float32 in any dtype.

    Their law is right to about 1e-6, and in float64 they cost a fraction of JAX's own.
    """
    normals, total = shape[0] * shape[1], shape[0] * (shape[1] + uniform_rows)

    def convert(words: UInt32[Array, "1 M"], numbers: UInt32[Array, "1 M"]) -> Float[Array, "1 M"]:
        uniform = ((words >> 9).astype(jnp.float32) + 0.5) / 2**23
        return jnp.where(numbers < normals, normal_quantile(uniform), uniform)

    values = random_words(key, 1, -(-total // 2), convert).ravel().astype(dtype)
    return values[:normals].reshape(shape), values[normals:total].reshape(-1, shape[0])


def normal_quantile(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For float32 in [2⁻²⁴, 1 - 2⁻²⁴]. A CPU vectorises this, where `erf_inv` takes one number at a time."""
    depth = jnp.sqrt(jnp.abs(jnp.log(4 * uniform * (1 - uniform)))) / 2 - 1
    return (2 * uniform - 1) * functools.reduce(lambda total, term: total * depth + term, _coefficients())


@functools.cache
def _coefficients() -> list[float]:
    """Of the quantile over 2u - 1, which is smooth in the `depth` of `normal_quantile`. Highest first."""

    def ratio(depth: Any) -> Any:
        centred = np.sqrt(-np.expm1(-4 * (depth + 1) ** 2))
        return 2**0.5 * scipy.special.erfinv(centred) / centred

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE))[::-1].tolist()
