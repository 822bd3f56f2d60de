"""Draws of the emulated posterior, by sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Each emulator begins again from the prior. The resampling is stratified by mode, so a mode that the emulator
underrates keeps particles, gets runs, and is put right.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float, Int

from ..._evaluation.points import Points
from ..._fit.mixture import squares
from ..._fit.weights import effective_size, from_logs, resample
from .dynamics import Dynamics, posterior
from .emulator import Emulator
from .funnel import Funnel
from .gaussians import Fitter

PARTICLES = 192
# The share of the particles that stays effective from one power to the next.
_KEPT = 0.6
_MOST_POWERS = 100
# A mode gets about this share of the particles at the least, until its log mass is this far below the whole.
_LEAST_SHARE = 0.2
_HOPELESS = 40.0
# Particles from this power on still tell of the posterior's tails.
_HOTTEST = 0.03
_PLACES = 6
# At power one it goes on until so many moves have brought no further Gaussian.
_SETTLED = 2
_MOST_SETTLING = 30


class Tempered(NamedTuple):
    points: Points
    log_weights: Float[np.ndarray, " N"]
    hot: Float[np.ndarray, "H S"]  # from the powers before
    dynamics: Dynamics

    def draws(self, rng: np.random.Generator, emulator: Emulator, count: int) -> Float[np.ndarray, "M S"]:
        """Of the emulated posterior."""
        points = self.points.take(resample(from_logs(self.log_weights), PARTICLES, rng.random()))
        # Tempering leaves the weights of modes rough, and those of a funnel's parts.
        for _ in range(8 * (self.dynamics.gaussians.size > 1 or emulator.noise is not None)):
            points = self.dynamics.move(rng, posterior(emulator), points)
        return self._further(rng, emulator, points, count, 0.5)

    def design(self, rng: np.random.Generator, emulator: Emulator, count: int) -> Float[np.ndarray, "M S"]:
        """Likewise, but with more than their share in light modes."""
        return self._further(rng, emulator, self.points, count, 0.0)

    def _further(
        self, rng: np.random.Generator, emulator: Emulator, points: Points, count: int, jumping: float
    ) -> Float[np.ndarray, "M S"]:
        found = []
        for _ in range(math.ceil(count / points.size)):
            for _ in range(2):
                points = self.dynamics.move(rng, posterior(emulator), points, jumping=jumping)
            found.append(rng.permutation(points.positions))
        return np.vstack(found)[:count]


def temper(rng: np.random.Generator, emulator: Emulator) -> Tempered:
    coordinates = rng.standard_normal((PARTICLES, emulator.dimension))
    points = posterior(emulator, 0.0)(coordinates)
    misfit = emulator.misfit(coordinates)[0]
    log_weights = np.zeros(PARTICLES)
    labels = np.zeros(PARTICLES, int)
    dynamics = Dynamics(Fitter(emulator, 0.0, 1).fit(rng, points, labels), 0.8)
    hot = []
    power = 0.0
    settled = 0
    most = 1
    for stage in range(1, _MOST_POWERS + _MOST_SETTLING):
        if power < 1:
            hot = [*hot, points.positions] if power > _HOTTEST else [points.positions]
        misfit = np.nan_to_num(misfit, nan=1e300, posinf=1e300)
        rise = 1 - power if stage >= _MOST_POWERS or power == 1 else _rise(misfit, labels, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        rows, log_weights = _resampled(rng, log_weights - rise * misfit, labels)
        target = posterior(emulator, power)
        points = target(points.positions[rows])
        # The last Gaussians are kept, so they are fitted with more care.
        last = settled >= (_SETTLED if emulator.noise is None else 3 * _SETTLED)
        fitter = Fitter(emulator, power, 4 * _PLACES if last else _PLACES)
        funnel = Funnel.of(emulator, points.positions, power)
        dynamics = Dynamics(fitter.fit(rng, points, labels[rows]), dynamics.angle, funnel)
        outcome = dynamics.trajectory(rng, target, points)
        dynamics = dynamics.tuned(outcome)
        points = dynamics.slide(rng, target, outcome.points)
        if last:
            break
        labels = fitter.labels(rng, points, dynamics.gaussians)
        misfit = (points.potential - squares(points.positions) / 2) / power
        settled = (settled + 1) * (power == 1 and labels.max() < most)
        most = max(most * (power == 1), labels.max() + 1)
    return Tempered(points, log_weights, np.vstack(hot), dynamics)


def _rise(misfit: Float[np.ndarray, " N"], labels: Int[np.ndarray, " N"], most: float) -> float:
    """Of the power. Only the weights within each mode count."""
    modes = [misfit[labels == label] for label in np.unique(labels)]

    def surplus(log_rise: float) -> float:
        effective = sum(float(effective_size(from_logs(-math.exp(log_rise) * own))) for own in modes)
        return effective - _KEPT * np.sum(misfit < 1e300)

    if surplus(math.log(most)) >= 0:
        return most
    return math.exp(scipy.optimize.bisect(surplus, -700, math.log(most), xtol=0.01))  # pyright: ignore


def _resampled(
    rng: np.random.Generator, log_weights: Float[np.ndarray, " N"], labels: Int[np.ndarray, " N"]
) -> tuple[Int[np.ndarray, " N"], Float[np.ndarray, " N"]]:
    """The rows, and their new log weights."""
    log_weights = log_weights - scipy.special.logsumexp(log_weights)
    masses = np.array([scipy.special.logsumexp(log_weights[labels == k]) for k in range(labels.max() + 1)])
    boosts = np.where(masses > -_HOPELESS, np.maximum(math.log(_LEAST_SHARE) - masses, 0), 0)[labels]
    rows = resample(from_logs(log_weights + boosts), PARTICLES, rng.random())
    return rows, -boosts[rows]
