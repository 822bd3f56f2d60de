"""Plain jumps: fresh draws from fitted Student t's, the cheapest move where that fit is close."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.devices import cores, in_threads
from .._evaluation.oracle import Oracle, Points
from .._fit import clusters
from .._fit.mixture import Mixture, log_student, squares
from .._fit.proposal import log_mixtures
from .._samplers import moves
from .kernel import Kernel

# Transitions stay in the mix: jumps alone would never reach a tail that the fit misses.
_PERIODS = 5, 8  # in general, and for a posterior that is nearly Gaussian
# Fewer particles could overlook such a tail, and their runs are short anyway.
_FEWEST_PARTICLES = 128
# Below this acceptance, a gradient gains more in a trajectory than in a jump.
_LEAST_ACCEPTANCE = 0.55
# Between these, several components may do better than one. They are fitted to this many particles.
_WORTH_SPLITTING, POOLED = (0.4, 0.85), 2048
# A posterior that needs several has tails that no Gaussian covers.
_SPLIT_FREEDOM = 8.0
# The component for the tails is this much wider than its points, of which none may count e⁵ times another.
_TAIL_SHARE, _TAIL_WIDTH, _MOST_TILT = 0.2, 1.3, 2.5
# Where log(posterior / fit) is this far above its median, only a transition frees a particle. That is slow
# if it holds for more than this share of them.
_STRANDED, _MOST_STRANDED = 5.0, 0.01
# It takes this many random numbers to repay starting a thread.
_THREADED_VALUES = 100_000


class Jumps(NamedTuple):
    points: Points
    ensembles: list[Float[np.ndarray, "N D"]]  # after each jump
    potentials: list[Float[np.ndarray, " N"]]
    moved: Bool[np.ndarray, "count N"]
    stranded: bool  # particles are where the fit is too thin


def period(kernel: Kernel) -> int:
    """Sampling takes a transition once in this many steps, and plain jumps from `kernel` between."""
    if kernel.jump_acceptance < _LEAST_ACCEPTANCE:
        return 1
    return _PERIODS[bool(kernel.jump_acceptance > _WORTH_SPLITTING[1] and kernel.mixture.size == 1)]


def are_possible(kernel: Kernel, size: int, gradient_free: bool) -> bool:
    # Without gradients a transition is mostly jumps already, and an executor needs a save after each round.
    return not gradient_free and kernel.mixture.size == 1 and size >= _FEWEST_PARTICLES


def may_split(kernel: Kernel, size: int, gradient_free: bool) -> bool:
    hopeful = _WORTH_SPLITTING[0] < kernel.jump_acceptance < _WORTH_SPLITTING[1]
    return hopeful and isinstance(kernel.mixture, Mixture) and are_possible(kernel, size, gradient_free)


def split(rng: np.random.Generator, oracle: Oracle, kernel: Kernel, history: Points) -> Kernel:
    """A kernel for jumps alone, of as many components as `history` supports."""
    assert isinstance(kernel.mixture, Mixture)
    positions, potential = (np.concatenate(list(leaf))[-POOLED:] for leaf in history[:2])
    freedom = _SPLIT_FREEDOM + positions.shape[1] / 2
    body = clusters.refit(rng, kernel.mixture, clusters.Cloud(positions, np.ones(len(positions))), splits=4)
    # A likelihood hardly minds a thin tail, but a particle is held there. One more component covers those.
    excess = -potential - _log_density(body, freedom, positions)
    thinness = np.exp(2 * np.minimum(excess - np.median(excess), _MOST_TILT))
    tail = clusters.refit(rng, kernel.mixture, clusters.Cloud(positions, thinness), splits=0)
    tail = Mixture.of(tail.means, _TAIL_WIDTH * tail.roots, tail.weights)
    jumper = Kernel(clusters.join([body, tail], [1 - _TAIL_SHARE, _TAIL_SHARE]), freedom=freedom)
    acceptance = float(take(rng, oracle, jumper, history.take(-1), 2).moved.mean())
    return jumper._replace(jump_acceptance=acceptance)


def take(rng: np.random.Generator, oracle: Oracle, kernel: Kernel, start: Points, count: int) -> Jumps:
    """`count` jumps in a row. No proposal depends on the one before, so all are evaluated together."""
    (size, dimension), fit = start.positions.shape, kernel.mixture
    # Tails as heavy as this lose a few per cent of the jumps, and hold no particle for long.
    freedom = min(kernel.freedom, 10.0 + dimension**2)
    proposals, log_fit = _propose(rng, fit, freedom, (count, size, dimension))
    ends = oracle(proposals.reshape(-1, dimension), near=np.tile(start.potential, count))

    # Each point's log(posterior / fit).
    offers = -ends.potential.reshape(count, size) - log_fit
    held = -start.potential - _log_density(fit, freedom, start.positions)
    stranded = bool(np.mean(held > np.median(held) + _STRANDED) > max(_MOST_STRANDED, 2 / size))
    ensembles, moved, source = [start.positions], np.empty((count, size), bool), np.full(size, -1)
    potentials = [start.potential]
    for step, offer in enumerate(offers):
        moved[step], _ = moves.metropolis(rng.random(size), offer - held)
        held = np.where(moved[step], offer, held)
        source = np.where(moved[step], step * size + np.arange(size), source)
        # Most move, so each ensemble is made in place from its proposals.
        proposals[step, ~moved[step]] = ensembles[-1][~moved[step]]
        ensembles.append(proposals[step])
        potentials.append(np.where(source >= 0, ends.potential[source], start.potential))
    response = np.where(source[:, None] >= 0, ends.response[source], start.response)
    return Jumps(
        Points(ensembles[-1], potentials[-1], response), ensembles[1:], potentials[1:], moved, stranded
    )


def _propose(
    rng: np.random.Generator, fit: Any, freedom: float, shape: tuple[int, int, int]
) -> tuple[Float[np.ndarray, "count N D"], Float[np.ndarray, "count N"]]:
    """Draws, and their log density. The blocks do not depend on the number of cores, so nor do the draws."""
    count, size, dimension = shape
    proposals, log_fit = np.empty((count * size, dimension)), np.empty(count * size)
    pieces = min(count * size, math.ceil(2 * proposals.size / _THREADED_VALUES))
    blocks = np.array_split(np.arange(count * size), pieces)
    work = list(zip(blocks, rng.spawn(len(blocks)), strict=True))

    @np.errstate(all="ignore")
    def fill(share: list[tuple[np.ndarray, np.random.Generator]]) -> None:
        for rows, rng in share:
            labels = (
                np.zeros(len(rows), int) if fit.size == 1 else rng.choice(fit.size, len(rows), p=fit.weights)
            )
            white = rng.standard_normal((len(rows), dimension))
            white *= np.sqrt(freedom / rng.chisquare(freedom, (len(rows), 1)))
            proposals[rows] = positions = fit.colour(white, labels)
            log_fit[rows] = _log_density(fit, freedom, positions, white)

    lanes = min(cores(), len(work)) if proposals.size > _THREADED_VALUES else 1
    in_threads(fill, [work[lane::lanes] for lane in range(lanes)])
    return proposals.reshape(shape), log_fit.reshape(count, size)


def _log_density(
    fit: Any,
    freedom: float,
    positions: Float[np.ndarray, "M D"],
    white: Float[np.ndarray, "M D"] | None = None,
) -> Float[np.ndarray, " M"]:
    if fit.size > 1:
        return log_mixtures(fit, fit.weights[None], freedom, positions)[0]
    labels = np.zeros(len(positions), int)
    white = fit.whiten(positions, labels) if white is None else white
    return log_student(squares(white), freedom, positions.shape[1]) - fit.log_stretch(white, labels)
