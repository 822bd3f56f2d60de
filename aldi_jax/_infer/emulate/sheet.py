"""A Metropolis move along the thin, bent sheet on which the residuals are small.

It steps in the tangent space of the residuals' graph, and projects back onto that, so its steps need not
shrink with the noise (Au, Graham and Thiery, arXiv:2003.03950; Zappa and others, arXiv:1702.08446). The
residuals only guide it: it keeps any density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._evaluation.points import Evaluate, Points
from ..._fit.mixture import squares

_DIFFERENCE = 1e-4
_MOST_ITERATIONS = 12
# Of a projection, in sds of the linearised posterior.
_TOLERANCE = 0.01
# In sds of the prior. A coarse model is not to be called far outside it.
_LONGEST_STEP = 5.0
# Of the angles, as a share of a quarter turn.
_SHORTEST = 0.2
_TRIED = 48


class Sheet(NamedTuple):
    residuals: Callable[[Float[np.ndarray, "M D"]], Float[np.ndarray, "M Q"]]  # white under the noise
    read: Bool[np.ndarray, " D"]  # the F unknowns that they depend on. The others stay where they are.

    def bend(self, rng: np.random.Generator, white: Float[np.ndarray, "M D"]) -> float:
        """By how many sds a draw of the linearised posterior typically misses the sheet."""
        here = Tangents.at(self, rng.permutation(white)[:_TRIED])
        goal = here.centre(self) + rng.standard_normal(here.root.shape[:2])
        ends = here.white + here.step(self, goal)
        gaps = goal - here.coordinates(self, ends, self.residuals(ends))
        return math.sqrt(np.median(np.nan_to_num(squares(gaps))))

    def slide(
        self, rng: np.random.Generator, evaluate: Evaluate, points: Points, most: int, renewal: float
    ) -> Points:
        """For the `most` steps, or until they are worth `renewal` independent ones in every unknown."""
        here = Tangents.at(self, points.positions)
        jumps = np.zeros(len(self.read))
        for _ in range(most):
            angles = math.pi / 2 * _SHORTEST ** rng.random((points.size, 1))
            rows, ends, there = _accepted(rng, evaluate, self, points, here, angles)
            jumps += np.sum((ends.positions - points.positions[rows]) ** 2, axis=0) / (2 * points.size)
            points = points.replaced(rows, ends)
            for old, new in zip(here, there, strict=True):
                old[rows] = new
            if np.all(jumps / renewal > points.positions.var(axis=0), where=self.read):
                break
        return points


class Tangents(NamedTuple):
    """Coordinates around each position, in which the linearised posterior has unit variance."""

    white: Float[np.ndarray, "M D"]
    residuals: Float[np.ndarray, "M Q"]
    slopes: Float[np.ndarray, "M F Q"]
    root: Float[np.ndarray, "M F F"]  # of that posterior's covariance

    @classmethod
    def at(cls, sheet: Sheet, white: Float[np.ndarray, "M D"]) -> "Tangents":
        residuals = np.nan_to_num(sheet.residuals(white))
        steps = _DIFFERENCE * np.eye(white.shape[1])[sheet.read]
        changes = np.stack([sheet.residuals(white + step) - residuals for step in steps], axis=1)
        slopes = np.nan_to_num(changes) / _DIFFERENCE
        identity = np.broadcast_to(np.eye(len(steps)), (len(white), len(steps), len(steps)))
        # Unlike Cholesky's, this factor of the precision exists however steep the slopes are.
        factor = np.linalg.qr(np.concatenate([slopes.mT, identity], axis=1), mode="r")
        return cls(white.copy(), residuals, slopes, np.linalg.inv(factor).mT)

    def take(self, rows: np.ndarray) -> "Tangents":
        return Tangents(*(leaf[rows] for leaf in self))

    def coordinates(
        self, sheet: Sheet, white: Float[np.ndarray, "M D"], residuals: Float[np.ndarray, "M Q"]
    ) -> Float[np.ndarray, "M F"]:
        along = np.einsum("mfq,mq->mf", self.slopes, residuals - self.residuals)
        return np.einsum("mgf,mf->mg", self.root, (white - self.white)[:, sheet.read] + along)

    def centre(self, sheet: Sheet) -> Float[np.ndarray, "M F"]:
        """Of the linearised posterior."""
        return self.coordinates(sheet, np.zeros_like(self.white), np.zeros_like(self.residuals))

    def log_proposal(
        self, sheet: Sheet, goal: Float[np.ndarray, "M F"], angles: Float[np.ndarray, "M 1"]
    ) -> Float[np.ndarray, " M"]:
        """Of a Crank-Nicolson step, but for a Jacobian that is the same both ways."""
        normal = (goal - (1 - np.cos(angles)) * self.centre(sheet)) / np.sin(angles)
        return -squares(normal) / 2 + np.log(np.abs(np.diagonal(self.root, axis1=1, axis2=2))).sum(axis=1)

    def step(self, sheet: Sheet, change: Float[np.ndarray, "M F"]) -> Float[np.ndarray, "M D"]:
        """That which changes the coordinates so, if the residuals are linear."""
        step = np.zeros_like(self.white)
        step[:, sheet.read] = np.einsum("mgf,mg->mf", self.root, change)
        return step

    def project(self, sheet: Sheet, goal: Float[np.ndarray, "M F"]) -> Float[np.ndarray, "M D"]:
        """The positions with these coordinates, by Broyden's method. NaN where that does not converge."""
        found = np.full_like(self.white, np.nan)
        rows = np.arange(len(goal))
        white = self.white + self.step(sheet, goal)
        inverses = np.tile(np.eye(goal.shape[1]), (len(goal), 1, 1))
        last = None
        for _ in range(_MOST_ITERATIONS):
            if not len(rows):
                break
            own = self.take(rows)
            gaps = goal[rows] - own.coordinates(sheet, white, sheet.residuals(white))
            done = squares(gaps) < _TOLERANCE**2
            found[rows[done]] = white[done]
            going = ~done & (squares(gaps) < (np.inf if last is None else squares(last)))
            if last is not None:
                closed = last - gaps
                secant = closed / (squares(closed)[:, None] + 1e-300)
                inverses += (inverses @ gaps[:, :, None]) * secant[:, None]
            step = own.step(sheet, np.einsum("mfg,mg->mf", inverses, gaps))
            going &= squares(step) < _LONGEST_STEP**2
            white = (white + step)[going]
            rows = rows[going]
            inverses = inverses[going]
            last = gaps[going]
        return found


def _accepted(
    rng: np.random.Generator,
    evaluate: Evaluate,
    sheet: Sheet,
    points: Points,
    here: Tangents,
    angles: Float[np.ndarray, "M 1"],
) -> tuple[Int[np.ndarray, " A"], Points, Tangents]:
    centre = here.centre(sheet)
    goal = (1 - np.cos(angles)) * centre + np.sin(angles) * rng.standard_normal(centre.shape)
    white = here.project(sheet, goal)
    rows = np.flatnonzero(np.isfinite(white[:, 0]))
    if not len(rows):
        return rows, points.take(rows), here.take(rows)
    ends = evaluate(white[rows])
    here = here.take(rows)
    there = Tangents.at(sheet, ends.positions)
    back = there.coordinates(sheet, here.white, here.residuals)
    with np.errstate(invalid="ignore"):
        log_ratio = points.potential[rows] - ends.potential
    log_ratio += there.log_proposal(sheet, back, angles[rows])
    log_ratio -= here.log_proposal(sheet, goal[rows], angles[rows])
    kept = np.flatnonzero(log_ratio > -rng.exponential(size=len(rows)))
    # The step must be one that the projection would undo.
    returned = there.take(kept).project(sheet, back[kept])
    kept = kept[squares(returned - here.white[kept]) < (10 * _TOLERANCE) ** 2]
    return rows[kept], ends.take(kept), there.take(kept)
