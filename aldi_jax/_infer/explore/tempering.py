"""The stage that goes from the prior to the posterior, by proposals that are refitted to all recent runs.

It is adaptive importance sampling (Cappé and others, arXiv:0710.4242) along a tempered and capped likelihood.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from ..._algebra import halton
from ..._algebra.threads import one_blas_thread
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit import clusters
from ..._fit.approximation import Approximation
from ..._fit.maps import Affine, Chain
from ..._fit.mixture import GAUSSIAN, Mixture, log_volume, squares
from ..._fit.proposal import Aim, Proposal
from ..._fit.weights import effective_size, from_logs, resample
from ..emulate.annealing import Believe
from ..emulate.archive import Archive
from ..run import Run
from . import challenge, leads, local, peaks, proposing
from .leads import Leads
from .pool import Pool
from .starts import NoStart

# Effective points for a fit: these, and one for each entry of a covariance; or so many for each unknown of
# each mode.
_LEAST_POINTS = 300
_POINTS_AN_UNKNOWN = 8
# A network costs seconds, so it is trained only once the mixture alone wastes most of its runs.
_POOR_EFFICIENCY = 0.3
_FEWEST_LEVELS = 3
_MOST_WAITS = 10
# A search for any positive density gives up after this many runs, or after this many that all failed.
_MOST_BLIND_RUNS = 20_000
_MOST_FAILED_RUNS = 250
# Each level goes about one unit of log volume into the prior's tail. Beyond this share of it, that is a
# crawl.
_REMOTE = 1e-7


class Tempering(NamedTuple):
    """Each level draws from `main` and `near`, runs the model, and refits.

    It ends as "ready", when its `proposal` is fit for importance sampling; or as "remote", if the likelihood
    keeps rising far out in the prior's tail. With a `survey` it pauses as "surveyed" after the prior's draws,
    if the posterior is far from those.
    """

    points: Points
    prior: Affine  # the pool and the proposals are white under it
    pool: Pool
    main: Proposal
    near: Proposal
    drawn: Float[np.ndarray, "M D"]
    num_near: int  # they come first
    log_likelihood: Float[np.ndarray, " L"]  # of those that have run
    stops_if_remote: bool
    leads: Leads | None  # until they have been followed up
    followed: Mixture | None = None  # the Gaussians of the modes that they led to
    aim: Aim = Aim(0.0, math.inf)
    candidates: int = proposing.FIRST_CANDIDATES
    num_modes: int = 1
    level: int = 0
    waits: int = 0  # levels at which the pool covered the posterior
    attempt: int = 0  # at importance sampling
    efficiency: float = 1.0  # of the last attempt
    survey: Archive | None = None  # the outputs at the prior's draws
    log_integral: float = math.nan  # where an emulator knows it, and the pool does not
    outcome: str = ""

    @classmethod
    def begin(
        cls,
        rng: np.random.Generator,
        run: Run,
        prior: Affine,
        known: Float[np.ndarray, "H D"],
        may_leave: bool,
    ) -> "Tempering":
        """The first local proposals look around `known`, such as the start or a search's modes."""
        dimension = len(prior.root)
        white = Mixture.of(np.zeros((1, dimension)), np.eye(dimension)[None], [1.0])
        main = Proposal(white, GAUSSIAN)
        near = local.around(rng, white, prior.whiten(known)) if len(known) else main
        points = run.record.points or Points(prior.centre, np.full(1, np.inf))
        nothing = np.empty((0, dimension))
        first = Leads(known, Points(nothing, np.empty(0)))
        state = cls(
            points, prior, Pool.empty(dimension), main, near, nothing, 0, np.empty(0), may_leave, first
        )
        count = max(run.settings.prior_draws, challenge.thorough_count(run), 3 * state.wanted)
        state = state._drawn(rng, run.evaluate, count, int(local.SHARE * 3 * state.wanted))
        even = halton.normal(rng, len(state.drawn) - state.num_near, dimension)
        return state._replace(drawn=np.vstack([state.drawn[: state.num_near], even]))

    @classmethod
    def near_posterior(cls, points: Points, prior: Affine, fit: Mixture) -> "Tempering":
        """With no level drawn yet, for a `fit` that another stage has put in place and looked around."""
        dimension = len(prior.root)
        white = Mixture.of(prior.whiten(fit.means), fit.roots @ prior.inverse_root, fit.weights)
        main = Proposal(white, 3 + dimension / 2)
        nothing = np.empty((0, dimension))
        state = cls(points, prior, Pool.empty(dimension), main, main, nothing, 0, np.empty(0), False, None)
        return state._replace(level=_FEWEST_LEVELS)

    def first_level(self, rng: np.random.Generator, evaluate: Evaluator) -> "Tempering":
        return self._drawn(rng, evaluate, 2 * self.wanted, 0)

    @property
    def wanted(self) -> int:
        dimension = self.drawn.shape[1]
        least = max(_LEAST_POINTS + dimension**2, _POINTS_AN_UNKNOWN * (dimension + 2) * self.num_modes)
        # Slow progress calls for better fits, and fewer of them.
        return int(least * 1.4 ** min(self.attempt, 6) * max(1, self.level / 100))

    @property
    def proposal(self) -> Proposal:
        """For importance sampling. A light mode has too few points for `main` to fit it well."""
        if self.followed is None:
            return self.main
        return self.main._replace(mixture=clusters.join([self.main.mixture, self.followed], [0.9, 0.1]))

    @property
    def fit(self) -> Approximation | None:
        if not self.waits:
            return None
        return Approximation(self.main.mixture, Chain((self.prior,)), self.main.degrees_of_freedom)

    @property
    def gaussians(self) -> Mixture:
        """The fitted mixture, in the model's coordinates."""
        mixture = self.main.mixture
        return Mixture.of(
            self.prior.forward(mixture.means)[0], mixture.roots @ self.prior.root, mixture.weights
        )

    def step(self, rng: np.random.Generator, run: Run) -> "Tempering":
        evaluate = run.evaluate
        done = len(self.log_likelihood)
        if not len(self.drawn):
            return self._follow_leads(rng, run)
        if done == len(self.drawn):
            if self.survey is not None:
                remote = (
                    effective_size(from_logs(self.log_likelihood[self.num_near :])) < run.settings.remote_ess
                )
                return self._replace(outcome="surveyed") if remote else self._replace(survey=None)
            with one_blas_thread(self.drawn.shape[1]):
                return self._next_level(rng, evaluate)
        # Part of a level is of no use, so its runs are better spent on a rough answer.
        evaluate.require(len(self.drawn) - done)
        # With no batch size, short first rounds find a model that never works.
        working = evaluate.failures < evaluate.evaluations and (done or self.level)
        width = evaluate.widest if evaluate.batch_size is None and working else evaluate.round_width
        white = self.drawn[done : done + width]
        survey = self.survey
        if survey is None:
            points = evaluate(self.prior.forward(white)[0])
        else:
            points, outputs, _ = evaluate.with_outputs(self.prior.forward(white)[0])
            survey = survey.added(evaluate.model, white, outputs, squares(white) / 2 - points.potential)
        if evaluate.failures == evaluate.evaluations >= _MOST_FAILED_RUNS:
            raise NoStart
        log_likelihood = np.concatenate([self.log_likelihood, squares(white) / 2 - points.potential])
        state = self._replace(log_likelihood=log_likelihood, survey=survey)
        if self.level:
            return state
        best = np.argsort(-log_likelihood)[:32]
        seen = self._particles(self.drawn[: len(log_likelihood)], log_likelihood)
        assert self.leads is not None
        return state._replace(points=seen.take(best), leads=self.leads._replace(from_prior=seen))

    def resumed(self, best: Float[np.ndarray, "H D"], listed: Mixture | None) -> "Tempering":
        """After a survey that led to no proposal. The `best` runs since, and any modes, become leads."""
        leads = self.leads and self.leads.added(self.prior.forward(best)[0])._replace(listed=listed)
        return self._replace(survey=None, leads=leads, outcome="")

    def guided(self, rng: np.random.Generator, mixture: Mixture, believe: Believe) -> "Tempering":
        """After a survey, straight to the posterior, by levels that are rehearsed on an emulator.

        Of the prior's draws, only those that fit far better than it allows are still leads.
        """
        assert self.leads is not None
        surprising = believe(self.drawn).are_surprising(self.log_likelihood, self.log_likelihood.max())
        main, rehearsed = proposing.rehearsed(rng, mixture, lambda white: believe(white).hedged())
        rows = resample(rehearsed.weights(rehearsed.posterior), 32, rng.random())
        return self._replace(
            points=self._particles(rehearsed.positions[rows], rehearsed.log_likelihood[rows]),
            pool=self._pooled(),
            main=main,
            leads=self.leads._replace(from_prior=self.leads.from_prior.take(surprising)),
            drawn=self.drawn[:0],
            log_likelihood=np.empty(0),
            aim=rehearsed.posterior,
            level=_FEWEST_LEVELS,
            waits=1,
            survey=None,
            log_integral=rehearsed.log_integral,
            outcome="",
        )

    def given_back(self, draws: Points, proposal: Proposal, efficiency: float) -> "Tempering":
        """With the draws of an attempt at importance sampling, which join the pool for a better proposal."""
        white = self.prior.whiten(draws.positions)
        return self._replace(
            main=proposal,
            drawn=white,
            num_near=0,
            log_likelihood=squares(white) / 2 - draws.potential,
            attempt=self.attempt + 1,
            efficiency=efficiency,
            outcome="",
        )

    def with_components(self, rng: np.random.Generator, evaluate: Evaluator, new: Mixture) -> "Tempering":
        """With a level of draws from Gaussians on mass that was missed, and a component for each."""
        return self._with_white(rng, evaluate, self._whitened(new))

    def _with_white(self, rng: np.random.Generator, evaluate: Evaluator, white: Mixture) -> "Tempering":
        main = self.main._replace(mixture=clusters.join([self.main.mixture, white], [0.8, 0.2]), screen=None)
        near = Proposal(white, main.degrees_of_freedom)
        count = _POINTS_AN_UNKNOWN * (len(self.prior.root) + 2) * white.size
        state = self._replace(main=main, near=near, waits=1, outcome="")
        return state._drawn(rng, evaluate, count + max(count, self.wanted), count)

    def _follow_leads(self, rng: np.random.Generator, run: Run) -> "Tempering":
        assert self.fit is not None and self.leads is not None
        seen = self._particles(self.pool.positions, self.pool.log_likelihood)
        found = self.leads.follow(rng, run, self.gaussians, leads.uncovered(self.fit, self.points, seen))
        after = self._replace(leads=None, outcome="ready")
        parts = [] if self.leads.listed is None else [self.leads.listed]
        log_shares = np.concatenate([np.empty(0), *(np.log(part.weights) for part in parts)])
        if found is not None:
            log_integral = self.pool.log_integral if math.isnan(self.log_integral) else self.log_integral
            log_prior_volume = log_volume(self.prior.root[None])
            log_shares = np.concatenate([log_shares, found.log_mass - log_prior_volume - log_integral])
            parts.append(self._whitened(found.kept))
        matters = log_shares > math.log(run.settings.least_mass)
        if not matters.any():
            return after
        followed = clusters.join(parts, [1.0] * len(parts)).take(matters)
        followed = followed._replace(weights=np.full(followed.size, 1 / followed.size))
        after = after._replace(followed=followed)
        # Drawing sets the level of the screen, which can hold back a mode that the mixture has.
        proposal = self.main.draw(rng, self.wanted)[0]
        missed = leads.are_missed(rng, followed, log_shares[matters], proposal)
        return after._with_white(rng, run.evaluate, followed.take(missed)) if missed.any() else after

    def _whitened(self, gaussians: Mixture) -> Mixture:
        means = self.prior.whiten(gaussians.means)
        return Mixture.of(means, gaussians.roots @ self.prior.inverse_root, np.ones(gaussians.size))

    def _particles(self, white: Float[np.ndarray, "N D"], log_likelihood: Float[np.ndarray, " N"]) -> Points:
        return Points(self.prior.forward(white)[0], squares(white) / 2 - log_likelihood)

    def _pooled(self) -> Pool:
        """With this level's runs."""
        pool = self.pool
        for proposal, rows in ((self.near, slice(self.num_near)), (self.main, slice(self.num_near, None))):
            if len(self.drawn[rows]):
                pool = pool.added(proposal, self.drawn[rows], self.log_likelihood[rows])
        return pool

    def _next_level(self, rng: np.random.Generator, evaluate: Evaluator) -> "Tempering":
        dimension = self.drawn.shape[1]
        summit = self.pool.log_likelihood.max(initial=-np.inf)
        pool = self._pooled()
        if not np.isfinite(pool.log_likelihood).any():
            if evaluate.evaluations >= _MOST_BLIND_RUNS:
                raise NoStart
            return self._replace(pool=pool)._drawn(rng, evaluate, len(pool.positions), self.num_near)

        last = self.main
        covered = pool.covers_posterior(self.wanted)
        aim = pool.posterior_with_tails() if covered else pool.coldest(self.wanted, self.aim.cap)
        found = peaks.find(rng, pool, last.mixture, aim)
        climbing = found.remote or pool.log_likelihood.max() > summit + 1 + math.sqrt(dimension) / 2
        # After one level at the posterior, a screen knows its tails, and local proposals have been to its
        # centre.
        settled = self.waits and not climbing and self.level + 1 >= _FEWEST_LEVELS
        ready = covered and bool(settled or self.waits >= _MOST_WAITS)
        wasteful = self.level and pool.efficiency(len(pool.proposals) - 1, self.aim) < _POOR_EFFICIENCY
        heaviest = pool.positions[np.argsort(pool.log_weights(aim))[-2:]]
        pool = pool.pruned(pool.weights(aim))
        mixture = (
            last.mixture if found.new is None else clusters.join([last.mixture, found.new], [0.99, 0.01])
        )
        if wasteful or self.attempt or last.screen:
            last = last._replace(mixture=mixture)
            main, num_modes = proposing.screened(rng, last, pool, aim, self.wanted, self.candidates, covered)
        else:
            main, num_modes = proposing.plain(rng, mixture, pool, aim, self.wanted)
        rows = resample(pool.weights(aim), 32, rng.random())
        state = self._replace(
            points=self._particles(pool.positions[rows], pool.log_likelihood[rows]),
            pool=pool,
            main=main,
            drawn=self.drawn[:0],
            log_likelihood=np.empty(0),
            aim=aim,
            num_modes=num_modes,
            level=self.level + 1,
            waits=self.waits + covered,
            leads=self.leads and self.leads.added(self.prior.forward(heaviest)[0]),
        )
        if ready:
            return state._replace(
                outcome="ready" if self.leads is None or evaluate.model.prior is None else ""
            )
        remote = np.median(squares(pool.positions[rows])) > scipy.special.chdtri(dimension, _REMOTE)
        if self.stops_if_remote and remote and climbing and not covered:
            return state._replace(outcome="remote")
        near, num_near = local.plan(rng, pool, main.mixture, aim, found.climbing, state.wanted)
        count = int((1 - local.SHARE) * state.wanted) + num_near
        return state._replace(near=near)._drawn(rng, evaluate, count, num_near)

    def _drawn(self, rng: np.random.Generator, evaluate: Evaluator, count: int, num_near: int) -> "Tempering":
        count = evaluate.filling(count)
        num_near = min(num_near, count // 2)
        main, draws = self.main.draw(rng, count - num_near)
        return self._replace(
            main=main,
            drawn=np.vstack([self.near.draw(rng, num_near)[1].positions, draws.positions]),
            num_near=num_near,
            log_likelihood=np.empty(0),
            candidates=proposing.next_candidates(self.candidates, draws) if main.screen else self.candidates,
        )
