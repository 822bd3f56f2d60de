"""Where the search for many unknowns begins. A scatter of every coordinate at once is easily absurd."""

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Oracle, Points
from .._fit.low_rank import LowRank
from .._targets.model import Model
from . import search

# A start is absurd if its Φ is this many times what is to be expected. Its curvature would mislead the fit.
_ABSURD = 100.0
_SHRINKING, _MOST_SHRINKS = 0.25, 12
# In widths of the fit: how far a second wave looks where no prior gives the scale.
_NEAREST, _FARTHEST = 2.0, 50.0


def first(
    rng: np.random.Generator, oracle: Oracle, start: Float[np.ndarray, " D"] | None, count: int
) -> tuple[Points, LowRank]:
    """The starts, and a fit of about their spread."""
    model, fit = oracle.model, _base(oracle.model)
    points = search.first_points(rng, oracle, start, count)
    points = points.take(np.resize(np.flatnonzero(np.isfinite(points.potential)), count))
    centre = oracle(fit.means if start is None else start[None])
    if np.isinf(centre.potential[0]):
        centre = points.take([points.potential.argmin()])
    expected = model.dimension + abs(centre.potential[0])
    if model.prior is not None:
        # Precise data make every prior draw unlikely, which is no reason to search less of the prior.
        usual = min(np.quantile(points.potential, 0.25), _ABSURD**4 * expected)
        return _tamed(oracle, centre, points, _ABSURD * max(expected, usual)), fit
    points = _tamed(oracle, centre, points, _ABSURD * expected)
    spread = np.median(np.abs(points.positions - centre.positions))
    return points, fit.plain(fit.widths * (min(spread, 1) or 1), 0)


def wider(rng: np.random.Generator, oracle: Oracle, found: Points, fit: LowRank, count: int) -> Points:
    """More starts, where there is no prior, once the scale is known."""
    centre, dimension = found.take([found.potential.argmin()]), oracle.model.dimension
    reach = np.geomspace(_NEAREST, _FARTHEST, count // 2)[:, None]
    # The directions are left as narrow as they are only in the fit: other modes lie along just those.
    offsets = reach * fit.widths * rng.standard_normal((count // 2, dimension))
    middle = found.positions.mean(axis=0)
    points = oracle(np.concatenate([middle + offsets, middle - offsets]))
    stiffness = dimension + np.sum(fit.scales**-2.0)
    return _tamed(oracle, centre, points, np.tile(reach[:, 0], 2) ** 2 * stiffness * 3)


def _tamed(oracle: Oracle, centre: Points, points: Points, rise: float | Float[np.ndarray, " N"]) -> Points:
    """Draws in the points whose Φ exceeds the centre's by more than `rise`."""
    for _ in range(_MOST_SHRINKS):
        absurd = ~(points.potential <= centre.potential + rise)
        if not absurd.any():
            break
        offsets = points.positions[absurd] - centre.positions
        points = points.replaced(absurd, oracle(centre.positions + _SHRINKING * offsets))
    return points.replaced(np.isinf(points.potential), centre)


def _base(model: Model) -> LowRank:
    if model.prior is None:
        return LowRank.base(np.zeros(model.dimension))
    fit = LowRank.base(np.asarray(model.prior.mean, float), model.prior.covariance)
    if np.dtype(model.dtype) == float:
        return fit
    # The moves are exact only if `whiten` undoes `colour` to more digits than float32 holds.
    return fit._replace(inverse_root=np.linalg.inv(fit.root) if fit.root.ndim == 2 else 1 / fit.root)
