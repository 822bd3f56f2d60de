"""The best rough answer that the rest of the budget buys, where it does not reach to exact draws.

It is no part of the run's saved path, so a larger budget carries on as if it had been given from the start.
"""

import contextlib

import numpy as np

from .._evaluation.evaluator import BudgetSpent
from .._evaluation.points import Points
from .._fit.approximation import Approximation
from .._fit.mixture import Mixture
from . import route
from .adapt.adapt import Adapt, placed
from .emulate import answer
from .emulate.emulate import Emulate
from .explore import modes, starts
from .field.delayed import Delayed
from .field.regress import Regress
from .kernel import Kernel, transition, tune
from .run import Run

# With fewer runs than this there is nothing to gain.
FEWEST_RUNS = 16
# The chains are few enough to have about so many runs each.
_RUNS_A_CHAIN = 48
_MOST_ROTATIONS = 8


def is_free(run: Run) -> bool:
    """Whether an emulator would give the rough answer, at no run."""
    return run.emulate or (isinstance(run.stage, Emulate) and run.stage.emulator is not None)


def rough_draws(rng: np.random.Generator, run: Run) -> list[Points]:
    """Short chains from the latest fit, or else from Laplace's approximation. Their first half is dropped."""
    if isinstance(run.stage, Emulate) and is_free(run):
        return answer.rough(rng, run, run.stage)
    evaluate = run.evaluate
    runs = evaluate.runs
    if runs.salvage[0] != evaluate.budget:
        runs.set_rest_aside()
        runs.salvage = evaluate.budget, evaluate.total - evaluate.evaluations
    # With the same budget it plans as it did before, so that the log replays it.
    evaluate.reserve = runs.salvage[1] - (evaluate.total - evaluate.evaluations)
    stage = run.stage
    if isinstance(stage, Regress | Delayed):
        return stage.rough(rng, run)
    ensembles = list(stage.warmup.window) if isinstance(stage, Adapt) else []
    if evaluate.remaining >= FEWEST_RUNS:
        with contextlib.suppress(BudgetSpent):
            points, kernel = _begin(rng, run, ensembles)
            while True:
                ensembles.append(points)
                # Near the end, shorter trajectories use up what is left.
                most = min(_MOST_ROTATIONS, evaluate.remaining / points.size / 1.2 - 2)
                length = min(kernel.length, most * kernel.angle)
                moved = transition(rng, evaluate, kernel._replace(length=length), points)
                kernel = tune(kernel, moved._replace(path=None), 0, len(ensembles) ** -0.6)
                points = moved.outcome.points
    return [points for points in ensembles[len(ensembles) // 2 :] if points.size == ensembles[-1].size]


def _begin(rng: np.random.Generator, run: Run, ensembles: list[Points]) -> tuple[Points, Kernel]:
    """It leaves the best points so far in `ensembles`, in case the budget ends here."""
    evaluate = run.evaluate
    stage = run.stage
    size = int(np.clip(evaluate.remaining // _RUNS_A_CHAIN, 2, run.record.size))
    if isinstance(stage, Adapt):
        return stage.points._replace(residuals=None), stage.warmup.kernel
    if stage is not None and stage.fit is not None:
        points = stage.points
        return points if points.gradient is not None else evaluate(points.positions), Kernel(stage.fit)
    known = run.record.points and run.record.points.finite()
    if known is None or not known.size:
        known = starts.first(rng, evaluate, route.known_positions(run), 2 * size).finite()
    known = known.take(np.argsort(known.potential))
    ensembles.append(known.values().take(slice(size)))
    if route.descends(evaluate.model, evaluate.gradient_free, 0, run.settings):
        return evaluate(known.positions[:size]), Kernel(Approximation(starts.base(evaluate.model)), angle=0.1)
    found = Mixture.of(known.positions[:1], [starts.prior_root(evaluate.model) / 10], [1.0])
    if laplace := modes.within(rng, evaluate, known, evaluate.remaining * 3 // 5, run.settings.most_modes):
        found = laplace.kept.take(slice(max(1, laplace.num_important)))
    ensembles.append(Points(found.means, np.full(found.size, known.potential[0])))
    return placed(rng, evaluate, found, size)._replace(residuals=None), Kernel(Approximation(found))
