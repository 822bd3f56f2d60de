"""Between a pytree and its flat vector."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Float, PyTree

from .._algebra.arrays import namespace


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one position or one output. Leaves that are not floating-point arrays ride along."""

    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]
    constants: tuple[Any, ...]

    @classmethod
    def of(cls, tree: PyTree, leading: int = 0) -> "Layout":
        """The layout of `tree` without its first `leading` axes."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[leading:] if eqx.is_inexact_array(leaf) else None for leaf in leaves)
        constants = tuple(None if eqx.is_inexact_array(leaf) else leaf for leaf in leaves)
        if any(eqx.is_array(leaf) for leaf in constants):
            raise TypeError(
                "A position holds an integer array, which cannot be sampled. Move it into the model."
            )
        return cls(structure, shapes, constants)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    def flatten(self, tree: PyTree, leading: int = 0) -> Float[Any, "*batch D"]:
        leaves = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
        rows = [leaf.reshape(*leaf.shape[:leading], math.prod(leaf.shape[leading:])) for leaf in leaves]
        return rows[0] if len(rows) == 1 else namespace(rows).concatenate(rows, axis=-1)

    def unflatten(self, flat: Float[Any, "*batch D"]) -> PyTree:
        if self.is_array:
            return flat.reshape(flat.shape[:-1] + self.shapes[0])
        leaves, start = [], 0
        for shape, constant in zip(self.shapes, self.constants, strict=True):
            if shape is None:
                leaves.append(constant)
            else:
                stop = start + math.prod(shape)
                leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
                start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def __str__(self) -> str:
        if self.is_array:
            return str(self.shapes[0])
        return str(jax.tree.unflatten(self.structure, self.shapes))
