"""Code shared by concrete and traced arrays.

Concrete values stay in NumPy, where each operation would otherwise cost a compilation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

_CONCRETE = {np.ndarray, np.float64, float, int}


def is_traced(*trees: Any) -> bool:
    # The moves of `infer` ask at every step, and `isinstance` is slow for JAX's classes.
    for tree in trees:
        if type(tree) not in _CONCRETE:
            others = (leaf for leaf in jax.tree.leaves(tree) if type(leaf) not in _CONCRETE)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in others):  # pyright: ignore
                return True
    return False


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, and NumPy otherwise."""
    return jnp if is_traced(*trees) else np


def frozen(tree: Any) -> Any:
    """`stop_gradient`, which leaves concrete arrays and other leaves as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def dot(left: Any, right: Any) -> Any:
    """A matrix product at full precision: a GPU would round float32 to TF32."""
    if type(left) is type(right) is np.ndarray:
        return left @ right
    if isinstance(left, jax.Array) or isinstance(right, jax.Array):
        return jnp.matmul(left, right, precision="highest")
    return left @ right


def spread_over(row: Any, array: Any) -> Any:
    """`row` with leading axes added to match `array`, for strict rank promotion."""
    return row.reshape((1,) * (array.ndim - row.ndim) + row.shape)


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point leaves as arrays of `dtype`."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return namespace(leaf).asarray(leaf, dtype)
        return leaf

    return jax.tree.map(convert, tree)


def select(mask: Any, chosen: Any, other: Any) -> Any:
    """`where` over two pytrees, with `mask` on their leading axes."""
    if isinstance(mask, np.ndarray) and not mask.any():
        return other
    xp = namespace(mask, chosen, other)

    def pick(a: Any, b: Any) -> Any:
        return a if a is b else xp.where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b)

    return jax.tree.map(pick, chosen, other)


def repeat(count: Any, function: Callable[[Any], Any], value: Any) -> Any:
    """`function` applied `count` times."""
    if is_traced(count, value):
        return jax.lax.fori_loop(0, count, lambda _, value: function(value), value)
    for _ in range(count):
        value = function(value)
    return value


def in_batches(function: Callable[[Any], Any], rows: Any, size: int = 32) -> Any:
    """`vmap`, over so few rows at a time that a model's workspace is that of a small ensemble."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return jax.vmap(function)(rows)

    def batched(leaf: Any) -> Any:
        filled = jnp.pad(leaf, [(0, -count % size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
        return filled.reshape(len(filled) // size, size, *leaf.shape[1:])

    values = jax.lax.map(jax.vmap(function), jax.tree.map(batched, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * size, *leaf.shape[2:])[:count], values)


@custom_vmap
def anywhere(flag: Any) -> Any:
    """Whether `flag` holds for any member of a `vmap`, so that a branch on it stays a branch."""
    return flag.any()


@anywhere.def_vmap
def _across_the_batch(size: int, batched: Any, flag: Any) -> tuple[Any, bool]:
    return anywhere(flag), False


@custom_vmap
def _given_anywhere(flag: Any) -> Any:
    """`flag`, where `anywhere(flag)` is known to hold. Outside `vmap` it is a constant."""
    return jnp.ones_like(flag)


@_given_anywhere.def_vmap
def _for_each_member(size: int, batched: Any, flag: Any) -> tuple[Any, bool]:
    return flag, True


def when(flag: Any, function: Callable[..., Any], value: Any, *others: Any) -> Any:
    """`function(value, *others)` if `flag`, and else `value`. Under `vmap`, skipped if none needs it."""

    def once(number: Any, value: Any) -> Any:
        # Or XLA would lift all that follows from `others` out of the loop, and compute it in any case.
        _, held = jax.lax.optimization_barrier((number, others))
        return select(_given_anywhere(flag), function(value, *held), value)

    # A loop that does not run leaves its value in place, where `cond` would copy it.
    return jax.lax.fori_loop(0, anywhere(flag).astype(jnp.int32), once, value)
