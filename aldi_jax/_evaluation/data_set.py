"""Telling the results for different data apart, once they are stacked."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import UInt32

from .._algebra.arrays import frozen, namespace
from .._targets.model import Model
from .call import closed_potential
from .version import version_of

_GOLDEN = np.uint32(0x9E3779B9)


def data_set_of(model: Model) -> UInt32[Any, ""]:
    """A hash of the arrays of a model, and of the traced ones that its code closes over."""
    leaves = jax.tree.leaves(model)
    if version_of(model).holds_tracers:
        leaves = closed_potential(model).constants
    total = np.zeros(1, np.uint32)
    for leaf in frozen(leaves):
        if eqx.is_array(leaf) and leaf.dtype.kind in "biuf":
            total = total * _GOLDEN + _hash(leaf)
    return total.reshape(())


def _hash(array: Any) -> UInt32[Any, " 1"]:
    """In single precision, which hides the rounding by which a traced and a concrete factorisation differ."""
    xp = namespace(array)
    with np.errstate(over="ignore"):
        # Adding zero turns -0 into 0.
        bits = (xp.asarray(array, np.float32).reshape(-1) + 0).view(np.uint32)
    mixed = (bits + xp.arange(len(bits), dtype=np.uint32) * _GOLDEN) * _GOLDEN
    return ((mixed ^ (mixed >> 15)) * _GOLDEN).sum(dtype=np.uint32, keepdims=True)
