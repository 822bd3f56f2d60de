"""Independence proposals in a row (Tierney, 1994): the cheapest exact move, where the fit is close."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.devices import cores, in_threads
from .._evaluation.points import Evaluate, Points
from .._fit import clusters
from .._fit.approximation import Approximation
from .._fit.mixture import Mixture, log_student, squares
from .._samplers import moves
from .kernel import Kernel

# Transitions stay in the mix, since these proposals alone would never reach a tail that the fit misses. One
# comes in so many steps: in general, and for a posterior that is nearly Gaussian.
_PERIODS = 8, 12
# Fewer particles could overlook such a tail, and their runs are short anyway.
_FEWEST_PARTICLES = 128
# Below this acceptance, a gradient gains more in a trajectory.
_LEAST_ACCEPTANCE = 0.55
# Between these, several components may do better than one. They are fitted to `POOLED` particles.
_WORTH_SPLITTING = 0.4, 0.85
POOLED = 2048
# The component for the tails has this weight, and is this much wider than its points.
_TAIL_SHARE = 0.2
_TAIL_WIDTH = 1.3
# Where log(posterior / fit) is this far above its median, only a transition frees a particle.
_STRANDED = 5.0
# It takes this many random numbers to repay starting a thread.
_THREADED_VALUES = 100_000


class Steps(NamedTuple):
    points: Points
    ensembles: list[Points]  # after each step, without gradients
    moved: Bool[np.ndarray, "count N"]
    stranded: bool  # over a per cent of the particles are where the fit is too thin


def period(kernel: Kernel) -> int:
    """Chains take a transition once in this many steps, and independence proposals from `kernel` between."""
    if kernel.acceptance < _LEAST_ACCEPTANCE:
        return 1
    return _PERIODS[bool(kernel.acceptance > _WORTH_SPLITTING[1] and kernel.fit.size == 1)]


def are_possible(kernel: Kernel, points: Points) -> bool:
    # Without gradients most transitions are such proposals already, and an executor needs a save after each.
    return points.gradient is not None and kernel.fit.size == 1 and points.size >= _FEWEST_PARTICLES


def may_split(kernel: Kernel, points: Points) -> bool:
    hopeful = _WORTH_SPLITTING[0] < kernel.acceptance < _WORTH_SPLITTING[1]
    dense = isinstance(kernel.fit.components, Mixture) and not kernel.fit.shared.maps
    return hopeful and dense and are_possible(kernel, points)


def split(rng: np.random.Generator, evaluate: Evaluate, kernel: Kernel, pool: Points, last: Points) -> Kernel:
    """A kernel for independence proposals alone, of as many components as `pool` supports."""
    whole = kernel.fit.components
    assert isinstance(whole, Mixture)
    pool = pool.take(slice(-POOLED, None))
    # A posterior that needs several components has tails that no Gaussian covers.
    degrees = 8 + pool.positions.shape[1] / 2
    body = clusters.refit(rng, whole, clusters.Cloud(pool.positions, np.ones(pool.size)), splits=4)
    # A likelihood hardly minds a thin tail, but a particle is held there. One more component covers those.
    excess = -pool.potential - Approximation(body, degrees_of_freedom=degrees).log_density(pool.positions)
    thinness = np.exp(np.minimum(2 * (excess - np.median(excess)), _STRANDED))
    tail = clusters.refit(rng, whole, clusters.Cloud(pool.positions, thinness), splits=0)
    tail = Mixture.of(tail.means, _TAIL_WIDTH * tail.roots, tail.weights)
    both = clusters.join([body, tail], [1 - _TAIL_SHARE, _TAIL_SHARE])
    fit = Approximation(both, degrees_of_freedom=degrees)
    return Kernel(fit, acceptance=float(take(rng, evaluate, fit, last, 2).moved.mean()))


def take(
    rng: np.random.Generator, evaluate: Evaluate, fit: Approximation, start: Points, count: int
) -> Steps:
    """`count` steps. No proposal depends on the one before, so all are evaluated together."""
    size, dimension = start.positions.shape
    # Tails as heavy as this lose a few per cent of the proposals, and hold no particle for long.
    fit = fit._replace(degrees_of_freedom=min(fit.degrees_of_freedom, 10.0 + dimension**2))
    proposals, log_fit = _propose(rng, fit, (count, size, dimension))
    ends = evaluate(proposals.reshape(-1, dimension), np.tile(start.potential, count))

    # Each point's log(posterior / fit).
    offers = -ends.potential.reshape(count, size) - log_fit
    held = -start.potential - fit.log_density(start.positions)
    stranded = bool(np.mean(held > np.median(held) + _STRANDED) > max(0.01, 2 / size))
    ensembles = [start]
    moved = np.empty((count, size), bool)
    source = np.full(size, -1)
    for step, offer in enumerate(offers):
        moved[step], _ = moves.metropolis(rng.random(size), offer - held)
        held = np.where(moved[step], offer, held)
        source = np.where(moved[step], step * size + np.arange(size), source)
        # Most move, so each ensemble is made in place from its proposals.
        proposals[step, ~moved[step]] = ensembles[-1].positions[~moved[step]]
        ensembles.append(
            Points(proposals[step], np.where(source >= 0, ends.potential[source], start.potential))
        )
    gradient = np.where(source[:, None] >= 0, ends.slopes[source], start.slopes)
    return Steps(ensembles[-1]._replace(gradient=gradient), ensembles[1:], moved, stranded)


def _propose(
    rng: np.random.Generator, fit: Approximation, shape: tuple[int, int, int]
) -> tuple[Float[np.ndarray, "count N D"], Float[np.ndarray, "count N"]]:
    """Draws, and their log density. The blocks do not depend on the number of cores, so nor do the draws."""
    count, size, dimension = shape
    degrees = fit.degrees_of_freedom
    proposals = np.empty((count * size, dimension))
    log_fit = np.empty(count * size)
    pieces = min(count * size, math.ceil(2 * proposals.size / _THREADED_VALUES))
    blocks = np.array_split(np.arange(count * size), pieces)
    work = list(zip(blocks, rng.spawn(len(blocks)), strict=True))

    @np.errstate(all="ignore")
    def fill(share: list[tuple[np.ndarray, np.random.Generator]]) -> None:
        for rows, rng in share:
            single = fit.size == 1
            labels = np.zeros(len(rows), int) if single else rng.choice(fit.size, len(rows), p=fit.weights)
            white = rng.standard_normal((len(rows), dimension))
            white *= np.sqrt(degrees / rng.chisquare(degrees, (len(rows), 1)))
            proposals[rows] = positions = fit.colour(white, labels)
            if single:
                log_fit[rows] = log_student(squares(white), degrees, dimension) - fit.log_stretch(
                    white, labels
                )
            else:
                log_fit[rows] = fit.log_density(positions)

    lanes = min(cores(), len(work)) if proposals.size > _THREADED_VALUES else 1
    in_threads(fill, [work[lane::lanes] for lane in range(lanes)])
    return proposals.reshape(shape), log_fit.reshape(count, size)
