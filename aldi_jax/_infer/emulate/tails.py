"""Giving a thin, bent posterior its tails back.

A mixture that is fitted to the particles that it moves has a way out of the tails for each one there, and no
way in for the others. So they shrink at every level, by up to a half in all. With residuals, they slide
back along the sheet. With a bare log-likelihood, other particles retrace the levels.
"""

import math

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Evaluate, Points
from ..._fit import clusters
from ..._fit.clusters import Cloud
from ..._fit.weights import from_logs, resample
from ..kernel import transition
from .annealing import Believe, Path, Population, evaluator, points_at
from .belief import Belief
from .sheet import Sheet

# Beyond this error of the log density, the emulator is far from passing, and the work is spared.
_KNOWN = 1.5
# In sds. Up to this bend, a mixture covers the tails.
_BENT = 3.0
_MOST_SLIDES = 25
_RENEWAL = 3.0
_RETRACED_MOVES = 3
_WALK_STEPS = 3
_WALK_ACCEPTANCE = 0.3


def need_retracing(population: Population) -> bool:
    return _are_known(population) and population.mixture.size > 1


def need_sliding(rng: np.random.Generator, population: Population, sheet: Sheet) -> bool:
    return _are_known(population) and sheet.bend(rng, population.white) > _BENT


def slid(
    rng: np.random.Generator, believe: Believe, population: Population, path: Path, sheet: Sheet | None
) -> Population:
    if sheet is None or not need_sliding(rng, population, sheet):
        return population
    points = points_at(population.white, population.belief, path, 1.0)
    points = sheet.slide(rng, evaluator(believe, path, 1.0), points, _MOST_SLIDES, _RENEWAL)
    return _with_points(rng, population, points)


def retraced(
    rng: np.random.Generator,
    believe: Believe,
    white: Float[np.ndarray, "N D"],
    levels: list[Population],
    path: Path,
) -> Population:
    """The last level, with these particles in it. They move by mixtures that were not fitted to them."""
    points = points_at(white, believe(white), path, 0.0)
    scale = 1.0
    for level in levels:
        after = points_at(points.positions, _belief(points), path, level.power)
        alive = np.isfinite(after.potential + points.potential)
        if alive.sum() < 2:
            return levels[-1]
        weights = from_logs(points.potential[alive] - after.potential[alive])
        points = after.take(alive).take(resample(weights, len(white), rng.random()))
        evaluate = evaluator(believe, path, level.power)
        for _ in range(_RETRACED_MOVES):
            points = transition(rng, evaluate, level.kernel, points).outcome.points
            points, scale = walk(rng, evaluate, points, level.white, scale)
    return _with_points(rng, levels[-1], points)


def walk(
    rng: np.random.Generator,
    evaluate: Evaluate,
    points: Points,
    others: Float[np.ndarray, "M D"],
    scale: float,
) -> tuple[Points, float]:
    """Steps by differences of the `others` (ter Braak, 2006), which need no mixture; and a tuned scale."""
    accepted = 0.0
    for _ in range(_WALK_STEPS):
        ways = np.subtract(*others[rng.integers(len(others), size=(2, points.size))])
        proposed = evaluate(points.positions + scale * ways)
        taken = proposed.potential < points.potential + rng.exponential(size=points.size)
        points = points.where(taken, proposed)
        accepted += taken.mean() / _WALK_STEPS
    return points, scale * math.exp(3 * (accepted - _WALK_ACCEPTANCE))


def _are_known(population: Population) -> bool:
    return bool(np.median(population.belief.error) < _KNOWN)


def _belief(points: Points) -> Belief:
    assert points.residuals is not None
    return Belief(*points.residuals.T)


def _with_points(rng: np.random.Generator, population: Population, points: Points) -> Population:
    cloud = Cloud(points.positions, np.full(points.size, 1 / points.size))
    mixture = clusters.refit(rng, population.mixture, cloud)
    return population._replace(white=points.positions, belief=_belief(points), mixture=mixture)
