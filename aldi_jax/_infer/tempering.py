"""The global start: from the prior to the posterior, by proposals that are refitted to all recent runs."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra.threads import one_blas_thread
from .._evaluation.oracle import Oracle, Points
from .._fit import clusters, surrogate
from .._fit.clusters import Cloud
from .._fit.mixture import GAUSSIAN, Mixture, squares
from .._fit.proposal import Aim, Proposal, Screen
from .._fit.weights import from_logs, resample, thinned
from .pool import Pool
from .search import NoStart

# Effective points for a fit: these, and one for each entry of a covariance, or so many for each unknown of
# each mode. They set the share of the prior, about one in a thousand, below which a basin can be missed.
_LEAST_POINTS, _POINTS_AN_UNKNOWN = 300, 8
_MOST_FITTED = 3000
# A network costs seconds, so it is trained only once the mixture alone wastes most of its runs.
_POOR_EFFICIENCY = 0.3
# Candidates for each model run. They grow in number until few of those that pass were sure to.
_FEWEST_CANDIDATES, _MOST_CANDIDATES, _USUAL_CHANCE = 8, 200, 0.25
# A screen can only take away. So the last ones get broad candidates, and so many times the fitting.
_BROAD, _FINAL_CANDIDATES, _FINAL_EFFORT = 0.4, 64, 3
# The screen aims a little wider than the target, since too narrow is the costlier error.
_CAUTION = 0.9
# Scouts take this share of the runs, around the best and the heaviest points, at these shares of the local
# width. They climb to a peak that is too narrow for the fit to have seen.
_SCOUTS, _SCOUTED_WIDTHS = 0.1, (0.5, 0.15, 0.04)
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
    aim: Aim = Aim(0.0, 0.0)
    candidates: int = 4 * _FEWEST_CANDIDATES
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
    scouts = _scouts(rng, white, prior.whiten(hints, np.zeros(len(hints), int))) if len(hints) else main
    points = Points(prior.means, np.full(1, np.inf), np.empty((1, 0)))
    state = Tempering(
        points, prior, Pool.empty(dimension), main, scouts, np.empty((0, dimension)), 0, np.empty(0)
    )
    return _drawn(rng, oracle, state, 3 * state.wanted)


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
    # With no batch size, a short first round finds a model that never works.
    width = len(state.drawn) if oracle.batch_size is None and (done or state.stage) else round_width(oracle)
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
        return _drawn(rng, oracle, state._replace(pool=pool), len(pool.positions))

    covered = pool.covers_posterior(state.wanted)
    climbing = pool.log_likelihood.max() > summit + 1 + math.sqrt(dimension) / 2
    settled = state.waits and not climbing and state.stage + 1 >= _FEWEST_STAGES
    ready = covered and bool(settled or state.waits >= _MOST_WAITS)
    aim = pool.posterior_with_tails() if covered else pool.coldest(state.wanted)
    wasteful = state.stage and pool.efficiency(len(pool.proposals) - 1, state.aim) < _POOR_EFFICIENCY
    pool = pool.pruned(pool.weights(aim))
    weights = pool.weights(aim)
    screened = bool(wasteful or state.attempt or state.main.screen)
    main, num_modes = _refit(rng, state, pool, aim, screened, covered)
    heaviest = np.argsort(pool.log_weights(Aim(aim.power, pool.posterior.cap)))[-2:]
    rows = resample(weights, 32, rng.random())
    state = state._replace(
        points=particles(state.prior, pool.positions[rows], pool.log_likelihood[rows]),
        pool=pool,
        main=main,
        scouts=_scouts(rng, main.mixture, pool.positions[[pool.log_likelihood.argmax(), *heaviest]]),
        aim=aim,
        num_modes=num_modes,
        stage=state.stage + 1,
        waits=state.waits + covered,
        ready=ready,
    )
    return state if ready else _drawn(rng, oracle, state, state.wanted)


def _refit(
    rng: np.random.Generator, state: Tempering, pool: Pool, aim: Aim, screened: bool, final: bool
) -> tuple[Proposal, int]:
    """The next proposal, and about how many modes it has."""
    dimension, last, weights = state.drawn.shape[1], state.main.screen, pool.weights(aim)
    freedom, most = 3 + dimension / 2, max(_MOST_FITTED, 4 * state.wanted)

    def cloud_of(positions: Float[np.ndarray, "M D"], weights: Float[np.ndarray, " M"]) -> Cloud:
        rows, weights = thinned(rng, weights, most)
        return Cloud(positions[rows], weights)

    mixture, cloud, screen = state.main.mixture, cloud_of(pool.positions, weights), None
    if screened:
        effort, scale = _FINAL_EFFORT if final else 1, (dimension / 2 + 2) / aim.power
        known = Cloud(pool.positions, weights), pool.log_likelihood
        guess = surrogate.train(rng, last and last.surrogate, *known, scale, effort)
        candidates = max(_FINAL_CANDIDATES * final, state.candidates)
        screen = Screen(guess, aim._replace(power=_CAUTION * aim.power), candidates)
        mixture = clusters.refit(rng, mixture, cloud, 0) if last is None else mixture
        for _ in range(1 + final):
            # Guessed weights cost no run, so they can support a far finer mixture than the true ones alone.
            plain = Proposal(mixture, freedom, broad=_BROAD * final)
            guessed = plain.draw(rng, state.wanted * max(10, candidates // 2))[1]
            virtual = from_logs(screen.log_target(guessed.positions) - guessed.log_density, 30)
            both = np.concatenate([weights / weights.sum(), 2 * virtual / virtual.sum()])
            cloud = cloud_of(np.vstack([pool.positions, guessed.positions]), both)
            mixture = clusters.refit(rng, mixture, cloud)
    else:
        mixture = clusters.refit(rng, mixture, cloud)
    return Proposal(mixture, freedom, screen, _BROAD * (final and screened)), clusters.count_islands(mixture, cloud)


def _scouts(rng: np.random.Generator, mixture: Mixture, centres: Float[np.ndarray, "H D"]) -> Proposal:
    roots = mixture.roots[mixture.draw_labels(rng, centres)]
    means, roots = (
        np.tile(centres, (len(_SCOUTED_WIDTHS), 1)),
        np.vstack([width * roots for width in _SCOUTED_WIDTHS]),
    )
    return Proposal(Mixture.of(means, roots, np.ones(len(means))), 4.0)


def _drawn(rng: np.random.Generator, oracle: Oracle, state: Tempering, count: int) -> Tempering:
    count = whole_rounds(count, oracle.batch_size or 1)
    num_scouts = int(_SCOUTS * count)
    main, draws = state.main.draw(rng, count - num_scouts)
    candidates = state.candidates
    if main.screen is not None:
        candidates = np.clip(
            candidates * draws.chance.mean() / _USUAL_CHANCE, _FEWEST_CANDIDATES, _MOST_CANDIDATES
        )
    drawn = np.vstack([state.scouts.draw(rng, num_scouts)[1].positions, draws.positions])
    return state._replace(
        main=main, drawn=drawn, num_scouts=num_scouts, log_likelihood=np.empty(0), candidates=int(candidates)
    )


def whole_rounds(count: int, batch_size: int) -> int:
    """The nearest number of whole rounds."""
    return max(1, round(count / batch_size)) * batch_size
