"""The warm-up for many unknowns: the chains move and refit a low-rank Gaussian for each mode in turn."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Oracle, Points
from .._fit import low_rank
from .._fit.base import Fit, labels_of
from .._fit.low_rank import LowRank
from .._fit.mixture import squares
from .._targets.model import Model
from . import descent
from .kernel import Kernel, transition, tune

_ROWS_A_DIRECTION = 5
_MOST_WINDOWS = 5
# An angle at which a trajectory takes three steps or fewer.
_FLUENT = 0.55
# A fit may be this much wider than the particles, which is more than chance accounts for.
_WIDER = 1.4
# Another window pays while the last one cut the misfit of the gradients to this share.
_PROGRESS = 0.7
# And while the new fit cuts it to this share on its own rows, which saves a window to find that out.
_FORESEEN_PROGRESS = 0.75
# Longer trajectories would bring the well-fitted directions round to minus their start.
_MOST_QUARTER_TURNS = 1.45
# Transitions that tune the kernel to the final fit, and part the copies of particles.
_LAST_WINDOW = 12
# Every mode keeps this share of the jumps, so that a poor estimate of its mass cannot hide it.
_LEAST_WEIGHT = 0.02


class Settling(NamedTuple):
    points: Points
    kernel: Kernel
    attempt: int = 0
    window: int = 0
    taken: int = 0  # transitions in this window
    misfit: float = math.inf  # the mean square error of the white gradient in the last window
    finished: bool = False
    length: float = 0.0  # of a trajectory that crosses the posterior where the fit is most too narrow

    @property
    def fit(self) -> LowRank:
        assert isinstance(self.kernel.mixture, LowRank)
        return self.kernel.mixture


def window_length(settling: Settling) -> int:
    (size, dimension), fit = settling.points.positions.shape, settling.fit
    if settling.finished:
        return _LAST_WINDOW * 2**settling.attempt
    rows = max(descent.FEWEST_PROBES, _ROWS_A_DIRECTION * fit.scales.shape[1]) * fit.size
    rows *= 1.5**settling.window * 3**settling.attempt
    return max(4, math.ceil(min(rows, descent.most_rows(dimension)) / size))


def advance(rng: np.random.Generator, oracle: Oracle, settling: Settling) -> tuple[Settling, float]:
    kernel, stage = settling.kernel, settling.window + 2 * settling.attempt
    # While the fit is poor, refitting gains more than long trajectories do.
    kernel = kernel._replace(length=min(kernel.length, 16 * 2 ** min(3, stage) * kernel.angle))
    moved = transition(rng, oracle, kernel, settling.points, may_jump=stage > 0)
    gain = (1 + (settling.taken + 2 * settling.window) / 5) ** -0.6
    kernel = tune(kernel, moved, False, settling.attempt, gain)
    # Among so many coordinates, `tune` cannot tell a few slow ones from chance.
    if settling.finished and not moved.outcome.blocked.any():
        kernel = kernel._replace(length=max(kernel.length, settling.length))
    return settling._replace(points=moved.outcome.points, kernel=kernel, taken=settling.taken + 1), moved.time


def refit(rng: np.random.Generator, model: Model, settling: Settling, pool: Points) -> Settling:
    """Ends a window, whose ensembles are `pool`."""
    old, size = settling.fit, len(settling.points.potential)
    labels = labels_of(old, pool.positions, rng.random(len(pool.potential)))
    errors, log_ratios = _compare(old, pool, labels)
    misfits = squares(errors)
    misfit, fits = float(np.median(misfits)), [old.take(k) for k in range(old.size)]
    # The gradients can be matched while a wall, which they do not see, cuts the steps short.
    fluent = settling.kernel.angle > _FLUENT
    usual = misfits <= 25 * misfit + 1
    for k, fit in enumerate(fits):
        rows = (labels == k) & usual
        if not (fluent and misfit < descent.TOLERATED / 4) and rows.sum() >= max(
            2 * fit.rank, descent.FEWEST_PROBES // 2
        ):
            fits[k] = _fitted(model, fit, pool.positions[rows], pool.response[rows])

    weights = old.weights
    if np.unique(labels).size > 1:
        log_mass = np.array(
            [np.median(log_ratios[labels == k]) if k in labels else -np.inf for k in range(old.size)]
        )
        weights = np.exp(log_mass - log_mass.max())
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
    length = max(settling.kernel.length, math.pi / 2)
    kernel = settling.kernel._replace(mixture=low_rank.joined(fits, weights), length=length)
    # A particle that never moved takes the place of another in its mode.
    points, last = settling.points, labels[-size:]
    stuck = pool.potential[:size] == points.potential
    for row in np.flatnonzero(stuck):
        if (others := np.flatnonzero(~stuck & (last == last[row]))).size:
            points = points.replaced([row], points.take([rng.choice(others)]))
    window = settling.window + 1
    errors = _compare(kernel.mixture, pool, labels)[0][usual]
    foreseen = float(np.median(squares(errors)))
    finished = (fluent and misfit < descent.TOLERATED) or misfit > _PROGRESS * settling.misfit
    finished |= window >= _MOST_WINDOWS or foreseen > _FORESEEN_PROGRESS * misfit
    return Settling(points, kernel, settling.attempt, window, 0, misfit, finished, _length(errors))


def _length(errors: Float[np.ndarray, "M D"]) -> float:
    """A quarter turn in the slowest direction, from the errors of the white gradient.

    Where the posterior is not Gaussian, the fit leaves white positions and gradients with one variance v > 1.
    Their covariance is always one, so their difference has the variance 2 (v - 1).
    """
    errors = errors - errors.mean(axis=0)
    variance = 1 + np.linalg.eigvalsh(errors @ errors.T)[-1] / len(errors) / 2
    return math.pi / 2 * min(math.sqrt(variance), _MOST_QUARTER_TURNS)


def _compare(fit: Fit, pool: Points, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the error of the fit's white gradient, and log(posterior / fit)."""
    white = fit.whiten(pool.positions, labels)
    errors = fit.white_gradient(pool.response, white, labels) - white
    return errors, squares(white) / 2 + fit.log_stretch(white, labels) - pool.potential


def _fitted(
    model: Model, old: LowRank, positions: Float[np.ndarray, "M D"], gradients: Float[np.ndarray, "M D"]
) -> LowRank:
    """Gradients do not see a wall, so the fit may be only a little wider than the particles."""
    spread = old.base_steps(positions).std(axis=0)
    # Without a wall, the two standard deviations of a coordinate multiply to one or more.
    walled = (spread > 0) & (spread * old.base_gradients(gradients).std(axis=0) < 1 / 8)
    start = descent.start_of_refit(model, old, len(positions))
    fit = low_rank.from_gradients(positions, gradients, start, np.where(walled, _WIDER * spread, np.inf))
    fit = low_rank.no_wider(fit.trimmed(), positions, _WIDER).trimmed()
    return low_rank.centred(fit, positions.mean(axis=0)[None], gradients.mean(axis=0)[None])
