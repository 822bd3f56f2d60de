"""One transition of every particle, and its tuning."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from . import moves
from .mixture import Mixture
from .moves import Outcome
from .oracle import Oracle, Points

_QUARTER_TURN = math.pi / 2
_MOST_STEPS = 200
# For each try: a posterior that gave trouble gets smaller steps.
_ACCEPTANCE = (0.8, 0.92, 0.97)
TRIES = len(_ACCEPTANCE)
_GRADIENT_FREE_ACCEPTANCE = 0.3


class Kernel(NamedTuple):
    mixture: Mixture
    angle: float = 0.5  # of one rotation
    length: float = _QUARTER_TURN  # of a trajectory
    freedom: float = 8.0  # of the Student t proposals
    jump_share: float = 0.5  # of the gradient-free moves
    correlation: Float[np.ndarray, " #D"] = np.zeros(1)  # a running mean, for tuning the length


def transition(
    rng: np.random.Generator, oracle: Oracle, kernel: Kernel, points: Points, may_jump: bool = True
) -> tuple[Outcome, np.ndarray, float]:
    """The outcome, which particles tried a jump alone, and how far the dynamics ran."""
    mixture, size = kernel.mixture, len(points.potential)
    if oracle.gradient_free:
        jumping = (rng.random(size) < kernel.jump_share) & may_jump
        outcome = moves.crank_nicolson(rng, oracle, mixture, points, kernel.angle, kernel.freedom, jumping)
        return outcome, jumping, min(kernel.angle, _QUARTER_TURN)
    # A fixed length would resonate with some direction of the posterior.
    count = min(_MOST_STEPS, math.ceil(kernel.length * rng.uniform(0.7, 1.3) / kernel.angle))
    angle = min(kernel.angle, kernel.length / count * 1.15)
    outcome = moves.hamiltonian(rng, oracle, mixture, points, angle, count)
    if mixture.size > 1 and may_jump:
        jump = moves.crank_nicolson(
            rng, oracle, mixture, outcome.points, 0, kernel.freedom, np.ones(size, bool)
        )
        outcome = outcome._replace(points=jump.points, accepted=outcome.accepted | jump.accepted)
    return outcome, np.zeros(size, bool), count * angle


def tune(
    kernel: Kernel, outcome: Outcome, jumping: np.ndarray, gradient_free: bool, attempt: int, gain: float
) -> Kernel:
    """Moves the settings towards their targets, by `gain` times the error."""
    if gradient_free:
        angle, share = kernel.angle, kernel.jump_share
        if not jumping.all():
            error = outcome.probability[~jumping].mean() - _GRADIENT_FREE_ACCEPTANCE
            angle = min(2 * math.pi, angle * math.exp(2 * gain * error))
        if jumping.any():
            share += 0.3 * gain * (np.clip(3 * outcome.probability[jumping].mean(), 0.1, 0.9) - share)
        return kernel._replace(angle=angle, jump_share=share)

    # A wall stops trajectories however small their steps, so it shortens them instead.
    free, target = ~outcome.blocked & ~outcome.cautious, _ACCEPTANCE[attempt]
    error = outcome.probability[free].mean() - target if free.any() else -target
    angle = kernel.angle * math.exp(gain * max(-1.0, 0.4 * error / (1 - target)))
    correlation = kernel.correlation
    if outcome.correlation is not None:
        correlation = 0.75 * correlation + 0.25 * outcome.correlation
    # Lengthen until the slowest direction forgets its start, allowing for the noise in the largest of D estimates.
    noise = math.sqrt(2 * math.log(len(correlation)) / (5 * len(free)))
    length = max(
        kernel.length * math.exp(gain * (correlation.max() - noise - 0.1)),
        min(_QUARTER_TURN, 1.1 * kernel.length),
    )
    walled = outcome.blocked.mean() - 0.4
    length = min(kernel.length * math.exp(-gain * walled) if walled > 0 else length, 12 * _QUARTER_TURN)
    return kernel._replace(
        angle=min(angle, 1.3 * _QUARTER_TURN, 1.3 * length), length=length, correlation=correlation
    )
