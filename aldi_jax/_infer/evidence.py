"""The evidence after Markov chains, by fresh draws from what they have learned; and with failed runs."""

import contextlib
import math

import numpy as np

from .._evaluation.oracle import BudgetSpent, Points
from .._fit import clusters
from .._fit.base import Fit
from .._fit.mixture import Mixture, log_student, squares
from .._fit.weights import effective_size, from_logs, is_heavy_tailed, log_mean
from .run import Run, Weighing
from .sampling import Sampling
from .tempering import round_width

# The standard error to reach is this over the root of `min_ess`, but no finer than a comparison can use.
_ERROR, _FINEST_ERROR = 2.5, 0.03
# Beyond this the error itself is too uncertain to state.
_COARSEST_ERROR = 0.2
# Not everyone wants it, so it may add only this share to the runs of the chains.
_SHARE_OF_RUNS, _FEWEST_RUNS = 0.3, 256
# With many unknowns the proposal is all but Gaussian. Below this share of effective draws it misses tails
# that no affordable sample shows, and log Z comes out low by more than its error.
_MANY_UNKNOWNS, _LEAST_EFFICIENCY = 200, 0.5
# Below this share of effective draws, a mixture that is fitted to the chains replaces their kernel's fit.
_POOR_EFFICIENCY, _MOST_REFITTED = 0.2, 40
# To lose this share of the runs moves the evidence by less than its error.
_FEW_FAILURES = 0.005


def is_wanted(run: Run) -> bool:
    log_weights = run.totals.weighing.log_weights
    if math.isnan(run.oracle.model.log_constant):
        return False
    if len(log_weights) < _FEWEST_RUNS:
        return True
    if _is_too_narrow(run):
        return False
    affordable = len(log_weights) < _SHARE_OF_RUNS * (run.oracle.evaluations - len(log_weights))
    rough = log_mean(log_weights)[1] > max(_FINEST_ERROR, _ERROR / math.sqrt(run.min_ess))
    return affordable and (rough or is_heavy_tailed(from_logs(log_weights)))


def weigh(rng: np.random.Generator, run: Run, phase: Sampling) -> None:
    """Adds a round of weights."""
    (log_weights, fit), dimension = run.totals.weighing, run.oracle.model.dimension
    poor = len(log_weights) and effective_size(from_logs(log_weights)) < _POOR_EFFICIENCY * len(log_weights)
    if poor and fit is None and dimension <= _MOST_REFITTED and not run.observed:
        log_weights, fit = np.empty(0), _fitted(rng, run, phase)
    # Heavier tails than a kernel needs keep the weights bounded, at a cost that does not grow with D.
    proposal, freedom = fit or phase.kernel.mixture, min(phase.kernel.freedom, 4.0 + 2 * dimension)
    count = round_width(run.oracle)
    labels = rng.choice(proposal.size, count, p=np.asarray(proposal.weights))
    white = rng.standard_normal((count, dimension)) * np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    points = run.oracle(
        proposal.colour(white, labels), near=np.full(count, np.median(phase.points.potential))
    )
    new = proposal.log_share(points.positions, labels) - np.log(proposal.weights)[labels] - points.potential
    new += proposal.log_stretch(white, labels) - log_student(squares(white), freedom, dimension)
    new = np.where(np.isnan(new), -np.inf, new)
    run.totals = run.totals._replace(weighing=Weighing(np.concatenate([log_weights, new]), fit))


def estimate(run: Run) -> tuple[float, float]:
    log_weights, model = run.totals.weighing.log_weights, run.oracle.model
    if len(log_weights) < _FEWEST_RUNS:
        return math.nan, math.nan
    log_integral, error = log_mean(log_weights)
    if is_heavy_tailed(from_logs(log_weights)) or _is_too_narrow(run):
        return math.nan, math.nan
    return log_integral + model.dimension / 2 * math.log(2 * math.pi) + model.log_constant, error


def _is_too_narrow(run: Run) -> bool:
    weights = from_logs(run.totals.weighing.log_weights)
    many = run.oracle.model.dimension > _MANY_UNKNOWNS
    return many and bool(effective_size(weights) < _LEAST_EFFICIENCY * len(weights))


def rerun(run: Run, worked: Points) -> None:
    """Measures how often the model fails by chance. That leaves the posterior alone, but not its integral."""
    oracle = run.oracle
    if _may_fail_by_chance(run) and not run.totals.reruns[0]:
        again = worked.take(np.arange(round_width(oracle)) % len(worked.potential))
        with contextlib.suppress(BudgetSpent):
            failed = np.isinf(oracle(again.positions, again.potential).potential)
            run.totals = run.totals._replace(reruns=np.array([len(failed), failed.sum()]))


def stated(run: Run, log_evidence: float, error: float) -> tuple[float, float]:
    """With the runs that failed by chance put back; or NaN, where the error is too large to trust."""
    count, failed = run.totals.reruns
    if failed < count:
        log_evidence, error = (
            log_evidence - math.log1p(-failed / count),
            math.sqrt(error**2 + failed / count / (count - failed)),
        )
    elif _may_fail_by_chance(run):
        error = math.inf
    return (log_evidence, error) if error <= _COARSEST_ERROR else (math.nan, math.nan)


def _may_fail_by_chance(run: Run) -> bool:
    oracle = run.oracle
    has_evidence = not math.isnan(oracle.model.log_constant)
    return has_evidence and not oracle.pure and oracle.failures > _FEW_FAILURES * oracle.evaluations


def _fitted(rng: np.random.Generator, run: Run, phase: Sampling) -> Fit:
    draws = np.concatenate(run.log[:: 1 + len(run.log) * len(run.log[0]) // 4000], dtype=float)
    start = phase.kernel.mixture
    if not isinstance(start, Mixture):
        start = Mixture.of([draws.mean(axis=0)], [np.diag(draws.std(axis=0))], [1.0])
    return clusters.refit(rng, start, clusters.Cloud(draws, np.ones(len(draws))), splits=4)
