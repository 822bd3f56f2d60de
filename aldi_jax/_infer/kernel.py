"""One transition of every particle, and its tuning."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._evaluation.points import Evaluate, Points
from .._fit.approximation import Approximation
from .._samplers import moves
from .._samplers.moves import Outcome, RotationNoise, TrajectoryNoise

QUARTER_TURN = math.pi / 2
LONGEST = 12 * QUARTER_TURN
_MOST_STEPS = 200
# The correlation that a trajectory may leave. In a skewed direction no length removes it all.
_REMEMBERED = 0.3
# One for each attempt: a posterior that gave trouble gets smaller steps.
_ACCEPTANCE = (0.88, 0.95, 0.98)
ATTEMPTS = len(_ACCEPTANCE)
_GRADIENT_FREE_ACCEPTANCE = 0.3
_TELLING = 100


class Kernel(NamedTuple):
    fit: Approximation
    angle: float = 0.5  # of one rotation
    length: float = QUARTER_TURN  # of a trajectory
    acceptance: float = 0.2  # of independence proposals
    correlation: Float[np.ndarray, " #D"] = np.zeros(1)  # a running mean, for tuning the length


class Transition(NamedTuple):
    outcome: Outcome
    local: Float[np.ndarray, " L"]  # the acceptance probabilities of ordinary local moves
    independent: Float[np.ndarray, " J"]  # and of independence proposals
    time: float
    path: Float[np.ndarray, "2 A D"] | None = None  # the white starts and ends of those that were accepted


def plan_trajectories(
    rng: np.random.Generator, kernel: Kernel, steps: int
) -> tuple[Int[np.ndarray, " steps"], Bool[np.ndarray, " steps"]]:
    """How many rotations each trajectory takes, and whether an independence proposal follows it."""
    spread, rounding, chance = rng.random((3, steps))
    # A fixed length would resonate with some direction of the posterior.
    counts = np.floor(kernel.length * (0.75 + 0.4 * spread) / kernel.angle + rounding)
    # Such a proposal crosses between modes, and frees a particle from a far tail, for one model run.
    followed = (chance < 10 * kernel.acceptance + 0.05) | (kernel.fit.size > 1)
    return np.minimum(np.maximum(counts, 1), _MOST_STEPS).astype(np.int32), followed


def transition(
    rng: np.random.Generator, evaluate: Evaluate, kernel: Kernel, points: Points, only_local: bool = False
) -> Transition:
    """With gradients, a trajectory and then an independence proposal. Without, one or a local move."""
    fit = kernel.fit
    size, dimension = points.positions.shape
    if points.gradient is None:
        independent = (rng.random(size) < np.clip(kernel.acceptance**0.5, 0.1, 0.95)) & (not only_local)
        noise = RotationNoise.draw(rng, independent, dimension, fit.degrees_of_freedom)
        outcome = moves.crank_nicolson(noise, evaluate, fit, points, kernel.angle)
        return Transition(
            outcome,
            outcome.probability[~independent & ~outcome.cautious],
            outcome.probability[independent & ~outcome.cautious],
            min(kernel.angle, QUARTER_TURN),
        )

    (count,), (followed,) = plan_trajectories(rng, kernel, 1)
    noise = TrajectoryNoise.draw(rng, (size,), dimension)
    outcome = moves.hamiltonian(noise, evaluate, fit, points, kernel.angle, int(count))
    local = outcome.probability[~outcome.blocked & ~outcome.cautious]
    independent = np.empty(0)
    assert outcome.path is not None
    path = np.stack(outcome.path)[:, outcome.accepted & ~outcome.cautious]
    if followed and not only_local:
        noise = RotationNoise.draw(rng, np.ones(size, bool), dimension, fit.degrees_of_freedom)
        fresh = moves.crank_nicolson(noise, evaluate, fit, outcome.points, 0.0)
        outcome = outcome._replace(points=fresh.points, accepted=outcome.accepted | fresh.accepted)
        independent = fresh.probability[~fresh.cautious]
    return Transition(outcome, local, independent, int(count) * kernel.angle, path)


def tune(kernel: Kernel, moved: Transition, attempt: int, gain: float) -> Kernel:
    """Moves the settings towards their targets, by `gain` times the error (Robbins and Monro)."""
    if len(moved.independent):
        # With gradients a fit settles in few steps, and a wide ensemble measures the rate in one.
        telling = len(moved.independent) >= _TELLING and moved.outcome.points.gradient is not None
        share = gain if telling else gain / 2
        rate = kernel.acceptance + share * (moved.independent.mean() - kernel.acceptance)
        kernel = kernel._replace(acceptance=rate)
    if moved.outcome.points.gradient is None:
        error = moved.local.mean() - _GRADIENT_FREE_ACCEPTANCE if len(moved.local) else 0
        return kernel._replace(angle=min(QUARTER_TURN, kernel.angle * math.exp(2 * gain * error)))

    target = _ACCEPTANCE[attempt]
    error = (moved.local.mean() if len(moved.local) else 0) - target
    angle = kernel.angle * math.exp(gain * max(-1.0, 0.4 * error / (1 - target)))
    kernel = _tune_length(kernel, moved, gain)
    return kernel._replace(angle=min(angle, QUARTER_TURN, kernel.length))


def _tune_length(kernel: Kernel, moved: Transition, gain: float) -> Kernel:
    """Lengthens trajectories until the slowest direction forgets its start."""
    walled = moved.outcome.blocked.mean() - 0.4
    if walled > 0:
        # A wall stops trajectories however small their steps.
        return kernel._replace(length=kernel.length * math.exp(-gain * walled))
    if moved.path is None or len(moved.path[0]) < 8:
        return kernel
    # Sides of the median, since a long tail would swamp an ordinary correlation.
    before, after = (white > np.median(white, axis=0) for white in moved.path)
    correlation = 0.75 * kernel.correlation + 0.25 * (2 * np.mean(before == after, axis=0) - 1)
    # The largest of D estimates is this much too high by chance.
    noise = math.sqrt(2 * math.log(len(correlation)) / (5 * len(moved.outcome.blocked)))
    length = kernel.length * math.exp(gain * (correlation.max() - noise - _REMEMBERED))
    shortest = min(QUARTER_TURN, 1.3 * kernel.length)
    return kernel._replace(length=float(np.clip(length, shortest, LONGEST)), correlation=correlation)
