"""Moves on the emulated posterior, which cost no runs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Points
from ..._fit.base import labels_of
from ..._fit.mixture import Mixture, squares
from ..._samplers import moves
from ..kernel import QUARTER_TURN
from .emulator import Emulator
from .funnel import Funnel

_ACCEPTANCE = 0.8
_MOST_STEPS = 12
_SLIDES = 2

# From coordinates to their Φ and its gradient.
Target = Callable[[Float[np.ndarray, "M S"]], Points]


def posterior(emulator: Emulator, power: float = 1.0) -> Target:
    def target(coordinates: Float[np.ndarray, "M S"]) -> Points:
        misfit, gradient = emulator.misfit(coordinates)
        return Points(coordinates, squares(coordinates) / 2 + power * misfit, coordinates + power * gradient)

    return target


class Dynamics(NamedTuple):
    """Hamiltonian trajectories that rotate exactly under one of the Gaussians, and jumps between those."""

    gaussians: Mixture
    angle: float  # of one step
    funnel: Funnel | None = None

    @property
    def evaluations(self) -> int:
        """Of the target, in a `move` of the full length."""
        steps = min(math.ceil(QUARTER_TURN / self.angle), _MOST_STEPS)
        return steps + 2 * (self.gaussians.size > 1) + 2 * _SLIDES * (self.funnel is not None)

    def move(
        self,
        rng: np.random.Generator,
        target: Target,
        points: Points,
        lengths: Float[np.ndarray, " M"] | float = QUARTER_TURN,
        jumping: float = 0.5,
    ) -> Points:
        """A trajectory, with the other moves on either side of it, which keeps the whole reversible."""
        points = self.slide(rng, target, self._jump(rng, target, points, jumping), lengths)
        points = self.slide(rng, target, self.trajectory(rng, target, points, lengths).points, lengths)
        return self._jump(rng, target, points, jumping)

    def trajectory(
        self,
        rng: np.random.Generator,
        target: Target,
        points: Points,
        lengths: Float[np.ndarray, " M"] | float = QUARTER_TURN,
    ) -> moves.Outcome:
        count = min(math.ceil(np.max(lengths) / self.angle), _MOST_STEPS)
        angles = np.minimum(lengths / count, self.angle)
        noise = moves.TrajectoryNoise.draw(rng, (points.size,), points.positions.shape[1])
        return moves.hamiltonian(noise, target, self.gaussians, points, angles, count)

    def slide(
        self,
        rng: np.random.Generator,
        target: Target,
        points: Points,
        lengths: Float[np.ndarray, " M"] | float = QUARTER_TURN,
    ) -> Points:
        """Metropolis steps along the funnel, if there is one. Their lengths vary twentyfold."""
        if self.funnel is None:
            return points
        for _ in range(_SLIDES):
            steps = lengths * np.exp(-3 * rng.random(points.size)) * rng.standard_normal(points.size)
            moved, log_determinant = self.funnel.shifted(points.positions, steps)
            ends = target(moved)
            log_ratio = points.potential - ends.potential + log_determinant
            points = points.where(moves.metropolis(rng.random(points.size), log_ratio)[0], ends)
        return points

    def tuned(self, outcome: moves.Outcome) -> "Dynamics":
        error = outcome.probability[~outcome.cautious].mean() - _ACCEPTANCE
        return self._replace(angle=min(QUARTER_TURN, self.angle * math.exp(1.5 * error)))

    def _jump(self, rng: np.random.Generator, target: Target, points: Points, chance: float) -> Points:
        """To the same white position in another component."""
        fit = self.gaussians
        if fit.size == 1:
            return points
        choice, tried, test = rng.random((3, points.size))
        labels = labels_of(fit, points.positions, choice)
        others = (labels + rng.integers(1, fit.size, points.size)) % fit.size
        ends = target(fit.colour(fit.whiten(points.positions, labels), others))
        log_ratio = points.potential - ends.potential + fit.log_volumes[others] - fit.log_volumes[labels]
        log_ratio += fit.log_share(ends.positions, others) - fit.log_share(points.positions, labels)
        return points.where(moves.metropolis(test, log_ratio)[0] & (tried < chance), ends)
