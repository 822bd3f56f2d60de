"""The search for many unknowns: particles descend by noisy Newton steps, under a low-rank curvature.

The noise leaves them where the posterior has its mass. With many unknowns its peak is often far from there:
at the peak, a model with unknown noise fits the data exactly.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._evaluation.oracle import Oracle, Points
from .._fit import low_rank
from .._fit.low_rank import LowRank
from .._fit.mixture import squares
from .._samplers.moves import Evaluate
from .._targets.model import Model
from . import leaps

# Enough for 48 directions. A round that needs more doubles them.
FEWEST_PROBES = 96
# A fit holds about six arrays of its rows, and this keeps each to 200 MB.
_MOST_NUMBERS = 25_000_000
_MOST_ROWS = 2048
# A variance of the white gradient that is left to short steps, since more directions would cost more.
TOLERATED = 1.0
_MOVES = 8
# As a share of a move's length: far above rounding, and short enough to see one particle's own curvature.
_PROBE = 0.3
_FIRST_ANGLE = 0.3
# How much a fit may exceed the spread of the particles. Gradients do not see a wall.
_WIDENING = 10.0
# The search waits for a particle that would catch up in this many rounds: it may be on its way to a mode.
_CHASE = 10
# The steps of a round in which the particles are strung out.
_GLIDE = 40


class Descent(NamedTuple):
    points: Points
    fit: LowRank
    angles: Float[np.ndarray, " N"]
    centres: Float[np.ndarray, "N D"]  # white, where each particle's Newton steps of the last round aimed
    levels: Float[np.ndarray, " N"]  # Φ there, as those steps predicted
    labels: Int[np.ndarray, " N"]  # the groups of the last round
    probes: int = FEWEST_PROBES
    unexplained: float = np.inf
    rounds: int = 0
    calm: int = 0  # rounds in a row in which neither the particles nor the fit went anywhere
    agreed: int = 0  # rounds in a row with the same groups
    strung_out: bool = False  # most particles are far above the best, or still sinking
    doubt: str = ""


def begin(points: Points, fit: LowRank) -> Descent:
    size, zeros = len(points.potential), np.zeros_like(points.positions)
    return Descent(points, fit, np.full(size, _FIRST_ANGLE), zeros, np.zeros(size), np.zeros(size, int))


def most_rows(dimension: int) -> int:
    return max(FEWEST_PROBES, min(_MOST_ROWS, 2 * dimension, _MOST_NUMBERS // dimension))


def start_of_refit(model: Model, fit: LowRank, rows: int) -> LowRank:
    """One component without its directions. Under a prior, the uninformed widths are known exactly."""
    widths = fit.widths if model.prior is None else np.ones_like(fit.widths)
    return fit.plain(widths, rows // 2)


def advance(rng: np.random.Generator, oracle: Oracle, descent: Descent) -> Descent:
    """One round: a new fit, and a few moves under it."""
    points, old, dimension = descent.points, descent.fit, oracle.model.dimension
    fit, unexplained = probe(
        rng, oracle, oracle.model, points, descent.angles, old, descent.probes, not descent.rounds
    )
    # The last angles were held down by a worse fit.
    angles, centres, levels = np.minimum(3 * descent.angles, np.pi / 2), 0.0, 0.0
    labels = np.zeros(len(angles), int)
    if descent.strung_out:
        points, angles = leaps.glide(rng, oracle, fit, points, descent.angles, _GLIDE)
    for move in range(_MOVES):
        points, accepted, slopes = leaps.hop(rng, oracle, fit, points, angles)
        angles = np.clip(np.where(accepted, 2 * angles, angles / 3), leaps.LEAST_ANGLE, np.pi / 2)
        if move >= _MOVES // 2:
            centres += (fit.whiten(points.positions, labels) - slopes) / (_MOVES // 2)
            levels += (points.potential - leaps.promise(slopes)) / (_MOVES // 2)

    # In units of the difference between two draws' Φ.
    falls = (descent.points.potential - points.potential) / np.sqrt(dimension)
    growing = unexplained > TOLERATED and descent.probes < most_rows(dimension) and np.median(falls) < 10
    widening = fit.widths.max() * fit.scales.max(initial=1) > 3 * old.widths.max() * old.scales.max(initial=1)
    widening |= bool((fit.widths > 3 * old.widths).any()) and oracle.model.prior is None
    behind = (points.potential - np.median(points.potential)) / np.sqrt(dimension)
    chasing = ((falls > 4) & (behind < _CHASE * falls)).any()
    # Levels are free of the noise of the uninformed directions, which can hide a slow fall of Φ.
    sinking = descent.strung_out and np.median(descent.levels - levels) > leaps.LAG
    lag = np.median(levels) - np.min(levels)
    strung_out = sinking or (descent.rounds > 0 and lag > leaps.LAG + fit.rank / 2)
    untried = strung_out and not descent.strung_out
    calm = abs(np.median(falls)) < 0.7 and not (growing or widening or chasing or sinking or untried)
    return descent._replace(
        points=points,
        fit=fit,
        angles=angles,
        centres=np.asarray(centres),
        levels=np.asarray(levels),
        probes=min(2 * descent.probes, most_rows(dimension)) if growing else descent.probes,
        unexplained=unexplained,
        rounds=descent.rounds + 1,
        calm=descent.calm + 1 if calm else 0,
        strung_out=bool(strung_out),
    )


def probe(
    rng: np.random.Generator,
    evaluate: Evaluate,
    model: Model,
    points: Points,
    angles: Float[np.ndarray, " N"],
    old: LowRank,
    count: int,
    first: bool = False,
) -> tuple[LowRank, float]:
    """A fit to the curvature around the particles, from `count` short steps, and what it misses."""
    size, dimension = points.positions.shape
    labels, lengths = np.zeros(size, int), _PROBE * np.sin(angles)[:, None]
    steps, changes = np.empty((2, count + size, dimension))
    errors, filled, spread = np.empty(count + size), 0, old.base_steps(points.positions).std(axis=0)
    for _ in range(-(-count // size)):
        white = rng.standard_normal((size, dimension))
        step = old.colour(white, labels) - old.means
        ends = evaluate(points.positions + lengths * step, points.potential)
        change = (ends.response - points.response) / lengths
        error = squares(old.white_gradient(change, white, labels) - white)
        good = np.isfinite(ends.potential) & np.isfinite(error)
        rows = slice(filled, filled := filled + good.sum())
        steps[rows], changes[rows], errors[rows] = step[good], change[good], error[good]
    if filled < 4:
        return old, np.inf
    # A particle that lags on a steep slope must not set the scales for all.
    weights = np.minimum(1, 3 * (np.median(errors[:filled]) / errors[:filled]) ** 0.5)[:, None]
    steps, changes = steps[:filled], changes[:filled]
    steps *= np.nan_to_num(weights, nan=1)
    changes *= np.nan_to_num(weights, nan=1)
    start = start_of_refit(model, old, filled)
    if first and model.prior is None:
        start = low_rank.diagonal(steps, changes, start)
    widest = np.where(spread > 0, _WIDENING * spread, old.widths) if model.prior is None else _WIDENING
    fit, unexplained = low_rank.from_differences(steps, changes, start, widest)
    fit = low_rank.no_wider(fit.trimmed(), points.positions, _WIDENING).trimmed()
    return fit._replace(means=np.median(points.positions, axis=0)[None]), float(unexplained)
