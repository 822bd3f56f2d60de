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
# The most steps, and the first as a share of the way to the mode. A lead may be in a small basin, which a
# long step would leave.
_SCOUTING = 18, 0.4
_FOLLOWING = 60, 0.01
_MEMORY = 20
# A smaller fall of Φ is no progress. Where the mode's curvature is far too great, falls start small.
_SETTLED = 1e-5

# A step of each scout, and the change of its gradient. Both are zero if the curvature was not positive.
Secant = tuple[Float[np.ndarray, "M D"], Float[np.ndarray, "M D"]]


def elsewhere(evaluate: Evaluator, mode: Mixture, starts: Points, leads: Points) -> Points:
    """Where the `leads` end, and the most promising of the `starts`, unless that is in the `mode`."""
    peak = evaluate(mode.means).potential[0]
    ends, moving = _descended(evaluate, mode, peak, starts, _FEWEST, *_SCOUTING)
    # With no barrier too, these show that the mode is a saddle, or lies beside a plateau.
    telling = ends.potential < peak + np.where(moving, 0, margin(starts.positions.shape[1]))
    parted = challenge.apart(evaluate, mode, ends.take(~telling), _FEWEST, doubts_fit=False)
    best = _distinct(mode, ends.take(telling)).take(slice(challenge.MOST_FOLLOWED))
    leads = concatenate([leads, best, parted])
    ends, _ = _descended(evaluate, mode, peak, leads, leads.size, *_FOLLOWING)
    return _distinct(mode, ends).take(slice(challenge.MOST_FOLLOWED))


def distinct_ends(evaluate: Evaluator, mode: Mixture, starts: Points) -> Points:
    """Where there are several modes: one scout for each other place that any leads to."""
    peak = evaluate(mode.means).potential[0]
    return _distinct(mode, _descended(evaluate, mode, peak, starts, starts.size, *_FOLLOWING)[0])


def _distinct(mode: Mixture, ends: Points) -> Points:
    """Best first."""
    ends = ends.take(np.argsort(ends.potential))
    white = mode.whiten(ends.positions, np.zeros(ends.size, int))
    return ends.take(~np.tril(squares(white[:, None] - white) < 1, -1).any(axis=1))


def _descended(
    evaluate: Evaluator, mode: Mixture, peak: float, starts: Points, fewest: int, steps: int, first: float
) -> tuple[Points, Bool[np.ndarray, " M"]]:
    """The scouts that end outside the bowl of the mode, where Φ is `peak`; and which were still moving."""

    def in_white(points: Points) -> tuple[Float[np.ndarray, "M D"], Float[np.ndarray, "M D"]]:
        labels = np.zeros(points.size, int)
        white = mode.whiten(points.positions, labels)
        return white, mode.white_gradient(points.slopes, white, labels)

    points = starts.finite()
    rested = []
    secants: list[Secant] = []
    reach = first * np.sqrt(squares(in_white(points)[0]))
    moving = np.ones(points.size, bool)
    for step in range(steps + 1):
        white, slopes = in_white(points)
        rise = points.potential - peak
        away = ~_has_arrived(white, slopes, rise)
        rested.append(points.take(away & ~moving))
        rows = np.flatnonzero(away & moving)
        if step and step % _STEPS_A_HALVING == 0:
            rows = rows[_by_promise(white[rows], rise[rows])[: max(fewest, len(rows) // 2)]]
        points = points.take(rows)
        if not points.size or step == steps:
            break
        white, slopes, reach = white[rows], slopes[rows], reach[rows]
        secants = [(moves[rows], changes[rows]) for moves, changes in secants[-_MEMORY:]]

        # The last secant would give the stiffest direction's scale. The way to the mode gives the usual one.
        flatness = (1 + squares(white)) / (1 + 2 * np.abs(rise[rows]))
        moves = -_inverse_curvature_times(slopes, secants, flatness[:, None])
        whole = np.sqrt(squares(moves))
        # With no curvature to go by, as in a heavy tail, a step goes as far as it may.
        curved = secants[-1][0].any(axis=1) if secants else False
        lengths = np.where(curved, np.minimum(whole, reach), reach)
        moves = np.nan_to_num(moves * (lengths / whole)[:, None])
        trial = evaluate(mode.colour(white + moves, np.zeros(points.size, int)))
        changes = in_white(trial)[1] - slopes
        fall = points.potential - trial.potential
        foreseen = -np.sum(moves * slopes, axis=1)
        # A step that ran into a far steeper wall says nothing of the curvature here.
        telling = (np.sum(moves * changes, axis=1) > 0) & (fall > -10 * foreseen)
        secants.append((np.where(telling[:, None], moves, 0), np.where(telling[:, None], changes, 0)))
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
    slopes: Float[np.ndarray, "M D"], secants: list[Secant], scale: Float[np.ndarray, "M 1"]
) -> Float[np.ndarray, "M D"]:
    """By the two-loop recursion. It is `scale` in the directions that no secant has met."""

    def dots(first: Float[np.ndarray, "M D"], second: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M 1"]:
        return np.sum(first * second, axis=1, keepdims=True)

    products = [
        np.where(moves.any(axis=1)[:, None], dots(moves, changes), np.inf) for moves, changes in secants
    ]
    shares = []
    for (moves, changes), product in zip(secants[::-1], products[::-1], strict=True):
        shares.append(dots(moves, slopes) / product)
        slopes = slopes - shares[-1] * changes
    steps = scale * slopes
    for (moves, changes), product, share in zip(secants, products, shares[::-1], strict=True):
        steps = steps + (share - dots(changes, steps) / product) * moves
    return steps
