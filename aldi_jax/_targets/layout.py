"""Between a pytree and its flat vector."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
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

    @property
    def names(self) -> list[str]:
        """The name of each sampled leaf, in the order of the flat vector."""
        found = jax.tree.leaves_with_path(jax.tree.unflatten(self.structure, range(len(self.shapes))))
        paths = [path for path, i in found if self.shapes[i] is not None]
        return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]

    def is_like(self, other: "Layout") -> bool:
        """A saved class opens as a dict of its fields, so the names decide and not the types."""
        shapes = [[shape for shape in each.shapes if shape is not None] for each in (self, other)]
        return shapes[0] == shapes[1] and self.names == other.names

    def where(self, index: Any) -> str:
        """Words for one entry of the flat vector, to go inside a message. A lone scalar needs none."""
        if self.is_array:
            return f" for coordinate {index}" if self.shapes[0] else ""
        stops = np.cumsum([math.prod(shape) for shape in self.shapes if shape is not None])
        return f" for {self.names[int(np.searchsorted(stops, index, side='right'))]!r}"

    def flatten(self, tree: PyTree, leading: int = 0) -> Float[Any, "*batch D"]:
        leaves = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
        rows = [leaf.reshape(*leaf.shape[:leading], math.prod(leaf.shape[leading:])) for leaf in leaves]
        return rows[0] if len(rows) == 1 else namespace(rows).concatenate(rows, axis=-1)

    def unflatten(self, flat: Float[Any, "*batch D"]) -> PyTree:
        if self.is_array:
            return _shaped(flat, self.shapes[0] or ())
        leaves, start = [], 0
        for shape, constant in zip(self.shapes, self.constants, strict=True):
            if shape is None:
                leaves.append(constant)
            else:
                stop = start + math.prod(shape)
                leaves.append(_shaped(flat[..., start:stop], shape))
                start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def __str__(self) -> str:
        if self.is_array:
            return str(self.shapes[0])
        return str(jax.tree.unflatten(self.structure, self.shapes))


def _shaped(flat: Any, shape: tuple[int, ...]) -> Any:
    """In NumPy a single number is a scalar, which can be rounded and hashed as a float can."""
    array = flat.reshape(flat.shape[:-1] + shape)
    return array[()] if isinstance(array, np.ndarray) and not array.ndim else array


def dtype_of(tree: PyTree) -> Any:
    """The widest precision among the leaves that JAX's settings allow."""
    types = [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return jax.dtypes.canonicalize_dtype(np.float64 if np.dtype(np.float64) in types else np.float32)
