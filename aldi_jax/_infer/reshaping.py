"""When to leave the linear fit for a learned map. Asking compiles nothing, and seldom runs the model."""

from collections.abc import Callable
from typing import Any

import numpy as np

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
# One sd of a hub changes the log scales of the others by a vector of this length. A linear fit then needs
# several trajectories to cross the funnel, and may never see its neck.
_FUNNEL = 0.8
# The fit misses most of the force, and a trajectory takes this many steps.
_POOR_FIT, _MANY_STEPS = 0.65, 4
# A first guess at the warps must leave no more than this share of that force. Training gains as much again.
_GAIN = 0.88
# The look needs no more points than this, and a wide ensemble has many more.
_ROWS_AN_UNKNOWN = 40
# A map must save more than it costs: these are gradients for an effective draw, and gradients still to come.
_DEAR_DRAW, _LONG_WAY = 80, 50_000


def reconsider(run: Run, before: Any, after: Any) -> Learning | None:
    """A phase to take in place of `after`, or None."""
    if run.oracle.gradient_free or run.oracle.model.dimension > _MOST_UNKNOWNS:
        return None
    if not isinstance(after, Warmup | Sampling) or not isinstance(after.kernel.mixture, Mixture | Learned):
        return None
    if after.kernel.mixture.size > after.modes.size:
        # The kernel has a wide component that is no mode, and a map would lose it.
        return None
    if isinstance(after, Warmup) and isinstance(before, Sampling):
        return learning.begin(after, collected=False)
    if isinstance(after, Warmup):
        full = after.window > 0 and len(run.log) >= warmup.window_length(after, False)
        return learning.begin(after, collected=True) if full and _suits_no_gaussian(run, after) else None
    checked = isinstance(before, Sampling) and after.next_check != before.next_check
    if checked and isinstance(after.kernel.mixture, Mixture) and _is_dear(run, after):
        run.log, run.ess = [], 0.0
        return learning.begin(after, collected=False)
    return None


def _suits_no_gaussian(run: Run, phase: Warmup) -> bool:
    size, dimension = phase.points.positions.shape
    pool = learning.distinct(run.log[-max(2, _ROWS_AN_UNKNOWN * max(dimension, 50) // size) :])
    labels = phase.modes.log_shares(pool.positions).argmax(axis=1)
    own, influence = pool.take(labels == np.bincount(labels).argmax()), hubs.influence(pool, labels)
    if hubs.reach(influence).max() > _FUNNEL and hubs.find(run.oracle, own, hubs.strengths(influence)):
        return True
    if phase.kernel.length <= _MANY_STEPS * phase.kernel.angle:
        return False
    linear = training.misfit(training.linear_fit(own.positions, own.response), own)
    return (
        linear > _POOR_FIT and training.misfit(training.untrained(*hubs.none(own), own), own) < _GAIN * linear
    )


def _is_dear(run: Run, phase: Sampling) -> bool:
    gradients = phase.steps * len(phase.streaks) * phase.kernel.length / phase.kernel.angle
    each = gradients / max(run.ess, 1)
    return each > _DEAR_DRAW and each * (run.min_ess - run.ess) > _LONG_WAY
