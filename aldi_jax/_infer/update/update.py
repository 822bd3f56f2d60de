"""The stage that turns an earlier posterior into a proposal for the new one."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit import clusters
from ..._fit.approximation import Approximation, Components
from ..._fit.low_rank import LowRank
from ..._fit.mixture import Mixture
from ..._fit.proposal import Proposal
from ..._fit.weights import from_logs, log_mean, resample
from ..adapt import defensive
from ..emulate.archive import Archive
from ..run import Run
from . import correction, earlier, emulated, look, thin
from .correction import proposal_of

_MOST_ROUNDS = 6
# A refit flatters itself on the runs that it was fitted to, so it must promise to save this many rounds.
_SAVED_ROUNDS = 2.0
_WIDE_RUNS = 48
_MISSED_WEIGHT = 0.03
_PARTICLES = 32
_FEWEST_DRAWS = 8


class Update(NamedTuple):
    """It corrects a fit to the earlier draws, tries it on fresh ones, and looks for mass elsewhere.

    It ends as "close", if its `proposal` is fit for importance sampling; as "loose", if that is only in the
    right place; or as "far", if the earlier posterior is no guide to the new one. It pauses as "unexplored"
    where the earlier exploration does not hold for this target, so that a short look will not do.
    """

    points: Points
    body: Components
    proposal: Proposal  # of the body, and perhaps of components for its tails
    pool: Points  # the runs that shape the fit
    archive: Archive | None  # their outputs, where an emulator corrects the fit
    fresh: Points | None = None  # the latest round, which has not shaped the proposal
    rounds: int = 0
    settled: bool = False
    leads: Float[np.ndarray, "H D"] | None = None  # where it has found other mass
    full_look: bool = False
    outcome: str = ""

    @classmethod
    def begin(cls, rng: np.random.Generator, run: Run) -> "Update":
        """With runs at some of the earlier draws."""
        evaluate = run.evaluate
        draws = earlier.draws_of(run)
        archive = None
        if not evaluate.gradient_free and evaluate.model.dimension > run.settings.tempered_unknowns:
            body, tried = thin.begin(rng, evaluate, draws, run.settings.most_modes)
            if body.size > 1 or not correction.widens(draws, run.settings.dense_unknowns):
                return cls._at(rng, run, tried, body, None)
        body = correction.mixture_of(rng, draws)
        body = body if evaluate.gradient_free else correction.sliced(rng, body, draws)
        if evaluate.gradient_free and evaluate.model.output is not None:
            archive = Archive.empty(evaluate.model)
            design = emulated.design(rng, draws)
        else:
            design = correction.design(rng, evaluate, body, draws)
        design = np.vstack([design, look.witnesses(run, proposal_of(body))])
        tried, archive = _evaluated(evaluate, design, archive)
        return cls._at(rng, run, tried, body, archive)

    @classmethod
    def _at(
        cls, rng: np.random.Generator, run: Run, tried: Points, body: Components, archive: Archive | None
    ) -> "Update":
        pool = tried.finite()
        state = cls(tried.take(slice(_PARTICLES)), body, proposal_of(body), pool, archive)
        if pool.size < max(tried.size / 4, _FEWEST_DRAWS):
            return state._replace(outcome="far")
        return state._replace(points=pool.take(rng.permutation(pool.size)[:_PARTICLES]))._refitted(rng, run)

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
        fresh, archive = _evaluated(evaluate, draws.positions, self.archive)
        if np.isinf(fresh.potential).all():
            return self._replace(outcome="far")
        weights = from_logs(-fresh.potential - draws.log_density, math.isqrt(fresh.size))
        after = self._replace(
            points=fresh.take(resample(weights, _PARTICLES, rng.random())),
            pool=concatenate([self.pool, fresh.finite()]),
            fresh=fresh.values(),
            rounds=self.rounds + 1,
            archive=archive,
        )
        cost = _cost(fresh, self.proposal, self.proposal)
        # No proposal costs less than one run a draw, so a good one need not be refitted to know.
        if after.rounds >= _MOST_ROUNDS or (cost - 1) * run.min_ess <= _SAVED_ROUNDS * fresh.size:
            return after._replace(settled=True)
        refitted = after._refitted(rng, run)
        saving = cost - _cost(fresh, self.proposal, refitted.proposal)
        return refitted if saving * run.min_ess > _SAVED_ROUNDS * fresh.size else after._replace(settled=True)

    def with_full_look(self) -> "Update":
        return self._replace(full_look=True, outcome="")

    def given_back(self, rng: np.random.Generator, run: Run, heaviest: Float[np.ndarray, "M D"]) -> "Update":
        """With the first few of these draws in the pool. They run again, for their gradients or outputs."""
        points, archive = _evaluated(run.evaluate, heaviest[:_PARTICLES], self.archive)
        pool = concatenate([self.pool, points.finite()])
        return self._replace(pool=pool, archive=archive, settled=False, outcome="")._refitted(rng, run)

    def _refitted(self, rng: np.random.Generator, run: Run) -> "Update":
        if isinstance(self.body, LowRank):
            body = thin.corrected(run.evaluate, self.body, self.pool)
            return self._replace(body=body, proposal=thin.with_tails(body, self.pool))
        if self.archive is not None:
            proposal = emulated.proposal(rng, run, self.body, self.pool, self.archive)
            return self._replace(body=proposal.mixture, proposal=proposal)
        body = correction.corrected(rng, self.body, self.pool)
        return self._replace(body=body, proposal=correction.with_tails(rng, proposal_of(body), self.pool))

    def _conclude(self, rng: np.random.Generator, run: Run) -> "Update":
        fresh = self.fresh
        assert fresh is not None
        proposal = self.proposal
        efficient = _cost(fresh, proposal, proposal) * run.settings.update_efficiency < 1
        if not (self.full_look or earlier.still_holds(run, self.points)):
            # A full look is most of a cold start, so only a good fit can save anything.
            return self._replace(outcome="unexplored" if efficient else "far")
        log_integral = log_mean(-fresh.potential - proposal.log_density(fresh.positions))[0]
        witnesses = run.evaluate.with_residuals(look.witnesses(run, proposal)).finite()
        found = look.around(rng, run, proposal, log_integral, witnesses, self.full_look)
        if len(found.leads):
            return self._replace(leads=found.leads, outcome="far")
        mixture = defensive.widened(rng, run, self.fit, self.fit, self.points, _WIDE_RUNS).components
        if found.gaussians is not None and isinstance(mixture, Mixture):
            mixture = clusters.join([mixture, found.gaussians], [1, _MISSED_WEIGHT])
        proposal = proposal._replace(mixture=mixture)
        seen = concatenate([witnesses.values(), self.pool.values()])
        if (uncovered := look.are_uncovered(seen, proposal, log_integral)).any():
            return self._replace(leads=seen.positions[uncovered], outcome="far")
        return self._replace(
            proposal=proposal,
            fresh=fresh if mixture.size == self.fit.size else None,
            outcome="close" if efficient else "loose",
        )


def is_possible(draws: Float[np.ndarray, "M D"]) -> bool:
    """Whether these draws have a spread in every coordinate, as those of one that was `Fixed` have not."""
    if len(np.unique(draws, axis=0)) < _FEWEST_DRAWS:
        return False
    widths = draws.std(axis=0)
    return bool((np.isfinite(widths) & (widths > 1e-12 * np.abs(draws).max(axis=0))).all())


def _evaluated(
    evaluate: Evaluator, positions: Float[np.ndarray, "M D"], archive: Archive | None
) -> tuple[Points, Archive | None]:
    if archive is None:
        return evaluate(positions), None
    return emulated.evaluated(evaluate, positions, archive)


def _cost(fresh: Points, source: Proposal, proposal: Proposal) -> float:
    """The runs that `proposal` would take for an effective draw, judged by the `fresh` draws of `source`."""
    log_weights = -fresh.potential - source.log_density(fresh.positions)
    log_others = -fresh.potential - proposal.log_density(fresh.positions)
    return float(np.exp(log_mean(log_weights + log_others)[0] - 2 * log_mean(log_weights)[0]))


def _widths(draws: Float[np.ndarray, "M D"]) -> Float[np.ndarray, " D"]:
    return np.subtract(*np.quantile(draws, [0.95, 0.05], axis=0))


def _is_far(rng: np.random.Generator, run: Run, fit: Components) -> bool:
    """Whether the fit has left the earlier draws, or is much wider than they are."""
    old = earlier.draws_of(run)
    labels = rng.choice(fit.size, len(old), p=fit.weights)
    new = fit.colour(rng.standard_normal(old.shape), labels)
    if not (_widths(new) < run.settings.update_widening * _widths(old)).all():
        return True
    white = fit.whiten(old, np.full(len(old), fit.weights.argmax()))
    # For a Gaussian, this is the direction that parts the two best.
    along = white @ white.mean(axis=0)
    return bool(along.mean() > run.settings.update_shift * along.std())
