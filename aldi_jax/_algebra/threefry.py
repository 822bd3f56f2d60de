"""JAX's default random bits, with the rounds unrolled.

On a CPU, JAX runs Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011) as a loop of small kernels, which
is half of all the kernels in a step. Unrolled, it is one kernel, and gives the same bits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def fold_in(key_data: UInt32[Array, " 2"], number: Int[Array, ""] | int) -> PRNGKeyArray:
    words = jnp.stack(_encrypt(key_data, jnp.asarray(number, jnp.int32).astype(jnp.uint32)))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def random_words(key: PRNGKeyArray, pairs: int, columns: int) -> UInt32[Array, "2*pairs columns"]:
    key_data, half = jax.random.key_data(key), pairs * columns

    def words(first: UInt32[Array, ""]) -> UInt32[Array, "pairs columns"]:
        counters = first + jnp.arange(half, dtype=jnp.uint32).reshape(pairs, columns)
        return jnp.bitwise_xor(*_encrypt(key_data, counters))

    # Without a loop around it, XLA fuses the cipher into whatever unpacks the bits, and runs it once a bit.
    return jax.lax.map(words, jnp.array([0, half], jnp.uint32)).reshape(-1, columns)


@jax.jit
def _encrypt(key: UInt32[Array, " 2"], counter: UInt32[Array, "*n"]) -> tuple[Array, Array]:
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = schedule[0], schedule[1] + counter
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ (right << bits | right >> (32 - bits))
        left, right = left + schedule[block % 3], right + schedule[(block + 1) % 3] + block
    return left, right
