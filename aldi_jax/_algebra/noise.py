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
