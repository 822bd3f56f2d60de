"""One transition of every particle, and its tuning."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._evaluation.oracle import Oracle, Points
from .._fit.base import Fit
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


class Kernel(NamedTuple):
    mixture: Fit
    angle: float = 0.5  # of one rotation
    length: float = QUARTER_TURN  # of a trajectory
    freedom: float = 8.0  # of the Student t proposals
    jump_acceptance: float = 0.2
    correlation: Float[np.ndarray, " #D"] = np.zeros(1)  # a running mean, for tuning the length


class Transition(NamedTuple):
    outcome: Outcome
    local: Float[np.ndarray, " L"]  # the acceptance probabilities of ordinary local moves
    jumps: Float[np.ndarray, " J"]
    time: float
    path: Float[np.ndarray, "2 A D"] | None = None  # the white starts and ends of those that were accepted


def plan_trajectories(
    rng: np.random.Generator, kernel: Kernel, steps: int
) -> tuple[Int[np.ndarray, " steps"], Bool[np.ndarray, " steps"]]:
    """How many rotations each trajectory takes, and whether a jump follows it."""
    spread, rounding, chance = rng.random((3, steps))
    # A fixed length would resonate with some direction of the posterior.
    counts = np.floor(kernel.length * (0.75 + 0.4 * spread) / kernel.angle + rounding)
    # A jump crosses between modes, and frees a particle from a far tail, for one model run.
    jumps = (chance < 10 * kernel.jump_acceptance + 0.05) | (kernel.mixture.size > 1)
    return np.minimum(np.maximum(counts, 1), _MOST_STEPS).astype(np.int32), jumps


def transition(
    rng: np.random.Generator,
    oracle: Oracle,
    kernel: Kernel,
    points: Points,
    may_jump: bool = True,
) -> Transition:
    """Without gradients, a jump or a local move for each particle. With them, a trajectory, then a jump."""
    mixture, (size, dimension) = kernel.mixture, points.positions.shape
    if oracle.gradient_free:
        jumping = (rng.random(size) < np.clip(kernel.jump_acceptance**0.5, 0.1, 0.95)) & may_jump
        noise = RotationNoise.draw(rng, jumping, dimension, kernel.freedom)
        outcome = moves.crank_nicolson(noise, oracle, mixture, points, kernel.angle)
        probability, ordinary = outcome.probability, ~outcome.cautious
        return Transition(
            outcome,
            probability[~jumping & ordinary],
            probability[jumping & ordinary],
            min(kernel.angle, QUARTER_TURN),
        )

    (count,), (jumping,) = plan_trajectories(rng, kernel, 1)
    noise = TrajectoryNoise.draw(rng, (size,), dimension)
    outcome = moves.hamiltonian(noise, oracle, mixture, points, kernel.angle, int(count))
    local, jumps = outcome.probability[~outcome.blocked & ~outcome.cautious], np.empty(0)
    assert outcome.path is not None
    path = np.stack(outcome.path)[:, outcome.accepted & ~outcome.cautious]
    if may_jump and jumping:
        noise = RotationNoise.draw(rng, np.ones(size, bool), dimension, kernel.freedom)
        jump = moves.crank_nicolson(noise, oracle, mixture, outcome.points, 0.0)
        outcome = outcome._replace(points=jump.points, accepted=outcome.accepted | jump.accepted)
        jumps = jump.probability[~jump.cautious]
    return Transition(outcome, local, jumps, int(count) * kernel.angle, path)


def tune(kernel: Kernel, moved: Transition, gradient_free: bool, attempt: int, gain: float) -> Kernel:
    """Moves the settings towards their targets, by `gain` times the error."""
    if len(moved.jumps):
        rate = kernel.jump_acceptance + gain / 2 * (moved.jumps.mean() - kernel.jump_acceptance)
        kernel = kernel._replace(jump_acceptance=rate)
    if gradient_free:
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
