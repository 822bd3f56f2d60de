"""When to leave the linear fit for a learned map. Asking compiles nothing, and seldom runs the model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._evaluation.oracle import Points
from .._fit import training
from .._fit.learned import Learned
from .._fit.mixture import Mixture
from . import hubs, learning, warmup
from .learning import Learning
from .run import Run
from .sampling import Sampling
from .warmup import Warmup

STEPS: dict[type, Callable[[np.random.Generator, Run, Any], Any]] = {Learning: learning.step}

# A look for hubs takes 6 D gradients for each, and arithmetic that grows as D³.
_MOST_UNKNOWNS = 400
# Warps are for a fit that misses most of the force, and so much in all that trajectories take many steps.
_POOR_FIT, _LARGE_FORCE = 0.65, 3.0
# A first guess at the warps must leave no more than this share of that force. Training gains as much again.
_GAIN = 0.88
# The look needs no more points than this, and a wide ensemble has many more.
_ROWS_AN_UNKNOWN, _FEWEST_ROWS = 40, 512
# With fewer distinct points than this, the particles have hardly moved, and show nothing.
_FEWEST_POINTS = 16
# A map must save more than it costs: these are gradients for an effective draw, and gradients still to come.
_DEAR_DRAW, _LONG_WAY = 80, 50_000


def reconsider(run: Run, before: Any, after: Any) -> Learning | None:
    """A phase to take in place of `after`, or None."""
    if run.oracle.gradient_free or run.oracle.model.dimension > _MOST_UNKNOWNS:
        return None
    if not isinstance(after, Warmup | Sampling):
        return None
    fit, (size, dimension) = after.kernel.mixture, after.points.positions.shape
    if isinstance(fit, Learned) and isinstance(after, Warmup):
        return learning.begin(after, collected=False)
    # A kernel may have a wide component that is no mode, and a map would lose it.
    if not isinstance(fit, Mixture) or fit.size > after.modes.size:
        return None
    if isinstance(after, Warmup):
        if not after.window + after.attempt or len(run.log) < warmup.window_length(after, False):
            return None
        pool = learning.distinct(run.log[-max(2, _ROWS_AN_UNKNOWN * max(dimension, 50) // size) :])
        return learning.begin(after, collected=True) if _helps(run, fit, pool, after.attempt > 0) else None
    checked = isinstance(before, Sampling) and after.next_check != before.next_check
    if checked and _is_dear(run, after) and (run.observed or _helps(run, fit, _revisited(run), True)):
        run.log, run.ess = [], 0.0
        return learning.begin(after, collected=False)
    return None


def _helps(run: Run, fit: Mixture, pool: Points, troubled: bool) -> bool:
    """Whether a map would be worth its compilation. Once the chains have been `troubled`, any gain is."""
    labels = fit.log_shares(pool.positions).argmax(axis=1)
    own, influence = pool.take(labels == np.bincount(labels).argmax()), hubs.influence(pool, labels)
    if len(own.potential) < _FEWEST_POINTS:
        return False
    found = hubs.find(run.oracle, own, hubs.strengths(influence))
    if found and (troubled or found.has_neck or hubs.reach(influence).max() > hubs.FUNNEL):
        return True
    poor = 0 if troubled else max(_POOR_FIT, _LARGE_FORCE / own.positions.shape[1] ** 0.5)
    if training.misfit(fit, pool, labels) < poor:
        return False
    linear = training.misfit(training.linear_fit(own.positions, own.response), own)
    return linear > poor and training.misfit(training.untrained(*hubs.none(own), own), own) < _GAIN * linear


def _revisited(run: Run) -> Points:
    """Some of the draws, with their gradients."""
    draws = np.unique(np.concatenate(run.log, dtype=float), axis=0)
    points = run.oracle(draws[:: max(1, len(draws) // max(_FEWEST_ROWS, 4 * draws.shape[1]))])
    return points.take(np.isfinite(points.potential))


def _is_dear(run: Run, phase: Sampling) -> bool:
    gradients = phase.steps * len(phase.streaks) * phase.kernel.length / phase.kernel.angle
    each = gradients / max(run.ess, 1)
    return each > _DEAR_DRAW and each * (run.min_ess - run.ess) > _LONG_WAY
