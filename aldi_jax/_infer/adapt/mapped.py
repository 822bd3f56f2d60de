"""The fitter of a learned map, and the rule for when one pays."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit import training
from ..._fit.approximation import Approximation
from ..._fit.base import labels_of
from ..._fit.hierarchy import Hierarchy
from ..._fit.mixture import Mixture
from ..._fit.training import OPTIMISM, Learned
from ..kernel import LONGEST, QUARTER_TURN, Kernel
from ..run import Run
from . import dense, merging, scales, tabulation
from .warmup import Warmup

# Warps are for a fit that misses most of the force, and so much in all that trajectories take many steps.
_POOR_FIT = 0.65
_LARGE_FORCE = 3.0
# A first guess at the warps must leave no more than this share of that force. Training gains as much again.
_GAIN = 0.88
# A window holds at least this many positions, and this many for each unknown.
_FEWEST_ROWS = 400
_ROWS_AN_UNKNOWN = 6
_LAST_WINDOW = 10
# Windows count towards the first two limits only once the particles have stopped drifting.
_FEWEST_WINDOWS = 3
_MOST_WINDOWS = 5
_MOST_REFITS = 20
# Between the halves of a window, in sds of a scale parameter or of the potential.
_DRIFT = 0.5
# Once the last map does nearly as well on new particles as one learned from them, more will not help.
_NO_GAIN = 1.06
# The correlation that a trajectory may leave in the slowest coordinate.
_REMEMBERED = 0.15
# Beyond this misfit a table is tried. It is renewed if it covers less than this share of the particles.
_POOR_WITHOUT_TABLE = 0.45
_COVERED = 0.995
_MOST_TABLES = 4


def is_possible(run: Run) -> bool:
    return not run.evaluate.gradient_free and run.evaluate.model.dimension <= run.settings.dense_unknowns


def is_forced(fit: Approximation, points: Points) -> bool:
    """Whether a fit leaves so much of the gradient to the kicks that trajectories take many steps."""
    misfit = training.misfit(fit, points, fit.nearest(points.positions))
    return misfit * points.positions.shape[1] ** 0.5 > _LARGE_FORCE


def would_pay(evaluate: Evaluator, fit: Approximation, pool: Points, troubled: bool) -> bool:
    """Whether a map is worth its compilation. Once the chains have been `troubled`, any gain is.

    Asking compiles nothing, and runs the model only to test a candidate scale parameter.
    """
    dimension = pool.positions.shape[1]
    pool = pool.take(slice(-40 * max(dimension, 50), None))
    labels = fit.nearest(pool.positions)
    own = pool.take(labels == np.bincount(labels).argmax())
    if own.size < 16:
        # The particles have hardly moved, and show nothing.
        return False
    influence = scales.influence(pool, labels)
    found = scales.find(evaluate, own, scales.strengths(influence))
    if found and (troubled or found.has_neck or scales.reach(influence).max() > scales.FUNNEL):
        return True
    poor = 0 if troubled else max(_POOR_FIT, _LARGE_FORCE / dimension**0.5)
    if training.misfit(fit, pool, labels) < poor:
        return False
    linear = training.misfit(training.linear_fit(own.positions, own.slopes), own)
    return linear > poor and training.misfit(training.warps_alone(own).fit, own) < _GAIN * linear


class Mapped(NamedTuple):
    strengths: Float[np.ndarray, " D"]  # of the scale parameters, as `scales.strengths` gives them
    learned: Learned | None = None
    tables: int = 0  # that have been measured
    misplaced: bool = False  # the map has misplaced a neck, so a table is due, and is not to be given up
    neck: Points | None = None  # where the particles have not been, and the map must be right too
    first_steps: int = 16

    def mending(self, neck: Points) -> "Mapped":
        return self._replace(tables=0, misplaced=True, neck=neck)

    def window_length(self, warmup: Warmup) -> int:
        size, dimension = warmup.points.positions.shape
        rows = max(_FEWEST_ROWS, _ROWS_AN_UNKNOWN * dimension * warmup.kernel.fit.size)
        length = _LAST_WINDOW if warmup.settled else max(_LAST_WINDOW / 2, rows / size) * 1.5**warmup.windows
        return math.ceil(length * 2**warmup.attempt)

    def refit(self, rng: np.random.Generator, evaluate: Evaluator, warmup: Warmup) -> tuple["Mapped", Warmup]:
        old = warmup.kernel.fit
        pool = warmup.distinct
        labels = labels_of(old, pool.positions, rng.random(pool.size))
        influence = scales.influence(pool, labels)
        first = self.learned is None
        is_scale = scales.reach(influence) > scales.FUNNEL if self.learned is None else self.learned.is_scale
        moving = first or _drift(warmup.window, is_scale) > _DRIFT
        main = merging.main_parts(pool, labels, is_scale)
        rows = np.isin(labels, main)
        own = pool.take(rows)

        fitter = self._trained(rng, evaluate, own, influence)
        # Before the particles have spread along the scale parameters, nothing says where a table should lie.
        if not first and (not moving or warmup.refits >= _MOST_WINDOWS):
            fitter = fitter._tabulated(rng, evaluate, own)
        learned = fitter.learned
        assert learned is not None
        if not np.isfinite(learned.fit.shared.inverse(pool.positions, pool.slopes)[:2]).all():
            # Some particle is so far along a scale parameter that its widths overflow.
            learned = training.warps_alone(own)
        before = training.misfit(old, own, labels[rows])
        after = training.misfit(learned.fit, own)

        modes, kept = merging.with_other_modes(rng, evaluate, learned, old, main, pool, labels)
        new = _weighed(rng, evaluate, learned, modes, warmup.log_mass[kept], warmup)
        if first or after < before / 2:
            kernel = Kernel(new.fit)
        else:
            kernel = warmup.kernel._replace(fit=new.fit, length=self._length(warmup))
        windows = warmup.windows + (not moving)
        done = max(before, after) < training.CLOSE or (
            windows >= _FEWEST_WINDOWS and before < _NO_GAIN * after
        )
        done &= not moving and new.fit.size == old.size
        return fitter._replace(learned=learned), warmup._replace(
            points=warmup.points.take(new.donors),
            kernel=kernel,
            log_mass=new.log_mass,
            window=warmup.window[len(warmup.window) * (3 if moving else 1) // 4 :],
            windows=windows,
            settled=bool(done or windows >= _MOST_WINDOWS or warmup.refits + 1 >= _MOST_REFITS),
        )

    def _trained(
        self,
        rng: np.random.Generator,
        evaluate: Evaluator,
        pool: Points,
        influence: Float[np.ndarray, "D 2 D"],
    ) -> "Mapped":
        """With the last map trained further, or a new hierarchy if that is better."""
        last = self.learned or training.warps_alone(pool)
        strengths = scales.strengths(influence)
        strengths = np.where(strengths != 0, strengths, self.strengths)
        # A table that was taken for the sake of a neck must not be lost for a slight gain in the bulk.
        found = None if self.misplaced and last.table else scales.find(evaluate, pool, strengths)
        pool = pool if self.neck is None else concatenate([pool, self.neck])
        learned = training.train(rng, last, pool)
        new = found and training.train(rng, training.untrained(found.basis, found.hierarchy, pool), pool)
        if new and training.misfit(new.fit, pool) < training.misfit(learned.fit, pool):
            return self._replace(learned=new, strengths=strengths * new.is_scale)
        return self._replace(learned=learned)

    def _tabulated(self, rng: np.random.Generator, evaluate: Evaluator, pool: Points) -> "Mapped":
        """With a new table, where the map is poor without one or has outgrown its own, and that is better."""
        learned = self.learned
        assert learned is not None
        if not learned.is_scale.any() or self.tables >= _MOST_TABLES:
            return self
        misfit = training.misfit(learned.fit, pool)
        if learned.table is None:
            adequate = misfit < _POOR_WITHOUT_TABLE
        else:
            adequate = learned.table.covers(learned.basis.whiten(pool.positions)) >= _COVERED
        due = self.misplaced and not self.tables
        if adequate and not due:
            return self
        if (found := tabulation.tabulate(evaluate, pool, learned.is_scale)) is not None:
            basis, table = found
            flat = Hierarchy.flat(len(basis.root))
            new = training.train(rng, training.untrained(basis, flat, pool, table), pool)
            # A sound hierarchy follows a neck to any depth, so it gives way only to a clear gain.
            if training.misfit(new.fit, pool) < misfit * (OPTIMISM if learned.table or due else 1 / OPTIMISM):
                return self._replace(learned=new, tables=self.tables + 1)
        # A table in vain counts double.
        return self._replace(tables=self.tables + 2)

    def _length(self, warmup: Warmup) -> float:
        """Of trajectories so long that the slowest coordinate all but forgets its start."""
        kernel = warmup.kernel
        fit = kernel.fit
        size = warmup.points.size
        positions = np.concatenate([points.positions for points in warmup.window[-warmup.taken - 1 :]])
        labels = fit.nearest(positions)
        white = fit.whiten(positions, labels)
        values = np.hstack([white, fit.components.colour(white, labels) - fit.components.means[labels]])
        values = np.clip((values - values.mean(axis=0)) / values.std(axis=0), -3, 3)
        moved = (positions[size:] != positions[:-size]).any(axis=1)
        before = values[:-size][moved]
        after = values[size:][moved]
        if len(before) < size:
            return kernel.length
        highest = np.max(2 * np.sum(before * after, axis=0) / np.sum(before**2 + after**2, axis=0))
        # The largest of many estimates is too high by chance.
        highest -= (1 - highest**2) * math.sqrt(2 * math.log(values.shape[1]) / len(before))
        # A Gaussian coordinate keeps the cosine of the angle that it has turned through.
        factor = np.clip(math.acos(_REMEMBERED) / np.arccos(np.clip(highest, 0, 0.99)), 0.8, 2)
        taken = warmup.shortened(self.first_steps).length
        return float(np.clip(taken * factor, min(QUARTER_TURN, 2 * kernel.length), LONGEST))


def _drift(window: tuple[Points, ...], is_scale: Bool[np.ndarray, " D"]) -> float:
    watched = np.stack([np.column_stack([each.positions[:, is_scale], each.potential]) for each in window])
    early, late = (half.mean(axis=(0, 1)) for half in np.array_split(watched, 2))
    return np.max(np.abs(early - late) / watched.std(axis=(0, 1)))


def _weighed(
    rng: np.random.Generator,
    evaluate: Evaluator,
    learned: Learned,
    modes: Mixture,
    log_mass: Float[np.ndarray, " G"],
    warmup: Warmup,
) -> dense.Refit:
    """In the mapped space, the dense fitter weighs the modes, joins repeats, and finds strays."""
    shared = learned.fit.shared
    pool = warmup.pool
    values, gradient, log_determinant = shared.inverse(pool.positions, pool.slopes)
    pool = Points(values, pool.potential - log_determinant, gradient)
    new = dense.refit_modes(rng, evaluate.model, modes, log_mass, pool, warmup.points.size)
    return new._replace(fit=new.fit._replace(shared=shared))
