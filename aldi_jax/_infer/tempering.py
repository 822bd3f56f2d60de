"""The global start: from the prior to the posterior, by proposals that are refitted to all recent runs."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra.threads import one_blas_thread
from .._evaluation.oracle import Oracle, Points
from .._fit import clusters
from .._fit.mixture import GAUSSIAN, Mixture, squares
from .._fit.proposal import Aim, Proposal
from .._fit.weights import resample
from . import peaks, proposing, scouts
from .pool import Pool
from .search import NoStart

# Effective points for a fit: these, and one for each entry of a covariance, or so many for each unknown of
# each mode.
_LEAST_POINTS, _POINTS_AN_UNKNOWN = 300, 8
# These set the share of the prior, about one in a thousand, below which a basin can be missed.
_PRIOR_DRAWS = 2000
# A network costs seconds, so it is trained only once the mixture alone wastes most of its runs.
_POOR_EFFICIENCY = 0.3
_FEWEST_STAGES, _MOST_WAITS = 3, 10
# A search for any positive density gives up after this many runs, or after this many that all failed.
_MOST_BLIND_RUNS, _MOST_FAILED_RUNS = 20_000, 250


class Tempering(NamedTuple):
    """Each stage draws from `main` and `scouts`, runs the model a round at a time, and then refits."""

    points: Points  # the latest particles, only for a result that is cut short
    prior: Mixture  # the pool and the proposals are white under it
    pool: Pool
    main: Proposal
    scouts: Proposal
    drawn: Float[np.ndarray, "M D"]
    num_scouts: int  # they come first
    log_likelihood: Float[np.ndarray, " L"]  # of those that have run
    aim: Aim = Aim(0.0, math.inf)
    candidates: int = proposing.FIRST_CANDIDATES
    num_modes: int = 1
    stage: int = 0
    waits: int = 0
    attempt: int = 0  # at importance sampling
    efficiency: float = 1.0  # of the last attempt
    ready: bool = False  # `main` is fit for it

    @property
    def wanted(self) -> int:
        dimension = self.drawn.shape[1]
        least = max(_LEAST_POINTS + dimension**2, _POINTS_AN_UNKNOWN * (dimension + 2) * self.num_modes)
        # Slow progress calls for better fits, and fewer of them.
        return int(least * 1.4 ** min(self.attempt, 6) * max(1, self.stage / 100))


def round_width(oracle: Oracle) -> int:
    """The runs of one step: whole rounds, and enough to outweigh the cost of a step."""
    return 128 if oracle.batch_size is None else whole_rounds(64, oracle.batch_size)


def begin(
    rng: np.random.Generator, oracle: Oracle, prior: Mixture, hints: Float[np.ndarray, "H D"]
) -> Tempering:
    """The first scouts look around `hints`, such as the user's start or the modes of a search."""
    dimension = prior.means.shape[1]
    white = Mixture.of(np.zeros((1, dimension)), np.eye(dimension)[None], [1.0])
    main = Proposal(white, GAUSSIAN)
    near = scouts.around(rng, white, prior.whiten(hints, np.zeros(len(hints), int))) if len(hints) else main
    points = Points(prior.means, np.full(1, np.inf), np.empty((1, 0)))
    state = Tempering(
        points, prior, Pool.empty(dimension), main, near, np.empty((0, dimension)), 0, np.empty(0)
    )
    return _drawn(
        rng, oracle, state, max(_PRIOR_DRAWS, 3 * state.wanted), int(scouts.SHARE * 3 * state.wanted)
    )


def evaluate(
    oracle: Oracle, prior: Mixture, white: Float[np.ndarray, "M D"], near: float | None = None
) -> tuple[Points, Float[np.ndarray, " M"]]:
    """The points, and their log-likelihoods up to a constant. A fill value stands out against `near`."""
    points = oracle(
        prior.colour(white, np.zeros(len(white), int)), None if near is None else np.full(len(white), near)
    )
    return points, squares(white) / 2 - points.potential


def advance(rng: np.random.Generator, oracle: Oracle, state: Tempering) -> Tempering:
    done = len(state.log_likelihood)
    if done == len(state.drawn):
        with one_blas_thread(state.drawn.shape[1]):
            return _next_stage(rng, oracle, state)
    # With no batch size, short first rounds find a model that never works.
    working = oracle.failures < oracle.evaluations and (done or state.stage)
    width = len(state.drawn) if oracle.batch_size is None and working else round_width(oracle)
    points, log_likelihood = evaluate(oracle, state.prior, state.drawn[done : done + width])
    if oracle.failures == oracle.evaluations >= _MOST_FAILED_RUNS:
        raise NoStart
    state = state._replace(log_likelihood=np.concatenate([state.log_likelihood, log_likelihood]))
    return state if state.stage else state._replace(points=points)


def particles(
    prior: Mixture, white: Float[np.ndarray, "N D"], log_likelihood: Float[np.ndarray, " N"]
) -> Points:
    positions = prior.colour(white, np.zeros(len(white), int))
    return Points(positions, squares(white) / 2 - log_likelihood, np.empty((len(white), 0)))


def _next_stage(rng: np.random.Generator, oracle: Oracle, state: Tempering) -> Tempering:
    pool, dimension = state.pool, state.drawn.shape[1]
    summit = pool.log_likelihood.max(initial=-np.inf)
    for proposal, rows in (
        (state.scouts, slice(state.num_scouts)),
        (state.main, slice(state.num_scouts, None)),
    ):
        if len(state.drawn[rows]):
            pool = pool.added(proposal, state.drawn[rows], state.log_likelihood[rows])
    if not np.isfinite(pool.log_likelihood).any():
        if oracle.evaluations >= _MOST_BLIND_RUNS:
            raise NoStart
        return _drawn(rng, oracle, state._replace(pool=pool), len(pool.positions), state.num_scouts)

    covered = pool.covers_posterior(state.wanted)
    aim = pool.posterior_with_tails() if covered else pool.coldest(state.wanted, state.aim.cap)
    local = peaks.find(rng, pool, state.main.mixture, aim)
    climbing = local.remote or pool.log_likelihood.max() > summit + 1 + math.sqrt(dimension) / 2
    # After one stage at the posterior, a screen knows its tails, and scouts have been to its centre.
    settled = state.waits and not climbing and state.stage + 1 >= _FEWEST_STAGES
    ready = covered and bool(settled or state.waits >= _MOST_WAITS)
    wasteful = state.stage and pool.efficiency(len(pool.proposals) - 1, state.aim) < _POOR_EFFICIENCY
    pool, last = pool.pruned(pool.weights(aim)), state.main
    if local.new is not None:
        last = last._replace(mixture=clusters.join([last.mixture, local.new], [0.99, 0.01]))
    if wasteful or state.attempt or last.screen:
        main, num_modes = proposing.screened(rng, last, pool, aim, state.wanted, state.candidates, covered)
    else:
        main, num_modes = proposing.plain(rng, last.mixture, pool, aim, state.wanted)
    rows = resample(pool.weights(aim), 32, rng.random())
    state = state._replace(
        points=particles(state.prior, pool.positions[rows], pool.log_likelihood[rows]),
        pool=pool,
        main=proposing.cheaper(rng, main, pool, state.wanted) if ready else main,
        aim=aim,
        num_modes=num_modes,
        stage=state.stage + 1,
        waits=state.waits + covered,
        ready=ready,
    )
    if ready:
        return state
    searching, num_scouts = scouts.plan(rng, pool, main.mixture, aim, local.climbing, state.wanted)
    count = int((1 - scouts.SHARE) * state.wanted) + num_scouts
    return _drawn(rng, oracle, state._replace(scouts=searching), count, num_scouts)


def _drawn(
    rng: np.random.Generator, oracle: Oracle, state: Tempering, count: int, num_scouts: int
) -> Tempering:
    count = whole_rounds(count, oracle.batch_size or 1)
    num_scouts = min(num_scouts, count // 2)
    main, draws = state.main.draw(rng, count - num_scouts)
    return state._replace(
        main=main,
        drawn=np.vstack([state.scouts.draw(rng, num_scouts)[1].positions, draws.positions]),
        num_scouts=num_scouts,
        log_likelihood=np.empty(0),
        candidates=proposing.next_candidates(state.candidates, draws) if main.screen else state.candidates,
    )


def whole_rounds(count: int, batch_size: int) -> int:
    """The nearest number of whole rounds."""
    return max(1, round(count / batch_size)) * batch_size
