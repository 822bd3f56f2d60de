"""Particles on an emulated posterior, by sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

They go from the prior to the optimistic posterior, and on to the cautious one. They begin anew for each
emulator, so no basin is lost for good. Positions are white under the prior.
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
from ..._fit.weights import effective_size, from_logs, resample
from ..kernel import Kernel, transition, tune

_PARTICLES = 400
_PARTICLES_AN_UNKNOWN = 24
_MOST_PARTICLES = 1000
# Each level keeps this share of the particles' worth.
_KEPT = 0.4
_MOST_LEVELS = 40
# Moves at a level go on until each particle has had about so many independent ones.
_RENEWAL = 0.7
_MOVES = 2, 5
_LAST_MOVES = 12
# Of the proposals, for the places that are known to be good.
_HINTED = 0.15

# The optimistic and the cautious log-likelihood, in two columns.
Likelihoods = Callable[[Float[np.ndarray, "M D"]], Float[np.ndarray, "M 2"]]


class Population(NamedTuple):
    white: Float[np.ndarray, "M D"]
    likelihoods: Float[np.ndarray, "M 2"]
    mixture: Mixture  # fitted to them
    kernel: Kernel


class Ladder(NamedTuple):
    tempered: tuple[Float[np.ndarray, "M D"], ...]  # from the prior on
    optimistic: Population
    cautious: Population


def climb(rng: np.random.Generator, likelihoods: Likelihoods, dimension: int, hints: Mixture) -> Ladder:
    """`hints` are Gaussians where the posterior may have a mode that is too narrow to be met."""
    count = int(np.clip(_PARTICLES_AN_UNKNOWN * dimension, _PARTICLES, _MOST_PARTICLES))
    white = halton.normal(rng, count, dimension)
    found = likelihoods(white)
    if np.isfinite(found[:, 1]).sum() < dimension + 2:
        # The model works in too little of the prior for a draw to meet it.
        white = hints.colour(white, rng.choice(hints.size, count, p=hints.weights))
        found = likelihoods(white)
    mixture = Mixture.of(np.zeros((1, dimension)), np.eye(dimension)[None], [1.0])
    first = Population(white, found, mixture, Kernel(Approximation(mixture), acceptance=0.5))
    tempered = [first, *_path(rng, likelihoods, first, np.zeros(2), np.array([1.0, 0.0]), hints)]
    optimistic = tempered.pop()
    cautious = _path(rng, likelihoods, optimistic, np.array([1.0, 0.0]), np.array([0.0, 1.0]), hints)[-1]
    return Ladder(tuple(level.white for level in tempered), optimistic, cautious)


def evaluator(likelihoods: Likelihoods, powers: Float[np.ndarray, " 2"]) -> Callable[..., Points]:
    """The likelihoods ride with the points, in the place of residuals."""

    def evaluate(white: Float[np.ndarray, "M D"], near: Any = None) -> Points:
        return points_at(white, likelihoods(white), powers)

    return evaluate


def points_at(
    white: Float[np.ndarray, "M D"], likelihoods: Float[np.ndarray, "M 2"], powers: Float[np.ndarray, " 2"]
) -> Points:
    return Points(white, squares(white) / 2 - _raised(likelihoods, powers), None, likelihoods)


def _raised(
    likelihoods: Float[np.ndarray, "M 2"], powers: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, " M"]:
    return likelihoods[:, powers != 0] @ powers[powers != 0]


def _path(
    rng: np.random.Generator,
    likelihoods: Likelihoods,
    population: Population,
    start: Float[np.ndarray, " 2"],
    end: Float[np.ndarray, " 2"],
    hints: Mixture,
) -> list[Population]:
    levels: list[Population] = []
    done = 0.0
    while done < 1:
        gains = np.nan_to_num(_raised(population.likelihoods, end - start), nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(gains).any():
            # The optimistic mass is all where runs may fail.
            white = hints.means[rng.choice(hints.size, len(gains), p=hints.weights)]
            population = population._replace(white=white, likelihoods=likelihoods(white))
            gains = np.zeros(len(gains))
        step = _longest_step(gains, 1 - done) if len(levels) < _MOST_LEVELS else 1 - done
        done = 1.0 if step == 1 - done else done + step
        powers = start + done * (end - start)
        population = _moved(rng, likelihoods, population, from_logs(step * gains), powers, hints, done == 1)
        levels.append(population)
    return levels


def _longest_step(gains: Float[np.ndarray, " M"], most: float) -> float:
    gains = gains[np.isfinite(gains)]
    gains = gains - gains.max()
    steps = np.geomspace(most, most / (10 - gains.min()), 200)
    enough = effective_size(np.exp(np.maximum(steps[:, None] * gains, -100))) >= _KEPT * len(gains)
    return most if enough[0] else float(steps[enough.argmax()])


def _moved(
    rng: np.random.Generator,
    likelihoods: Likelihoods,
    population: Population,
    weights: Float[np.ndarray, " M"],
    powers: Float[np.ndarray, " 2"],
    hints: Mixture,
    last: bool,
) -> Population:
    count, dimension = population.white.shape
    evaluate = evaluator(likelihoods, powers)
    mixture = clusters.refit(rng, population.mixture, Cloud(population.white, weights / weights.sum()), 1)
    rows = resample(weights, count, rng.random())
    points = points_at(population.white[rows], population.likelihoods[rows], powers)
    kernel = population.kernel
    for final in range(1 + last):
        fit = Approximation(
            clusters.join([mixture, hints], [1 - _HINTED, _HINTED]), degrees_of_freedom=8.0 + dimension
        )
        kernel = kernel._replace(fit=fit)
        renewed = 0.0
        for taken in range(1, 1 + (_LAST_MOVES if final else _MOVES[1])):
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
    return Population(points.positions, points.residuals, mixture, kernel)


def _with_hints(
    rng: np.random.Generator, mixture: Mixture, hints: Mixture, white: Float[np.ndarray, "M D"]
) -> Mixture:
    """Refitted, with those of the hints that have drawn particles away from it."""
    both = clusters.join([mixture, hints], [1 - _HINTED, _HINTED])
    strays = mixture.squared_radii(white).min(axis=0) > 20 + 3 * white.shape[1]
    start = both if strays.mean() > 0.01 else mixture
    return clusters.refit(rng, start, Cloud(white, np.full(len(white), 1 / len(white))))
