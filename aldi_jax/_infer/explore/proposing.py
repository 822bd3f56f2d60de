"""The next proposal of tempering: a mixture, and where that wastes runs, a learned screen in front of it."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._fit import clusters, surrogate
from ..._fit.clusters import Cloud
from ..._fit.mixture import Mixture
from ..._fit.proposal import Aim, Draws, Proposal, Screen
from ..._fit.weights import from_logs, thinned
from .pool import Pool

_MOST_FITTED = 3000
# Candidates for each model run. They grow in number until few of those that pass were sure to.
FIRST_CANDIDATES = 32
_FEWEST_CANDIDATES = 8
_MOST_CANDIDATES = 200
_USUAL_CHANCE = 0.25
# A screen can only take away. So at the posterior it gets many candidates, some of them broad, and several
# networks.
_FINAL_CANDIDATES = 64
_BROAD = 0.4
_FINAL_NETWORKS = 3
# The screen aims a little wider than the target, since too narrow is the costlier error.
_CAUTION = 0.9
# On an emulator, the mixture is refitted to so many more draws for as long as it is thin somewhere.
_REHEARSED = 5000
_REHEARSALS = 8
_MOST_EMPHASIS = 10.0
# An emulator may end a ridge too soon. This share of stretched draws bounds the weights there.
_DEFENSIVE = 0.2


def plain(rng: np.random.Generator, last: Mixture, pool: Pool, aim: Aim, wanted: int) -> tuple[Proposal, int]:
    """A proposal with no screen, and about how many modes it has."""
    cloud = _cloud(rng, pool.positions, pool.weights(aim), wanted)
    mixture = clusters.refit(rng, last, cloud)
    return Proposal(mixture, _degrees_of_freedom(pool)), clusters.count_islands(mixture, cloud)


def screened(
    rng: np.random.Generator, last: Proposal, pool: Pool, aim: Aim, wanted: int, candidates: int, final: bool
) -> tuple[Proposal, int]:
    """Likewise, with a screen. It is `final` at the posterior."""
    weights = pool.weights(aim)
    scale = (pool.positions.shape[1] / 2 + 2) / aim.power
    guess = surrogate.train(
        rng,
        last.screen and last.screen.surrogate,
        Cloud(pool.positions, weights),
        pool.log_likelihood,
        scale,
        _FINAL_NETWORKS if final else 1,
    )
    candidates = max(_FINAL_CANDIDATES * final, candidates)
    screen = Screen(guess, aim._replace(power=_CAUTION * aim.power), candidates)
    cloud = _cloud(rng, pool.positions, weights, wanted)
    mixture = last.mixture if last.screen else clusters.refit(rng, last.mixture, cloud, splits=0)
    proposal = Proposal(mixture, _degrees_of_freedom(pool), broad=_BROAD * final)
    for _ in range(1 + final):
        # Guessed weights cost no run, so they can support a far finer mixture than the true ones alone.
        guessed = proposal.draw(rng, wanted * max(10, candidates // 2))[1]
        virtual = from_logs(screen.log_target(guessed.positions) - guessed.log_density, 30)
        both = np.concatenate([weights / weights.sum(), 2 * virtual / virtual.sum()])
        cloud = _cloud(rng, np.vstack([pool.positions, guessed.positions]), both, wanted)
        proposal = proposal._replace(mixture=clusters.refit(rng, proposal.mixture, cloud))
    return proposal._replace(screen=screen), clusters.count_islands(proposal.mixture, cloud)


def rehearsed(
    rng: np.random.Generator,
    mixture: Mixture,
    log_likelihood: Callable[[Float[np.ndarray, "M D"]], Float[np.ndarray, " M"]],
) -> tuple[Proposal, Pool]:
    """A proposal at the posterior of a log-likelihood that costs no run, and the draws that shaped it."""
    dimension = mixture.means.shape[1]
    pool = Pool.empty(dimension)
    degrees = _degrees_of_freedom(pool)
    for rehearsal in range(_REHEARSALS):
        wider = Proposal(mixture, degrees, broad=_BROAD)
        positions = wider.draw(rng, _REHEARSED)[1].positions
        pool = pool.added(wider, positions, log_likelihood(positions))
        weights = pool.weights(pool.posterior)
        if rehearsal:
            # The variance of the weights is the mean ratio of the densities, so thin places count for more.
            log_ratios = pool.posterior.log_density(pool.positions, pool.log_likelihood)
            log_ratios -= pool.log_integral - pool.posterior.cap + wider.log_density(pool.positions)
            if log_ratios.max() < math.log(_MOST_EMPHASIS):
                break
            weights = weights * np.clip(np.exp(log_ratios) / 2, 1, _MOST_EMPHASIS)
        mixture = clusters.refit(rng, mixture, _cloud(rng, pool.positions, weights, _REHEARSED // 2))
    return Proposal(mixture, degrees, broad=_DEFENSIVE), pool


def next_candidates(candidates: int, draws: Draws) -> int:
    return int(
        np.clip(candidates * draws.chance.mean() / _USUAL_CHANCE, _FEWEST_CANDIDATES, _MOST_CANDIDATES)
    )


def _degrees_of_freedom(pool: Pool) -> float:
    """Tails as heavy as can be had at a cost that does not grow with the number of unknowns."""
    return 3 + pool.positions.shape[1] / 2


def _cloud(
    rng: np.random.Generator,
    positions: Float[np.ndarray, "M D"],
    weights: Float[np.ndarray, " M"],
    wanted: int,
) -> Cloud:
    rows, weights = thinned(rng, weights, max(_MOST_FITTED, 4 * wanted))
    return Cloud(positions[rows], weights)
