"""Particles on an emulated posterior, by sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Positions are white under the prior.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._algebra import halton
from ..._evaluation.points import Points
from ..._fit import clusters
from ..._fit.approximation import Approximation
from ..._fit.clusters import Cloud
from ..._fit.mixture import Mixture, squares
from ..._fit.weights import effective_size, resample
from ..kernel import Kernel, transition, tune
from .belief import Belief

_PARTICLES = 400
_PARTICLES_AN_UNKNOWN = 20
_MOST_PARTICLES = 1000
# Each level keeps this share of the particles' worth.
_KEPT = 0.4
_MOST_LEVELS = 30
# Moves at a level go on until each particle has had about so many independent ones.
_RENEWAL = 0.7
_MOVES = 2, 5
_LAST_MOVES = 10
# Beyond so many levels each has the fewest moves, which bounds the work of a round.
_THOROUGH_LEVELS = 14
# Of the proposals, for the places that are known to be good.
_HINTED = 0.15

Believe = Callable[[Float[np.ndarray, "M D"]], Belief]
# The log-likelihood at a share of the way along a path, which may be a column of shares.
Path = Callable[[Belief, Any], Float[np.ndarray, "*batch M"]]


class Population(NamedTuple):
    white: Float[np.ndarray, "M D"]
    belief: Belief
    mixture: Mixture  # fitted to them
    kernel: Kernel
    power: float = 0.0


def of_prior(rng: np.random.Generator, believe: Believe, dimension: int) -> Population:
    count = int(np.clip(_PARTICLES_AN_UNKNOWN * dimension, _PARTICLES, _MOST_PARTICLES))
    white = halton.normal(rng, count, dimension)
    mixture = Mixture.of(np.zeros((1, dimension)), np.eye(dimension)[None], [1.0])
    return Population(white, believe(white), mixture, Kernel(Approximation(mixture), acceptance=0.5))


def to_caution(belief: Belief, share: Any) -> Float[np.ndarray, "*batch M"]:
    return np.where(share == 1, belief.cautious, (1 - share) * belief.optimistic() + share * belief.cautious)


def evaluator(believe: Believe, path: Path, share: float) -> Callable[..., Points]:
    def evaluate(white: Float[np.ndarray, "M D"], near: Any = None) -> Points:
        return points_at(white, believe(white), path, share)

    return evaluate


def points_at(white: Float[np.ndarray, "M D"], belief: Belief, path: Path, share: float) -> Points:
    """The belief rides with the points, in the place of residuals."""
    return Points(white, squares(white) / 2 - path(belief, share), None, np.column_stack(belief))


def along(
    rng: np.random.Generator, believe: Believe, population: Population, path: Path, hints: Mixture
) -> list[Population]:
    """`hints` are Gaussians where the posterior may have a mode that is too narrow to be met."""
    levels: list[Population] = []
    share = 0.0
    while share < 1:
        alive = np.isfinite(path(population.belief, 1.0))
        if alive.sum() < 2:
            # The model works in too little of the space for these particles to meet it.
            labels = rng.choice(hints.size, len(alive), p=hints.weights)
            white = hints.colour(rng.standard_normal(population.white.shape), labels)
            population = population._replace(white=white, belief=believe(white))
            alive = np.isfinite(path(population.belief, 1.0))
            if alive.sum() < 2:
                return [*levels, population._replace(power=1.0)]
        belief = population.belief.take(alive)
        before = path(belief, share)
        scale = 10 + np.ptp(path(belief, 1.0) - before)
        shares = np.append(1.0, share + (1 - share) * np.geomspace(0.9, 1 / scale, 100))
        gains = path(belief, shares[:, None]) - before
        gains = np.exp(np.maximum(gains - gains.max(axis=1, keepdims=True), -100))
        enough = effective_size(gains) >= _KEPT * alive.sum()
        choice = int(enough.argmax()) if len(levels) < _MOST_LEVELS else 0
        share = float(shares[choice])
        weights = np.zeros(len(alive))
        weights[alive] = gains[choice]
        most = _MOVES[len(levels) < _THOROUGH_LEVELS]
        population = _moved(rng, believe, population, weights, path, share, hints, most)
        levels.append(population)
    return levels


def _moved(
    rng: np.random.Generator,
    believe: Believe,
    population: Population,
    weights: Float[np.ndarray, " M"],
    path: Path,
    share: float,
    hints: Mixture,
    most: int,
) -> Population:
    count, dimension = population.white.shape
    last = share == 1
    evaluate = evaluator(believe, path, share)
    mixture = clusters.refit(rng, population.mixture, Cloud(population.white, weights / weights.sum()), 1)
    rows = resample(weights, count, rng.random())
    points = points_at(population.white[rows], population.belief.take(rows), path, share)
    kernel = population.kernel
    for final in range(1 + last):
        both = clusters.join([mixture, hints], [1 - _HINTED, _HINTED])
        kernel = kernel._replace(fit=Approximation(both, degrees_of_freedom=8.0 + dimension))
        renewed = 0.0
        for taken in range(1, 1 + (_LAST_MOVES if final else most)):
            moved = transition(rng, evaluate, kernel, points)
            points = moved.outcome.points
            local = moved.local.sum() * (1 - math.cos(kernel.angle / 2))
            renewed += (moved.independent.sum() + local) / count
            kernel = tune(kernel, moved, 0, 0.8)
            if renewed > _RENEWAL * (1 + final) and taken >= _MOVES[0]:
                break
        if last:
            mixture = _with_hints(rng, mixture, hints, points.positions)
    assert points.residuals is not None
    return Population(points.positions, Belief(*points.residuals.T), mixture, kernel, share)


def _with_hints(
    rng: np.random.Generator, mixture: Mixture, hints: Mixture, white: Float[np.ndarray, "M D"]
) -> Mixture:
    """Refitted, with those of the hints that have drawn particles away from it."""
    both = clusters.join([mixture, hints], [1 - _HINTED, _HINTED])
    strays = mixture.squared_radii(white).min(axis=0) > 20 + 3 * white.shape[1]
    start = both if strays.mean() > 0.01 else mixture
    return clusters.refit(rng, start, Cloud(white, np.full(len(white), 1 / len(white))))
