"""Descents at one gradient a step, for starts that will most likely end in a mode that is already known.

They take limited-memory BFGS steps (Liu and Nocedal, 1989) from that mode's curvature. Every few steps the
less promising half drop out (successive halving; Jamieson and Talwalkar, arXiv:1502.07943).
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit.mixture import Mixture, squares
from . import challenge
from .searchers import margin

_STEPS_A_HALVING = 3
# So many go on to the end. Even unmirrored, they would miss one of two symmetric modes once in 250 times.
_FEWEST = 8
_SCOUTING_STEPS = 18
_FOLLOWING_STEPS = 60
# As a share of the way to the mode. A lead may be in a small basin, which a long step would leave.
_FIRST_STEP = 0.4
_FIRST_STEP_OF_A_LEAD = 0.01
_MEMORY = 20
# A smaller fall of Φ is no progress. Where the mode's curvature is far too great, falls start small.
_SETTLED = 1e-5

# Each scout's last steps, and the changes of its gradient, scaled so that a pair's product is one. Both are
# zero where the curvature was not positive.
Secants = Float[np.ndarray, "2 M S D"]


def elsewhere(evaluate: Evaluator, mode: Mixture, starts: Points, leads: Points) -> Points:
    """Where the `leads` end, and the most promising of the `starts`, unless that is in the `mode`.

    The first start is the user's, if there is one. It sets out as a lead does.
    """
    peak = evaluate(mode.means).potential[0]
    ends, moving = _descended(evaluate, mode, peak, starts, 1, _SCOUTING_STEPS)
    # With no barrier too, these show that the mode is a saddle, or lies beside a plateau.
    telling = ends.potential < peak + np.where(moving, 0, margin(starts.positions.shape[1]))
    parted = challenge.apart(evaluate, mode, ends.take(~telling), _FEWEST + 1, doubts_fit=False)
    best = _distinct(mode, ends.take(telling)).take(slice(challenge.MOST_FOLLOWED))
    leads = concatenate([leads, best, parted])
    ends, _ = _descended(evaluate, mode, peak, leads, leads.size, _FOLLOWING_STEPS)
    return _distinct(mode, ends).take(slice(challenge.MOST_FOLLOWED))


def distinct_ends(evaluate: Evaluator, mode: Mixture, starts: Points) -> Points:
    """Where there are several modes: one scout for each other place that any leads to."""
    peak = evaluate(mode.means).potential[0]
    return _distinct(mode, _descended(evaluate, mode, peak, starts, starts.size, _FOLLOWING_STEPS)[0])


def _distinct(mode: Mixture, ends: Points) -> Points:
    """Best first."""
    ends = ends.take(np.argsort(ends.potential))
    white = mode.whiten(ends.positions, np.zeros(ends.size, int))
    return ends.take(~np.tril(squares(white[:, None] - white) < 1, -1).any(axis=1))


def _descended(
    evaluate: Evaluator, mode: Mixture, peak: float, starts: Points, leads: int, steps: int
) -> tuple[Points, Bool[np.ndarray, " M"]]:
    """The scouts that end outside the bowl of the mode, where Φ is `peak`; and which were still moving.

    So many of the first `starts` are `leads`, which never drop out.
    """

    def in_white(points: Points) -> tuple[Float[np.ndarray, "M D"], Float[np.ndarray, "M D"]]:
        labels = np.zeros(points.size, int)
        white = mode.whiten(points.positions, labels)
        return white, mode.white_gradient(points.slopes, white, labels)

    points = starts.finite()
    leading = np.flatnonzero(np.isfinite(starts.potential)) < leads
    rested = []
    secants = np.zeros((2, points.size, 1, points.positions.shape[1]))
    reach = np.where(leading, _FIRST_STEP_OF_A_LEAD, _FIRST_STEP) * np.sqrt(squares(in_white(points)[0]))
    moving = np.ones(points.size, bool)
    for step in range(steps + 1):
        white, slopes = in_white(points)
        rise = points.potential - peak
        away = ~_has_arrived(white, slopes, rise)
        rested.append(points.take(away & ~moving))
        rows = np.flatnonzero(away & moving)
        if step and step % _STEPS_A_HALVING == 0:
            rows = rows[_by_promise(white[rows], rise[rows])]
            rows = rows[leading[rows] | (np.arange(len(rows)) < max(_FEWEST, len(rows) // 2))]
        points = points.take(rows)
        if not points.size or step == steps:
            break
        white = white[rows]
        slopes = slopes[rows]
        reach = reach[rows]
        leading = leading[rows]
        secants = secants[:, rows, -_MEMORY:]

        # The last secant would give the stiffest direction's scale. The way to the mode gives the usual one.
        flatness = (1 + squares(white)) / (1 + 2 * np.abs(rise[rows]))
        moves = -_inverse_curvature_times(slopes, secants, flatness)
        whole = np.sqrt(squares(moves))
        # With no curvature to go by, as in a heavy tail, a step goes as far as it may.
        curved = secants[0, :, -1].any(axis=1)
        lengths = np.where(curved, np.minimum(whole, reach), reach)
        moves = np.nan_to_num(moves * (lengths / whole)[:, None])
        trial = evaluate(mode.colour(white + moves, np.zeros(points.size, int)))
        changes = in_white(trial)[1] - slopes
        fall = points.potential - trial.potential
        foreseen = -np.sum(moves * slopes, axis=1)
        # A step that ran into a far steeper wall says nothing of the curvature here.
        products = np.sum(moves * changes, axis=1)
        telling = (products > 0) & (fall > -10 * foreseen)
        latest = np.where(telling[:, None], np.array([moves, changes]) / np.sqrt(products)[:, None], 0)
        secants = np.concatenate([secants, latest[:, :, None]], axis=2)
        # One that overshoots its valley may land in another.
        sound = fall > foreseen / 4
        reach = np.where(sound, np.maximum(reach, 2 * lengths), lengths / 3)
        moving = (foreseen > _SETTLED) | (sound & (lengths < whole))
        points = points.where(sound, trial)
    ends = concatenate([points, *rested])
    return ends, np.arange(ends.size) < points.size


def _by_promise(white: Float[np.ndarray, "M D"], rise: Float[np.ndarray, " M"]) -> Int[np.ndarray, " M"]:
    """In turn the lowest, and the one that lies farthest below the mode's Gaussian."""
    ranks = np.argsort(np.argsort([rise, (1 + rise) / (1 + squares(white))]))
    return np.argsort(ranks.min(axis=0), kind="stable")


def _has_arrived(
    white: Float[np.ndarray, "M D"], slopes: Float[np.ndarray, "M D"], rise: Float[np.ndarray, " M"]
) -> Bool[np.ndarray, " M"]:
    """Whether each is near the mode, with about the height and the slope that its Gaussian has there."""
    square = squares(white)
    fitting = (np.abs(2 * rise - square) < square / 2) & (squares(slopes - white) < square / 4)
    return (square < 1) | (fitting & (square < 2 * margin(white.shape[1])))


def _inverse_curvature_times(
    slopes: Float[np.ndarray, "M D"], secants: Secants, scale: Float[np.ndarray, " M"]
) -> Float[np.ndarray, "M D"]:
    """In the compact form of Byrd, Nocedal and Schnabel (1994). It is `scale` where no secant has been."""
    moves, changes = secants
    inverse = np.linalg.inv(np.triu(moves @ changes.mT, 1) + np.eye(moves.shape[1]))
    shares = inverse @ (moves @ slopes[:, :, None])
    steps = scale[:, None, None] * (slopes[:, :, None] - changes.mT @ shares)
    return (steps + moves.mT @ (inverse.mT @ (shares - changes @ steps)))[:, :, 0]
