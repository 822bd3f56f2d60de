"""The Gaussian prior of a field f, given its hyperparameters h: f = mean(h) + w @ root(h), for white w.

The user may have declared it, or it may have been measured. A root is a diagonal or a matrix.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra.arrays import cast, dot, is_traced, namespace
from .._evaluation.bind import bind
from .._evaluation.call import full_precision
from .._targets.dependent import Field
from .curves import Curves

# Compiled programs take so many positions at a time.
ROWS = 16

Moments = tuple[Float[Any, "N L"], Float[Any, "N L"] | Float[Any, "N L L"]]


class Measured(NamedTuple):
    """The mean is linear in some coordinates, and each log sd is a sum of curves in others."""

    members: Int[Any, " L"]
    centred: bool  # whether a position holds f, and not w
    means: Float[Any, "1 L"]
    locations: Int[Any, " J"]
    trends: Float[Any, "J L"]
    log_scales: Curves
    # For correlated members, the root before scaling: a flat, upper triangular matrix whose diagonal holds
    # the log of a factor on each row, in place of ones.
    shape: Curves | None = None

    def given(self, positions: Float[Any, "N D"]) -> Moments:
        mean = self.means + dot(positions[:, self.locations], self.trends)
        xp = namespace(positions)
        scales = xp.exp(self.log_scales(positions))
        if self.shape is None:
            return mean, scales
        size = scales.shape[1]
        shape = self.shape(positions).reshape(-1, size, size)
        factors = xp.exp(xp.diagonal(shape, axis1=1, axis2=2))
        shear = xp.where(np.eye(size, dtype=bool)[None], 1, shape)
        return mean, factors[:, :, None] * shear * scales[:, None]


class Declared(NamedTuple):
    """From the functions among the entries of a prior. A position holds w."""

    field: Field
    dtype: str
    centred: bool = False

    @property
    def members(self) -> Int[np.ndarray, " L"]:
        return self.field.members

    def given(self, positions: Float[Any, "N D"]) -> Moments:
        if is_traced(positions):
            return _moments(self, positions)
        moments = bind(_moments, self)(filled(positions).astype(self.dtype))
        mean, root = (np.asarray(part, float)[: len(positions)] for part in moments)
        return mean, root


FieldPrior = Measured | Declared


def parts_of(count: int) -> list[slice]:
    return [slice(first, first + ROWS) for first in range(0, count, ROWS)]


def filled(rows: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "ROWS D"]:
    return np.resize(rows, (ROWS, rows.shape[1]))


def _moments(prior: Declared, positions: Float[Array, "N D"]) -> Moments:
    def one(position: Float[Array, " D"]) -> tuple[Array, Array]:
        with full_precision():
            parts = cast(prior.field.gaussians(position.astype(prior.dtype)), position.dtype)
        roots = [part.covariance.root for part in parts]
        roots = [
            root if root.ndim else jax.numpy.broadcast_to(root, part.mean.shape)
            for root, part in zip(roots, parts, strict=True)
        ]
        mean = jax.numpy.concatenate([part.mean for part in parts])
        if all(root.ndim == 1 for root in roots):
            return mean, jax.numpy.concatenate(roots)
        blocks = (root if root.ndim == 2 else jax.numpy.diag(root) for root in roots)
        return mean, jax.scipy.linalg.block_diag(*blocks)

    # In turn, since batched LAPACK calls can deadlock.
    return jax.lax.map(one, positions)
