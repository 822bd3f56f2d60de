"""JAX's default random bits, with the rounds unrolled.

On a CPU, JAX runs Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011) as a loop of small kernels, which
is half of all the kernels in a step. Unrolled, it is one kernel, and gives the same bits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, Shaped, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def fold_in(key_data: UInt32[Array, " 2"], number: Int[Array, ""] | int) -> PRNGKeyArray:
    words = jnp.stack(_encrypt(key_data, jnp.asarray(number, jnp.int32).astype(jnp.uint32)))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def random_words(
    key: PRNGKeyArray, pairs: int, columns: int, convert: Callable[[Array, Array], Array] | None = None
) -> Shaped[Array, "2*pairs columns"]:
    """`convert` maps words and their numbers, entry by entry. Here they lie in rows that a CPU vectorises."""
    key_data, half = jax.random.key_data(key), pairs * columns

    def words(first: UInt32[Array, ""]) -> Shaped[Array, "pairs columns"]:
        counters = first + jnp.arange(half, dtype=jnp.uint32).reshape(pairs, columns)
        bits = jnp.bitwise_xor(*_encrypt(key_data, counters))
        return bits if convert is None else convert(bits, counters)

    # Without a loop around it, XLA fuses the cipher into whatever unpacks the bits, and runs it once a bit.
    return jax.lax.map(words, jnp.array([0, half], jnp.uint32)).reshape(-1, columns)


def split(key_data: UInt32[np.ndarray, " 2"], count: int) -> UInt32[np.ndarray, "count 2"]:
    """`jax.random.split`, in NumPy, where it needs no compiling."""
    if not jax.config.jax_threefry_partitionable:  # pyright: ignore
        key = jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")
        return np.asarray(jax.random.key_data(jax.random.split(key, count)))
    return np.stack(_cipher(key_data[:, None], np.arange(count, dtype=np.uint32)), axis=1)


def _cipher(key: UInt32[Any, "2 ..."], counter: UInt32[Any, "*n"]) -> tuple[Any, Any]:
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = schedule[0], schedule[1] + counter
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ (right << bits | right >> (32 - bits))
        left, right = left + schedule[block % 3], right + schedule[(block + 1) % 3] + block
    return left, right


_encrypt = jax.jit(_cipher)
