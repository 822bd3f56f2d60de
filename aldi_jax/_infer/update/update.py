"""The stage that turns an earlier posterior into a proposal for the new one."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Points, concatenate
from ..._fit import clusters
from ..._fit.approximation import Approximation, Components
from ..._fit.low_rank import FEWEST_ROWS, LowRank, most_rows
from ..._fit.mixture import Mixture
from ..._fit.proposal import Proposal
from ..._fit.weights import from_logs, log_mean, resample
from ..adapt import defensive
from ..run import Run
from . import correction, look

_MOST_ROUNDS = 6
# A refit flatters itself on the runs that it was fitted to, so it must promise to save this many rounds.
_SAVED_ROUNDS = 2.0
_ROWS_A_DIRECTION = 3
_WIDE_RUNS = 48
_MISSED_WEIGHT = 0.03
_PARTICLES = 32
_FEWEST_DRAWS = 8


class Update(NamedTuple):
    """It corrects a fit to the earlier draws, tries it on fresh ones, and looks for mass elsewhere.

    It ends as "close", if its `proposal` is fit for importance sampling; as "loose", if that is only in the
    right place; or as "far", if the earlier posterior is no guide to the new one.
    """

    points: Points
    body: Components
    proposal: Proposal  # of the body, and perhaps of components for its tails
    pool: Points  # the runs that shape the fit
    fresh: Points | None = None  # the latest round, which has not shaped the proposal
    rounds: int = 0
    settled: bool = False
    leads: Float[np.ndarray, "H D"] | None = None  # where it has found other mass
    outcome: str = ""

    @classmethod
    def begin(cls, rng: np.random.Generator, run: Run, dense: bool) -> "Update":
        """With runs at some of the earlier draws."""
        evaluate = run.evaluate
        draws = run.earlier
        assert draws is not None
        if dense:
            body = correction.mixture_of(rng, draws)
            body = body if evaluate.gradient_free else correction.sliced(rng, body, draws)
            tried = evaluate.with_residuals(correction.design(rng, evaluate, body, draws))
        else:
            body, tried = _low_rank(rng, run, draws)
        pool = tried.finite()
        if pool.size < tried.size / 4:
            return cls(tried.take(slice(_PARTICLES)), body, _proposal(body), pool, outcome="far")
        state = cls(pool.take(rng.permutation(pool.size)[:_PARTICLES]), body, _proposal(body), pool)
        if not dense:
            return state
        return state._replace(pool=concatenate([pool, look.witnesses(run, state.proposal)]))._refitted(
            rng, run
        )

    @property
    def fit(self) -> Approximation:
        return Approximation(self.proposal.mixture, degrees_of_freedom=self.proposal.degrees_of_freedom)

    def step(self, rng: np.random.Generator, run: Run) -> "Update":
        if _is_far(rng, run, self.body):
            return self._replace(outcome="far")
        if self.settled:
            return self._conclude(rng, run)
        evaluate = run.evaluate
        draws = self.proposal.draw(rng, evaluate.round_width)[1]
        near = np.full(len(draws.positions), np.median(self.points.potential))
        fresh = evaluate.with_residuals(draws.positions, near)
        if np.isinf(fresh.potential).all():
            return self._replace(outcome="far")
        weights = from_logs(-fresh.potential - draws.log_density, math.isqrt(fresh.size))
        after = self._replace(
            points=fresh.take(resample(weights, _PARTICLES, rng.random())),
            pool=concatenate([self.pool, fresh.finite()]),
            fresh=fresh.values(),
            rounds=self.rounds + 1,
        )
        refitted = after._refitted(rng, run)
        saving = _cost(fresh, self.proposal, self.proposal) - _cost(fresh, self.proposal, refitted.proposal)
        pays = saving * run.min_ess > _SAVED_ROUNDS * fresh.size
        return refitted if pays and after.rounds < _MOST_ROUNDS else after._replace(settled=True)

    def _refitted(self, rng: np.random.Generator, run: Run) -> "Update":
        if isinstance(self.body, LowRank):
            body = correction.low_rank_of(run.evaluate, self.pool)
            return self._replace(body=body, proposal=_proposal(body))
        body = correction.corrected(rng, run.evaluate, self.body, self.pool)
        return self._replace(body=body, proposal=correction.with_tails(rng, _proposal(body), self.pool))

    def _conclude(self, rng: np.random.Generator, run: Run) -> "Update":
        fresh = self.fresh
        assert fresh is not None
        proposal = self.proposal
        log_integral = log_mean(-fresh.potential - proposal.log_density(fresh.positions))[0]
        witnesses = look.witnesses(run, proposal)
        found = look.around(rng, run, proposal, log_integral, witnesses)
        ended = self._replace(pool=self.pool.values(), leads=found.leads)
        if len(found.leads):
            return ended._replace(outcome="far")
        efficient = _cost(fresh, proposal, proposal) * run.settings.update_efficiency < 1
        mixture = defensive.widened(rng, run, self.fit, self.fit, self.points, _WIDE_RUNS).components
        if found.gaussians is not None and isinstance(mixture, Mixture):
            mixture = clusters.join([mixture, found.gaussians], [1, _MISSED_WEIGHT])
        proposal = proposal._replace(mixture=mixture)
        covered = not look.are_uncovered(witnesses, proposal, log_integral).any()
        return ended._replace(
            proposal=proposal,
            fresh=fresh if mixture.size == self.fit.size else None,
            outcome="close" if efficient and covered else "loose",
        )


def is_possible(draws: Float[np.ndarray, "M D"] | None) -> bool:
    """Whether these draws have a spread in every coordinate, as those of one that was `Fixed` have not."""
    if draws is None or len(np.unique(draws, axis=0)) < _FEWEST_DRAWS:
        return False
    widths = draws.std(axis=0)
    return bool((np.isfinite(widths) & (widths > 1e-12 * np.abs(draws).max(axis=0))).all())


def _proposal(fit: Components) -> Proposal:
    """Heavy tails, at a cost that does not grow with the unknowns."""
    return Proposal(fit, 4.0 + 2 * fit.means.shape[1])


def _low_rank(rng: np.random.Generator, run: Run, draws: Float[np.ndarray, "M D"]) -> tuple[LowRank, Points]:
    """From as many of the draws as its directions call for."""
    evaluate = run.evaluate
    draws = rng.permutation(np.unique(draws, axis=0))[: most_rows(draws.shape[1])]
    pool = evaluate(draws[:FEWEST_ROWS])
    while True:
        fit = correction.low_rank_of(evaluate, pool.finite())
        if pool.size >= min(len(draws), _ROWS_A_DIRECTION * fit.rank):
            return fit, pool
        pool = concatenate([pool, evaluate(draws[pool.size : 2 * pool.size])])


def _cost(fresh: Points, source: Proposal, proposal: Proposal) -> float:
    """The runs that `proposal` would take for an effective draw, judged by the `fresh` draws of `source`."""
    log_weights = -fresh.potential - source.log_density(fresh.positions)
    log_others = -fresh.potential - proposal.log_density(fresh.positions)
    return float(np.exp(log_mean(log_weights + log_others)[0] - 2 * log_mean(log_weights)[0]))


def _widths(draws: Float[np.ndarray, "M D"]) -> Float[np.ndarray, " D"]:
    return np.subtract(*np.quantile(draws, [0.95, 0.05], axis=0))


def _is_far(rng: np.random.Generator, run: Run, fit: Components) -> bool:
    """Whether the fit has left the earlier draws, or is much wider than they are."""
    old = run.earlier
    assert old is not None
    labels = rng.choice(fit.size, len(old), p=fit.weights)
    new = fit.colour(rng.standard_normal(old.shape), labels)
    if not (_widths(new) < run.settings.update_widening * _widths(old)).all():
        return True
    white = fit.whiten(old, np.full(len(old), fit.weights.argmax()))
    # For a Gaussian, this is the direction that parts the two best.
    along = white @ white.mean(axis=0)
    return bool(along.mean() > run.settings.update_shift * along.std())
