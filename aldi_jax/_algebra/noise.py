"""Random increments with mean zero and variance one."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .threefry import random_words

Noise = Literal["rademacher", "gaussian"]


def increments(key: PRNGKeyArray, rows: int, columns: int, noise: Noise, dtype: Any) -> Float[Array, "R C"]:
    if noise == "gaussian":
        return jax.random.normal(key, (rows, columns), dtype)
    # Each word gives the signs of 32 rows: unpacking down the rows leaves the columns to vectorise.
    words = random_words(key, -(-rows // 64), columns)[:, None]
    bits = (words >> jnp.arange(32, dtype=jnp.uint32).reshape(1, 32, 1)) & 1
    one = jnp.ones((), dtype)
    return jnp.where(bits.reshape(-1, columns)[:rows] == 1, one, -one)


def variates(
    key: PRNGKeyArray, shape: tuple[int, int], uniform_rows: int, dtype: Any
) -> tuple[Float[Array, "N D"], Float[Array, "rows N"]]:
    """Standard normal numbers, and rows of uniform ones, with the resolution of float32 in any dtype.

    Their law is right to about 1e-7, and in float64 they cost a fraction of JAX's own.
    """
    normals, total = shape[0] * shape[1], shape[0] * (shape[1] + uniform_rows)
    words = random_words(key, 1, -(-total // 2)).reshape(-1)
    uniform = ((words >> 9).astype(jnp.float32) + 0.5) / 2**23
    normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[:normals] - 1)
    return normal.astype(dtype).reshape(shape), uniform[normals:total].astype(dtype).reshape(-1, shape[0])
