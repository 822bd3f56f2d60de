"""The stage of fresh, weighted draws from a frozen proposal. It gives the evidence on every route.

After tempering they are the posterior's draws too. The runs that shaped the proposal are left out, since
their weights are optimistic. After Markov chains they are bridged to the chains' draws, and are not kept.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Points, concatenate
from ..._fit.approximation import Approximation
from ..._fit.proposal import Proposal
from ..._fit.weights import bridge, effective_size, from_logs, is_heavy_tailed, log_mean, pareto_k
from ..record import Draws, log_weights_of, pooled, resampled
from ..run import Run
from . import stopping

# Fewer effective draws could not show a heavy tail of the weights.
LEAST_ESS = 400
# Below this share of effective draws, a refit should gain more than the discarded runs lose.
_POOR_EFFICIENCY = 0.15
# Likewise where the runs that it still lacks are so many times those that the bulk took.
_MOST_LACKING = 4
# Each failed attempt relaxes those two by this factor.
_LENIENCE = 1.6
# After chains, the standard error to reach is this over the root of `min_ess`, but no finer than a comparison
# can use. Not everyone wants the evidence, so it may add only a share to the runs.
_ERROR = 2.5
_FINEST_ERROR = 0.03
_SHARE_OF_RUNS = 0.3
_FEWEST_RUNS = 256
# For a forecast: the effective size of the weights for each effective draw in the worst tail, and the
# efficiency to expect before any draw.
_BULK_AN_ESS = 1.3
_USUAL_EFFICIENCY = 0.5


class Importance(NamedTuple):
    """It ends as "converged"; as "poor", if the proposal should be refitted; or after chains as "bridged"."""

    points: Points
    fit: Approximation
    proposal: Proposal  # of the fit's components
    fewest: int  # draws before a verdict
    attempt: int = 0
    sampled: Float[np.ndarray, "draw chain"] | None = None  # the log weights of the chains' draws
    proposed: Float[np.ndarray, " M"] = np.empty(0)  # and of its own, beside those
    drawn: int = 0  # of its own draws
    chance: float = 0.0  # their mean chance of passing the screen
    level: float = 0.0  # the mean level of that screen
    least_ess: float = LEAST_ESS
    sparing: bool = False  # its draws are most of the run's cost, so it takes them in short steps
    outcome: str = ""

    @classmethod
    def after_chains(cls, points: Points, fit: Approximation, sample: tuple[Points, ...]) -> "Importance":
        # Heavier tails than a kernel needs, at a cost that does not grow with D.
        degrees = min(fit.degrees_of_freedom, 4.0 + 2 * points.positions.shape[1])
        proposal = Proposal(fit.components, degrees)
        draws = concatenate(sample)
        values, _, log_determinant = fit.shared.inverse(draws.positions, draws.positions)
        sampled = _log_weights(draws, proposal.log_density(values) - log_determinant)
        return cls(points, fit, proposal, _FEWEST_RUNS, sampled=sampled.reshape(len(sample), -1))

    @classmethod
    def after_update(
        cls, run: Run, points: Points, fit: Approximation, proposal: Proposal, fresh: Points | None
    ) -> "Importance":
        """The `fresh` draws of the frozen proposal are its first."""
        if fresh is not None:
            log_weights = _log_weights(fresh, proposal.log_density(fresh.positions))
            run.draws.append(Draws(fresh.positions, fresh.potential, log_weights))
        drawn = 0 if fresh is None else fresh.size
        return cls(points, fit, proposal, LEAST_ESS, drawn=drawn, sparing=True)

    def resumed(self, least_ess: float = 0.0) -> "Importance":
        return self._replace(least_ess=max(self.least_ess, least_ess), outcome="")

    def own_draws(self, run: Run) -> Points:
        """Without any that an earlier release drew."""
        return pooled(run.draws).take(slice(-self.drawn, None))

    @property
    def mean_proposal(self) -> Proposal:
        screen = self.proposal.screen
        return self.proposal._replace(screen=screen and screen._replace(level=self.level))

    def runs_needed(self, run: Run) -> float:
        if self.sampled is not None:
            return max(self.fewest - self.drawn, run.evaluate.round_width)
        enough = max(_BULK_AN_ESS * run.min_ess, self.least_ess)
        weights = from_logs(log_weights_of(run.draws)) if run.draws else np.zeros(0)
        efficiency = float(effective_size(weights)) / len(weights) if weights.any() else _USUAL_EFFICIENCY
        return max(enough / efficiency - len(weights), run.evaluate.round_width)

    def step(self, rng: np.random.Generator, run: Run) -> "Importance":
        if self.drawn >= self.fewest:
            outcome = (
                self._judge_draws(run) if self.sampled is None else self._judge_bridge(run, self.sampled)
            )
            if outcome:
                return self._replace(outcome=outcome)
        evaluate = run.evaluate
        width = evaluate.round_width
        count = width * (1 if evaluate.batch_size else 1 + self.drawn // (10 * width))
        if self.sparing and not evaluate.batch_size:
            count = max(width // 2, self.drawn // 32)
        proposal, fresh = self.proposal.draw(rng, count)
        positions, log_determinant = self.fit.shared.forward(fresh.positions)
        points = evaluate(positions, np.full(count, np.median(self.points.potential)))
        log_weights = _log_weights(points, fresh.log_density - log_determinant)
        share = count / (self.drawn + count)
        after = self._replace(
            drawn=self.drawn + count,
            chance=self.chance + share * (fresh.chance.mean() - self.chance),
            level=self.level + share * ((proposal.screen.level if proposal.screen else 0.0) - self.level),
        )
        if self.sampled is not None:
            return after._replace(proposed=np.concatenate([self.proposed, log_weights]))
        run.draws.append(Draws(points.positions, points.potential, log_weights))
        return after

    def _judge_draws(self, run: Run) -> str:
        log_weights = log_weights_of(run.draws)
        weights = from_logs(log_weights)
        run.ess = float(effective_size(weights))
        enough = max(run.min_ess, self.least_ess)
        lenience = _LENIENCE**self.attempt
        # With more than half of the draws in hand, finishing costs less than beginning again.
        if run.ess < min(_POOR_EFFICIENCY / lenience * len(weights), enough / 2):
            return "poor"
        if run.ess < enough:
            return ""
        shortfall = run.min_ess / worst_ess(run)
        heavy = is_heavy_tailed(weights)
        if shortfall <= 1 and not heavy:
            log_integral, error = log_mean(log_weights)
            # The draws of one round share their candidates' luck.
            candidates = self.proposal.screen.candidates if self.proposal.screen else 1
            shared = max(self.chance - 1 / candidates, 0) / len(weights)
            run.note(log_integral=(log_integral, math.sqrt(error**2 + shared)))
            return "converged"
        # A few heavy weights in a tail make it worth far fewer draws than the bulk.
        lacking = (shortfall - 1) * run.ess / enough
        return "poor" if lacking > _MOST_LACKING * lenience or (heavy and run.ess > 1.5 * enough) else ""

    def _judge_bridge(self, run: Run, sampled: Float[np.ndarray, "draw chain"]) -> str:
        log_integral, own_error, chain_error = bridge(self.proposed, sampled, min(sampled.size, run.ess))
        error = math.hypot(own_error, chain_error)
        run.note(log_integral=(log_integral, error))
        rough = error > max(_FINEST_ERROR, _ERROR / math.sqrt(run.min_ess))
        affordable = self.drawn < _SHARE_OF_RUNS * (run.evaluate.evaluations - self.drawn)
        return "" if rough and affordable else "bridged"


def worst_ess(run: Run) -> float:
    """Bulk or tail, of the resampled draws. R-hat would only compare slices of one sample."""
    ensembles = [run.kept(points) for points in resampled(run.draws, run.record.offset)]
    return stopping.judge(run.quantities(ensembles), run.min_ess).ess


def shortcoming(run: Run) -> str:
    """What weighted draws still lack, if anything."""
    weights = from_logs(log_weights_of(run.draws))
    if effective_size(weights) < LEAST_ESS:
        return f"with an ESS of {effective_size(weights):.0f}, where it takes {LEAST_ESS} to see a heavy tail"
    if is_heavy_tailed(weights):
        return f"with too heavy a tail of the importance weights (Pareto k is {pareto_k(weights):.2f})"
    ess = worst_ess(run)
    return "" if ess >= run.min_ess else f"with the worst ESS at {ess:.0f} of {run.min_ess:.0f}"


def _log_weights(points: Points, log_density: Float[np.ndarray, " M"]) -> Float[np.ndarray, " M"]:
    """`log_density` lacks the Gaussian's constant."""
    constant = points.positions.shape[1] / 2 * math.log(2 * math.pi)
    log_weights = constant - points.potential - log_density
    return np.where(np.isnan(log_weights), -np.inf, log_weights)
