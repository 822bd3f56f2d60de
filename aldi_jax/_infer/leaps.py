"""How the particles of the search for many unknowns move: with no fitted mean, and not exactly."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.oracle import Points
from .._fit.low_rank import LowRank
from .._fit.mixture import squares
from .._samplers.moves import Evaluate, metropolis

LEAST_ANGLE = 1e-5
# Steps that keep their momentum resonate beyond this.
WIDEST_GLIDE = 1.0
# In log density: further behind the median than a draw falls by chance.
LAG = 15.0
# A glide keeps this share of its momentum at each step.
_PERSISTENCE = 0.95
# The error in the energy of one step that a glide aims under, and that stops it.
_SMOOTH, _CRASH = 0.3, 3.0


class _Leap(NamedTuple):
    """One step of Hamiltonian dynamics, in white coordinates."""

    end: Points
    step: Float[np.ndarray, "N D"]
    slopes: Float[np.ndarray, "N D"]
    new_slopes: Float[np.ndarray, "N D"]
    momentum: Float[np.ndarray, "N D"]
    error: Float[np.ndarray, " N"]  # in the energy


def _leap(
    evaluate: Evaluate,
    fit: LowRank,
    start: Points,
    momentum: Float[np.ndarray, "N D"],
    angles: Float[np.ndarray, " N"],
) -> _Leap:
    """A rotation about the end of each particle's Newton step."""
    labels, sin, tan = np.zeros(len(angles), int), np.sin(angles)[:, None], np.tan(angles / 2)[:, None]
    slopes = fit.white_gradient(start.response, momentum, labels)
    step = sin * (momentum - tan * slopes)
    end = evaluate(start.positions + (fit.colour(step, labels) - fit.means), start.potential)
    new_slopes = fit.white_gradient(end.response, momentum, labels)
    new_momentum = momentum - tan * (slopes + new_slopes)
    error = end.potential - start.potential + (squares(new_momentum) - squares(momentum)) / 2
    return _Leap(end, step, slopes, new_slopes, new_momentum, error)


def glide(
    rng: np.random.Generator,
    evaluate: Evaluate,
    fit: LowRank,
    points: Points,
    angles: Float[np.ndarray, " N"],
    count: int,
) -> tuple[Points, Float[np.ndarray, " N"]]:
    """`count` steps that keep their momentum, and the angles that suited them.

    Particles that are strung out along a curved valley give a fit that is narrow in every direction in which
    the valley bends. Steps from rest then crawl: they need the square of the number that these do.
    """
    momentum, angles = rng.standard_normal(points.positions.shape), np.minimum(angles, WIDEST_GLIDE)
    for _ in range(count):
        leap = _leap(evaluate, fit, points, momentum, angles)
        # A fast particle may err in proportion to the energy that friction takes from it.
        surplus = np.maximum(squares(momentum) - momentum.shape[1], 0) / 2
        error = leap.error / (1 + (1 - _PERSISTENCE) * surplus)
        sound = error < _CRASH
        points, kept = points.where(sound, leap.end), np.where(sound, _PERSISTENCE, 0)[:, None]
        momentum = kept * np.where(sound[:, None], leap.momentum, 0)
        momentum += np.sqrt(1 - kept**2) * rng.standard_normal(momentum.shape)
        growth = np.where(sound, np.where(np.abs(error) < _SMOOTH, 1.1, 0.9), 0.5)
        angles = np.clip(growth * angles, LEAST_ANGLE, WIDEST_GLIDE)
    return points, angles


def hop(
    rng: np.random.Generator, evaluate: Evaluate, fit: LowRank, start: Points, angles: Float[np.ndarray, " N"]
) -> tuple[Points, Bool[np.ndarray, " N"], Float[np.ndarray, "N D"]]:
    """One step from a fresh momentum: the points, which of them moved, and their white gradients."""
    noise = rng.standard_normal(start.positions.shape)
    end, step, slopes, new_slopes, _, error = _leap(evaluate, fit, start, noise, angles)
    accepted, _ = metropolis(rng.random(len(error)), -error)
    # Far from the posterior the way back is improbable, and a fall beyond the noise is reason enough.
    fall = start.potential - end.potential
    accepted |= fall > 3 * np.sin(angles) * np.sqrt(noise.shape[1])
    # One that lags, as on a saddle, takes any step that goes as well as the fit foresaw.
    levels, foreseen = start.potential - promise(slopes), -np.sum(step * (slopes + step / 2), axis=1)
    accepted |= (levels > np.median(levels) + LAG) & (fall > foreseen - 1)
    return start.where(accepted, end), accepted, np.where(accepted[:, None], new_slopes, slopes)


def promise(slopes: Float[np.ndarray, "N D"]) -> Float[np.ndarray, " N"]:
    """The fall in Φ that a Newton step predicts, believed only as far as for a draw of the fit."""
    dimension = slopes.shape[1]
    return np.minimum(squares(slopes), dimension + 5 * np.sqrt(2 * dimension)) / 2
