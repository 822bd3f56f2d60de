"""The stage in which the ensemble moves and refits its approximation in turn, in windows that grow."""

import math
from typing import NamedTuple

import numpy as np

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit.approximation import Approximation
from ..._fit.mixture import Mixture, squares
from .. import independence
from ..kernel import Kernel, transition, tune
from ..nested.inner import Inner
from ..run import Run
from . import defensive, mapped
from .dense import Dense
from .thin import Thin
from .warmup import Fitter, Warmup

# A window holds about this many numbers at most, however long the model's outputs.
_MOST_VALUES = 2**24


class Adapt(NamedTuple):
    """It ends as "settled"; or as "nonlinear", where a linear fit shows that a map may pay."""

    warmup: Warmup
    fitter: Fitter
    length: int  # of this window
    proposal: Kernel | None = None  # at the end, for independence proposals, where that differs
    stays_linear: bool = False  # it has been told to go on
    outcome: str = ""

    @classmethod
    def begin(cls, points: Points, kernel: Kernel, fitter: Fitter, attempt: int = 0) -> "Adapt":
        warmup = Warmup(points, kernel, np.full(kernel.fit.size, -np.inf), attempt)
        return cls(warmup, fitter, fitter.window_length(warmup))

    def with_fitter(self, fitter: Fitter) -> "Adapt":
        """Its first step learns from the window in hand."""
        return Adapt(self.warmup._replace(windows=0, refits=0, settled=False), fitter, 0)

    def resumed(self) -> "Adapt":
        return self._replace(stays_linear=True, outcome="")

    @property
    def points(self) -> Points:
        return self.warmup.points

    @property
    def fit(self) -> Approximation:
        return self.warmup.kernel.fit

    def step(self, rng: np.random.Generator, run: Run) -> "Adapt":
        warmup = self.warmup
        if warmup.taken < self.length:
            return self._replace(warmup=self._move(rng, run))
        inner = Inner.of(self.fit)
        evaluate = inner.evaluator(run.evaluate)
        seen = warmup._replace(
            points=inner.points(warmup.points),
            kernel=warmup.kernel._replace(fit=inner.fit(self.fit)),
            window=tuple(map(inner.points, warmup.window)),
        )
        if not self.stays_linear and self._is_nonlinear(run, evaluate, seen):
            return self._replace(outcome="nonlinear")
        if warmup.settled:
            return self._conclude(rng, run)
        fitter, seen = self.fitter.refit(rng, evaluate, seen)
        warmup = seen._replace(
            points=inner.outer_points(run.evaluate, seen.points),
            kernel=seen.kernel._replace(fit=inner.outer_fit(seen.kernel.fit)),
            window=warmup.window[len(warmup.window) - len(seen.window) :],
            taken=0,
            refits=warmup.refits + 1,
        )
        length = fitter.window_length(warmup)
        if warmup.settled and independence.may_split(warmup.kernel, warmup.points):
            length = max(length, independence.POOLED // warmup.points.size)
        return self._replace(warmup=warmup, fitter=fitter, length=length)

    def _is_nonlinear(self, run: Run, evaluate: Evaluator, warmup: Warmup) -> bool:
        fit = warmup.kernel.fit
        if isinstance(self.fitter, Thin):
            return mapped.is_forced(fit, warmup.points)
        # Before the first window has counted, the particles show more of their start than of the posterior.
        asks = isinstance(self.fitter, Dense) and warmup.windows + warmup.attempt and mapped.is_possible(run)
        return bool(asks) and mapped.would_pay(evaluate, fit, warmup.distinct, troubled=warmup.attempt > 0)

    def _move(self, rng: np.random.Generator, run: Run) -> Warmup:
        warmup = self.warmup
        kernel = warmup.shortened(self.fitter.first_steps)
        # In the first window each mode keeps its own particles.
        first = not warmup.refits + warmup.attempt
        moved = transition(rng, run.evaluate.with_residuals, kernel, warmup.points, only_local=first)
        gain = (1 + (warmup.taken + 2 * warmup.windows) / 5) ** -0.6
        if isinstance(self.fitter, mapped.Mapped):
            # It sets the length itself, with a whole window to go by.
            kernel = tune(warmup.kernel, moved._replace(path=None), warmup.attempt, gain)
        else:
            kernel = tune(kernel, moved, warmup.attempt, gain)
        run.add_time(moved.time)
        points = moved.outcome.points
        window = (*warmup.window, points)
        if points.residuals is not None:
            needed = math.ceil(4 * (points.positions.shape[1] + 5) * self.fit.size / points.size)
            window = window[-max(needed, _MOST_VALUES // points.residuals.size) :]
        return warmup._replace(points=points, kernel=kernel, window=window, taken=warmup.taken + 1)

    def _conclude(self, rng: np.random.Generator, run: Run) -> "Adapt":
        warmup = self.warmup
        kernel = warmup.kernel
        proposal = None
        if independence.may_split(kernel, warmup.points):
            proposal = independence.split(rng, run.evaluate, kernel, warmup.pool, warmup.points)
        fit = defensive.widened(rng, run, kernel.fit, (proposal or kernel).fit, warmup.points)
        points = warmup.points._replace(residuals=None)
        warmup = warmup._replace(points=points, kernel=kernel._replace(fit=fit), window=())
        return self._replace(warmup=warmup, proposal=proposal, outcome="settled")


def placed(rng: np.random.Generator, evaluate: Evaluator, modes: Mixture, size: int) -> Points:
    """Draws from each mode's Gaussian. Where it overstates the density, the particle moves inwards."""
    labels = np.arange(size) % modes.size
    peaks = evaluate.with_residuals(modes.means).take(labels)
    white = rng.standard_normal((size, modes.means.shape[1]))
    points = peaks
    unplaced = np.ones(size, bool)
    for shrinking in (1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5):
        trial = evaluate.with_residuals(modes.colour(shrinking * white[unplaced], labels[unplaced]))
        good = trial.potential < peaks.potential[unplaced] + squares(white[unplaced]) + 5
        rows = np.flatnonzero(unplaced)[good]
        points = points.replaced(rows, trial.take(good))
        unplaced[rows] = False
        if not unplaced.any():
            break
        white *= -1
    return points
