"""Names for the scalar quantities in a position, and which to show when there are too many."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._algebra.arrays import namespace

Chains = dict[str, Float[np.ndarray, "chain draw ..."]]


def named_leaves(tree: PyTree, unnamed: str) -> dict[str, Any]:
    """Each array by its path, as in `soil.rate`. A bare array is called `unnamed`."""
    leaves = {}
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array)):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or unnamed
        leaves[unused(name, leaves)] = leaf
    return leaves


def unused(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def tabulate(chains: Chains) -> tuple[list[str], Float[np.ndarray, "chain draw P"]]:
    """A name for every scalar quantity, and their draws side by side."""
    names = [entry for name, leaf in chains.items() for entry in entry_names(name, leaf.shape[2:])]
    blocks = [leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:])) for leaf in chains.values()]
    if len(blocks) == 1:
        return names, blocks[0]
    dtype = np.result_type(*(block.dtype for block in blocks))
    return names, namespace(blocks).concatenate([block.astype(dtype, copy=False) for block in blocks], axis=2)


def owners(chains: Chains) -> Int[np.ndarray, " P"]:
    """For each quantity, the number of the leaf that it belongs to."""
    return np.repeat(np.arange(len(chains)), [math.prod(leaf.shape[2:]) for leaf in chains.values()])


def first_of_each(owner: Int[np.ndarray, " P"], count: int) -> Int[np.ndarray, " count"]:
    """`count` places, taken from each leaf in turn, so that a long field cannot crowd out a scalar."""
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return np.sort(np.argsort(rank, kind="stable")[:count])


def place_of(quantity: int | str, names: list[str], argument: str) -> int:
    if quantity not in names and quantity not in range(len(names)):
        raise ValueError(
            f"`{argument}` has {quantity!r}, but the result has {len(names)}, such as {names[:5]}."
        )
    return names.index(quantity) if isinstance(quantity, str) else int(quantity)
