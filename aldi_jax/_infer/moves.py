"""The two Metropolis moves. Each keeps the posterior, extended by a label drawn from the mixture's shares."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.oracle import Oracle, Points
from .._fit.base import Fit
from .._fit.mixture import log_student, squares

_DIVERGENCE = 1000.0
# Some moves take much shorter steps, or heavier tails, so that no region is out of a particle's reach.
_CAUTIOUS_SHARE = 0.125
_HEAVY_TAILS = 3.0


class Outcome(NamedTuple):
    points: Points
    accepted: Bool[np.ndarray, " N"]
    probability: Float[np.ndarray, " N"]
    cautious: Bool[np.ndarray, " N"]
    diverged: Bool[np.ndarray, " N"]
    blocked: Bool[np.ndarray, " N"]  # it met a failing model with its energy still in order
    # The white starts and ends of the ordinary trajectories that were accepted.
    path: tuple[Float[np.ndarray, "A D"], Float[np.ndarray, "A D"]] | None = None


def metropolis(
    rng: np.random.Generator, log_ratio: Float[np.ndarray, " N"]
) -> tuple[Bool[np.ndarray, " N"], Float[np.ndarray, " N"]]:
    probability = np.where(np.isnan(log_ratio), 0, np.exp(np.minimum(log_ratio, 0)))
    return rng.random(len(probability)) < probability, probability


def hamiltonian(
    rng: np.random.Generator, oracle: Oracle, mixture: Fit, start: Points, angle: float, count: int
) -> Outcome:
    """Split Hamiltonian Monte Carlo: exact rotations for the fitted Gaussian, and kicks for the rest."""
    size = len(start.positions)
    labels = mixture.draw_labels(rng, start.positions)
    cautious = rng.random(size) < _CAUTIOUS_SHARE
    angles = angle * np.where(cautious, 0.5 * 16 ** -rng.random(size), rng.uniform(0.8, 1.2, size))[:, None]
    cos, sin, half = np.cos(angles), np.sin(angles), angles / 2

    first = white = mixture.whiten(start.positions, labels)
    momentum = rng.standard_normal(white.shape)
    energy = start.potential - mixture.log_stretch(white, labels) + squares(momentum) / 2
    end, error = start, np.zeros(size)
    kick = half * (white - mixture.white_gradient(start.response, white, labels))
    stopped, diverged = np.zeros(size, bool), np.zeros(size, bool)
    for _ in range(count):
        momentum += kick
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        if stopped.any():
            # A lost trajectory waits at its start, where the model is known to work.
            white[stopped], momentum[stopped] = first[stopped], 0
        end = oracle(mixture.colour(white, labels))
        kick = half * (white - mixture.white_gradient(end.response, white, labels))
        momentum += kick
        before, error = (
            error,
            end.potential - mixture.log_stretch(white, labels) + squares(momentum) / 2 - energy,
        )
        lost = ~(error < _DIVERGENCE) & ~stopped
        if lost.any():
            # An unstable step flings the momentum. A failed run or a fill value does not: it is a wall.
            walled = (squares(momentum) < 1e-3 * (end.potential - start.potential)) & (np.abs(before) < 10)
            diverged |= lost & ~walled
            stopped |= lost

    log_ratio = mixture.log_share(end.positions, labels) - mixture.log_share(start.positions, labels) - error
    accepted, _ = metropolis(rng, np.where(stopped, -np.inf, log_ratio))
    # For tuning, only the energy counts: no step is small enough to stop a particle leaving its component.
    probability = np.where(stopped, 0, np.exp(np.minimum(-error, 0)))
    ordinary = accepted & ~cautious
    path = first[ordinary], white[ordinary]
    return Outcome(
        start.where(accepted, end), accepted, probability, cautious, diverged, stopped & ~diverged, path
    )


def crank_nicolson(
    rng: np.random.Generator,
    oracle: Oracle,
    mixture: Fit,
    start: Points,
    angle: float,
    freedom: float,
    jumping: Bool[np.ndarray, " N"],
) -> Outcome:
    """A rotation that keeps the fitted Student t. A jump is a fresh draw from any component."""
    size, dimension = start.positions.shape
    labels = mixture.draw_labels(rng, start.positions)
    new_labels = np.where(jumping, rng.choice(mixture.size, size, p=mixture.weights), labels)
    cautious = rng.random(size) < _CAUTIOUS_SHARE
    freedoms = np.where(cautious, min(freedom, _HEAVY_TAILS), freedom)
    local = np.minimum(angle * 2 ** rng.uniform(-3, 1, size), np.pi / 2)
    angles = np.where(jumping, np.pi / 2, local)[:, None]

    white = mixture.whiten(start.positions, labels)
    # A t is a Gaussian of random variance. A rotation draws it given the position, and a jump afresh.
    square = squares(white)
    variance = (freedoms + square * ~jumping) / rng.chisquare(freedoms + dimension * ~jumping)
    moved = np.cos(angles) * white + np.sin(angles) * np.sqrt(variance)[:, None] * rng.standard_normal(
        white.shape
    )
    # No t is heavy enough for every tail. Scaling the radius walks back from afar in logarithmic time.
    stretching = cautious & (rng.random(size) < 0.5)
    log_scale = rng.normal(0, 1.5 / np.sqrt(dimension), size)
    moved[stretching] = np.exp(log_scale[stretching, None]) * white[stretching]
    new_labels[stretching] = labels[stretching]
    end = oracle(mixture.colour(moved, new_labels), near=start.potential)

    def log_weight(points: Points, white: np.ndarray, labels: np.ndarray) -> np.ndarray:
        proposal = np.log(mixture.weights[labels]) - mixture.log_stretch(white, labels)
        proposal += np.where(stretching, 0, log_student(squares(white), freedoms, dimension))
        return mixture.log_share(points.positions, labels) - points.potential - proposal

    log_ratio = log_weight(end, moved, new_labels) - log_weight(start, white, labels)
    log_ratio += stretching * dimension * log_scale
    failed = np.isinf(end.potential)
    accepted, probability = metropolis(rng, np.where(failed, -np.inf, log_ratio))
    return Outcome(start.where(accepted, end), accepted, probability, cautious, np.zeros(size, bool), failed)
