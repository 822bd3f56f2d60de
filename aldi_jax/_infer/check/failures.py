"""The check of failed runs. Each was a rejection, which is harmless only far out, or by an even chance."""

import math

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._evaluation.watch import show
from .. import doubts
from ..run import Run
from .finding import Finding, Sample

# To lose this share of the runs moves no estimate by as much as its error.
_FEW = 0.005
# An even chance shows such an excess of second failures once in so many runs.
_SIGNIFICANCE = 1e-4
# Above this share, a dependence on the position that is too slight to detect could still matter.
_FREQUENT = 0.2
# The share of reflected draws that meet a region of failures at a usual density, if it cuts off a few
# per cent of the mass.
_CUTTING = 0.06
_REFLECTION = -1.5
_HALVINGS = 8


def check(rng: np.random.Generator, run: Run, sample: Sample) -> Finding | None:
    evaluate = run.evaluate
    if not sample.converged or evaluate.failures <= _FEW * evaluate.evaluations:
        return None
    count = evaluate.round_width * math.ceil(128 / evaluate.round_width)
    points = sample.points.take(rng.integers(sample.points.size, size=count))
    failed = (
        np.zeros(count, bool) if evaluate.pure else evaluate.judged(points.positions, points.potential)[1]
    )
    run.note(reruns=(count, int(failed.sum())))
    if failed.any():
        # By an even chance, a position that has just failed fails again no more often than any other.
        again = points.take(np.resize(np.flatnonzero(failed), count))
        repeats = int(evaluate.judged(again.positions, again.potential)[1].sum())
        if _exceeds(repeats, int(failed.sum()), count):
            message = doubts.UNEVEN_FAILURES.format(overall=failed.mean(), there=repeats / count)
            return Finding("failures", message)
        run.note(reruns=(2 * count, int(failed.sum()) + repeats))
    cautions = [doubts.FREQUENT_FAILURES.format(share=failed.mean())] * bool(failed.mean() > _FREQUENT)
    cut = _cut_in_one_round if sample.is_field else _cut
    if (position := cut(evaluate, points, float(failed.mean()))) is not None:
        cautions.append(doubts.CUT_BY_FAILURES.format(position=show(evaluate.model, position)))
    run.note(cautions=tuple(cautions))
    return None


def _cut(evaluate: Evaluator, draws: Points, chance: float) -> Float[np.ndarray, " D"] | None:
    """A position just inside a region of failures that cuts into the posterior, if there is one.

    Each draw is reflected through the mean, and stretched. Bisection finds the edge that it has crossed.
    """
    # So many tries make a failure by chance rarer than one in a thousand.
    tries = math.ceil(math.log(1e-3) / math.log(min(chance, 0.8))) if chance else 1
    mean = draws.positions.mean(axis=0)
    crossed = _always_fails(evaluate, mean + _REFLECTION * (draws.positions - mean), draws.potential, tries)[
        0
    ]
    if crossed.mean() <= _CUTTING:
        return None
    own = draws.take(crossed)
    inside = np.ones(own.size)
    outside = np.full(own.size, _REFLECTION)
    edge = own.potential
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        beyond, potential = _always_fails(
            evaluate, mean + middle[:, None] * (own.positions - mean), own.potential, tries
        )
        inside = np.where(beyond, inside, middle)
        outside = np.where(beyond, middle, outside)
        edge = np.where(beyond, edge, potential)
    # A density that falls to zero at the edge loses nothing beyond it. A Gaussian would have this Φ there.
    centre = min(evaluate(mean[None]).potential[0], np.median(draws.potential))
    cut = edge < centre + inside**2 * np.maximum(own.potential - centre, 0) + 2
    if cut.sum() <= _CUTTING * draws.size:
        return None
    return mean + outside[edge.argmin()] * (own.positions[edge.argmin()] - mean)


def _cut_in_one_round(evaluate: Evaluator, draws: Points, chance: float) -> Float[np.ndarray, " D"] | None:
    """Likewise with no stretch, so that each reflection has a usual density and no edge need be found."""
    reflected = 2 * draws.positions.mean(axis=0) - draws.positions
    failed = evaluate.judged(reflected, draws.potential)[1]
    cuts = failed.mean() > chance + _CUTTING / 2 and _exceeds(
        failed.sum(), round(chance * draws.size), draws.size
    )
    return reflected[failed.argmax()] if cuts else None


def _exceeds(second: int, first: int, count: int) -> bool:
    """Whether the `second` number of failures in `count` runs is above the `first` by more than chance."""
    share = (first + second) / (2 * count)
    return second - first > -scipy.special.ndtri(_SIGNIFICANCE) * math.sqrt(2 * count * share * (1 - share))


def _always_fails(
    evaluate: Evaluator, positions: Float[np.ndarray, "M D"], near: Float[np.ndarray, " M"], tries: int
) -> tuple[Bool[np.ndarray, " M"], Float[np.ndarray, " M"]]:
    """Whether each position failed in all `tries`, and Φ there."""
    failed = np.ones(len(positions), bool)
    potential = np.full(len(positions), np.inf)
    for _ in range(tries):
        rows = np.flatnonzero(failed)
        points, failed[rows] = evaluate.judged(positions[rows], near[rows])
        potential[rows] = points.potential
    return failed, potential
