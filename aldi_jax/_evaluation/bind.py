"""Compiled calls that are made thousands of times, where the time to dispatch them counts."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


def bind(function: Callable[..., Any], first: PyTree) -> Callable[..., Any]:
    """`partial(filter_jit(function), first)`, but `first` is flattened once. Later arguments are arrays."""
    arrays, static = eqx.partition(first, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    constants, outline = jax.tree.flatten(static)
    return functools.partial(_program(function, structure, outline, *constants), leaves)


@functools.lru_cache(maxsize=64, typed=True)
def _program(function: Callable[..., Any], structure: Any, outline: Any, *constants: Any) -> Any:
    def call(leaves: list[jax.Array], *arguments: PyTree) -> PyTree:
        first = eqx.combine(jax.tree.unflatten(structure, leaves), jax.tree.unflatten(outline, constants))
        return function(first, *arguments)

    return jax.jit(call)
