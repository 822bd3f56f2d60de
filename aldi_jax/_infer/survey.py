"""Measuring an `Atlas`: one Newton step for the other coordinates, at each node of a grid over the hubs.

Every step begins at the particles' mean. That is exact for a Gaussian prior, and makes the table smooth.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.oracle import Oracle, Points
from .._fit.atlas import Atlas
from .._fit.hierarchy import Basis
from .._fit.mixture import squares
from .._fit.training import linear_fit

# Nodes along one hub. Fewer interpolate too roughly, and more gain nothing.
_FEWEST_NODES, _MOST_NODES = 8, 24
# What one table may cost, in gradients and in numbers to keep.
_MOST_GRADIENTS, _MOST_VALUES = 50_000, 4_000_000
# The table reaches this many sds past the farthest particle.
_MARGIN = 2.0
# Of a difference, in sds. A narrow direction's gradient is large, and so is its rounding error.
_STEP = 0.2
# No direction is believed to be more than a hundred times as wide as the axes are long.
_LEAST_CURVATURE = 1e-4


def tabulate(oracle: Oracle, pool: Points, is_hub: Bool[np.ndarray, " D"]) -> tuple[Basis, Atlas] | None:
    """None if the table would be too large, or the model fails at the centre or at most nodes."""
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    affordable = min(_MOST_GRADIENTS / (len(others) + 1), _MOST_VALUES / len(others) ** 2)
    side = min(_MOST_NODES, int(affordable ** (1 / len(hubs))))
    if side < _FEWEST_NODES:
        return None
    centre, spread = pool.positions.mean(axis=0), pool.positions.std(axis=0) + 1e-150
    frame = np.zeros((len(centre),) * 2)
    frame[np.arange(len(hubs)), hubs] = spread[hubs]
    axes = frame[len(hubs) :]
    inverse_root = linear_fit(pool.positions, pool.response).inverse_roots[0]
    axes[:, others] = np.linalg.inv(np.linalg.qr(inverse_root[others].T, mode="r")).T
    if (middle := _newton(oracle, centre, axes)) is None:
        return None
    # With the widest axes first, the narrow ones lean on them, and the shear changes slowly.
    _, widths, directions = np.linalg.svd(middle[1] @ axes[:, others] / spread[others])
    axes[:, others] = widths[:, None] * directions * spread[others]

    seen = (pool.positions - centre)[:, hubs] / spread[hubs]
    lower, upper = seen.min(axis=0) - _MARGIN, seen.max(axis=0) + _MARGIN
    nodes = np.array(list(itertools.product(*np.linspace(lower, upper, side).T)))
    found = [_newton(oracle, centre + node @ frame[: len(hubs)], axes) for node in nodes]
    worked = np.flatnonzero([each is not None for each in found])
    if len(worked) < len(nodes) / 2:
        return None
    nearest = squares(nodes[:, None] - nodes[worked]).argmin(axis=1)
    means, roots = (np.stack(parts)[nearest] for parts in zip(*filter(None, found), strict=True))
    scales = np.diagonal(roots, axis1=1, axis2=2)
    atlas = Atlas(lower, upper, means, np.log(np.abs(scales)), roots / scales[..., None])
    return Basis.of(centre, np.linalg.inv(frame / spread) / spread[:, None]), atlas


def _newton(
    oracle: Oracle, at: Float[np.ndarray, " D"], axes: Float[np.ndarray, "L D"]
) -> tuple[Float[np.ndarray, " L"], Float[np.ndarray, "L L"]] | None:
    """Along `axes`, the mean and the upper triangular root of the Gaussian that has the curvature found."""
    points = oracle(np.vstack([at, at + _STEP * axes]))
    gradients = points.response @ axes.T
    change = (gradients[1:] - gradients[0]) / _STEP
    if np.isinf(points.potential).any() or not np.isfinite(change).all():
        return None
    values, vectors = np.linalg.eigh((change + change.T) / 2)
    root = (vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))).T
    return -(root @ gradients[0]) @ root, np.asarray(np.linalg.qr(root, mode="r"))
