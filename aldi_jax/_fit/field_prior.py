"""The Gaussian prior of a field f, given its hyperparameters h: f = mean(h) + w @ root(h), for white w.

The user may have declared it, or it may have been measured. A root is a diagonal or a matrix.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra.arrays import cast
from .._evaluation.bind import bind
from .._evaluation.call import full_precision
from .._targets.dependent import Field
from .curves import Curves

# So many positions at a time bound the memory, and share one compilation.
_ROWS = 16

Moments = tuple[Float[np.ndarray, "N L"], Float[np.ndarray, "N L"] | Float[np.ndarray, "N L L"]]


class Measured(NamedTuple):
    """The mean is linear in some coordinates, and each log sd is a sum of curves in others."""

    members: Int[np.ndarray, " L"]
    centred: bool  # whether a position holds f, and not w
    means: Float[np.ndarray, "1 L"]
    locations: Int[np.ndarray, " J"]
    trends: Float[np.ndarray, "J L"]
    log_scales: Curves
    # For correlated members, the root before scaling: a flat, upper triangular matrix whose diagonal holds
    # the log of a factor on each row, in place of ones.
    shape: Curves | None = None

    def given(self, positions: Float[np.ndarray, "N D"]) -> Moments:
        mean = self.means + positions[:, self.locations] @ self.trends
        scales = np.exp(self.log_scales(positions))
        if self.shape is None:
            return mean, scales
        factors, shear = self._unscaled(self.shape, positions)
        return mean, factors * shear * scales[:, None]

    def pull_back(
        self, positions: Float[np.ndarray, "N D"], by_mean: Float[np.ndarray, "N L"], by_root: np.ndarray
    ) -> Float[np.ndarray, "N D"]:
        """The derivative by the positions, from those by the moments."""
        scales = np.exp(self.log_scales(positions))
        if self.shape is None:
            pulled = self.log_scales.pull_back(positions, by_root * scales)
        else:
            factors, shear = self._unscaled(self.shape, positions)
            by_shape = by_root * factors * scales[:, None]
            by_logs = by_shape * shear
            diagonal = np.arange(scales.shape[1])
            by_shape[:, diagonal, diagonal] = by_logs.sum(axis=2)
            pulled = self.log_scales.pull_back(positions, by_logs.sum(axis=1))
            pulled += self.shape.pull_back(positions, by_shape.reshape(len(positions), -1))
        pulled[:, self.locations] += by_mean @ self.trends.T
        return pulled

    def _unscaled(
        self, shape: Curves, positions: Float[np.ndarray, "N D"]
    ) -> tuple[Float[np.ndarray, "N L 1"], Float[np.ndarray, "N L L"]]:
        diagonal = np.arange(len(self.members))
        shear = shape(positions).reshape(-1, len(diagonal), len(diagonal))
        factors = np.exp(shear[:, diagonal, diagonal, None])
        shear[:, diagonal, diagonal] = 1
        return factors, shear


class Declared(NamedTuple):
    """From the functions among the entries of a prior. A position holds w."""

    field: Field
    dtype: str
    centred: bool = False

    @property
    def members(self) -> Int[np.ndarray, " L"]:
        return self.field.members

    def is_dense(self, dimension: int) -> bool:
        """One correlated part makes a matrix of the whole root."""
        position = jax.ShapeDtypeStruct((dimension,), self.dtype)
        return jax.eval_shape(functools.partial(_moments_of_one, self.field), position)[1].ndim == 2

    def given(self, positions: Float[np.ndarray, "N D"]) -> Moments:
        moments = bind(_moments, self)(self._filled(positions))
        mean, root = (np.asarray(part, float)[: len(positions)] for part in moments)
        return mean, root

    def pull_back(
        self, positions: Float[np.ndarray, "N D"], by_mean: Float[np.ndarray, "N L"], by_root: np.ndarray
    ) -> Float[np.ndarray, "N D"]:
        pulled = bind(_pull_back, self)(*map(self._filled, (positions, by_mean, by_root)))
        return np.asarray(pulled, float)[: len(positions)]

    def _filled(self, rows: Float[np.ndarray, "N ..."]) -> Float[np.ndarray, "rows ..."]:
        return np.resize(rows, (_ROWS, *rows.shape[1:])).astype(self.dtype)


FieldPrior = Measured | Declared


def shape_of(root: Float[np.ndarray, "L L"]) -> Float[np.ndarray, " L*L"]:
    """An upper triangular root, as `Measured.shape` gives it."""
    return (np.triu(root / np.diag(root)[:, None], 1) + np.diag(np.log(np.diag(root)))).ravel()


def parts_of(count: int) -> list[slice]:
    return [slice(first, first + _ROWS) for first in range(0, count, _ROWS)]


def _moments(prior: Declared, positions: Float[Array, "N D"]) -> tuple[Array, Array]:
    # In turn, since batched LAPACK calls can deadlock.
    return jax.lax.map(functools.partial(_moments_of_one, prior.field), positions)


def _pull_back(
    prior: Declared, positions: Float[Array, "N D"], by_mean: Float[Array, "N L"], by_root: Array
) -> Float[Array, "N D"]:
    def one(rows: tuple[Array, Array, Array]) -> Float[Array, " D"]:
        return jax.vjp(functools.partial(_moments_of_one, prior.field), rows[0])[1](rows[1:])[0]

    return jax.lax.map(one, (positions, by_mean, by_root))


def _moments_of_one(field: Field, position: Float[Array, " D"]) -> tuple[Array, Array]:
    with full_precision():
        parts = cast(field.gaussians(position), position.dtype)
    roots = [part.covariance.root for part in parts]
    roots = [
        root if root.ndim else jnp.broadcast_to(root, part.mean.shape)
        for root, part in zip(roots, parts, strict=True)
    ]
    mean = jnp.concatenate([part.mean for part in parts])
    if all(root.ndim == 1 for root in roots):
        return mean, jnp.concatenate(roots)
    return mean, jax.scipy.linalg.block_diag(*(root if root.ndim == 2 else jnp.diag(root) for root in roots))
