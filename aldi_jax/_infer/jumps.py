"""Plain jumps: fresh draws from one fitted Student t, the cheapest move where that fit is close."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.oracle import Oracle, Points
from .._fit.mixture import log_student, squares
from .._samplers import moves
from .kernel import Kernel

# Transitions stay in the mix: jumps alone would never reach a tail that the fit misses.
_REJECTIONS_A_PERIOD, _LONGEST_PERIOD = 0.5, 8
# Fewer particles could overlook such a tail, and their runs are short anyway.
_FEWEST_PARTICLES = 256
# Where log(posterior / fit) is this far above its median, a particle rejects seven jumps in eight.
_STRANDED = 2.0


class Jumps(NamedTuple):
    points: Points
    ensembles: list[Float[np.ndarray, "N D"]]  # after each jump
    potentials: list[Float[np.ndarray, " N"]]
    moved: Bool[np.ndarray, "count N"]
    stranded: bool  # a particle was where the fit is too thin


def period(kernel: Kernel, size: int, gradient_free: bool) -> int:
    """Sampling takes a transition once in this many steps, and plain jumps between."""
    # Without gradients a transition is mostly jumps already, and an executor needs a save after each round.
    if gradient_free or kernel.mixture.size > 1 or size < _FEWEST_PARTICLES:
        return 1
    return int(np.clip(_REJECTIONS_A_PERIOD / max(1 - kernel.jump_acceptance, 1e-9), 1, _LONGEST_PERIOD))


def take(rng: np.random.Generator, oracle: Oracle, kernel: Kernel, start: Points, count: int) -> Jumps:
    """`count` jumps in a row. No proposal depends on the one before, so all are evaluated together."""
    (size, dimension), mixture, freedom = start.positions.shape, kernel.mixture, kernel.freedom
    labels = np.zeros(size, int)
    proposals, square = np.empty((count, size, dimension)), np.empty((count, size))
    stretch = np.empty((count, size))
    for step in range(count):
        white = rng.standard_normal((size, dimension))
        white *= np.sqrt(freedom / rng.chisquare(freedom, (size, 1)))
        proposals[step], square[step] = mixture.colour(white, labels), squares(white)
        stretch[step] = mixture.log_stretch(white, labels)
    ends = oracle(proposals.reshape(-1, dimension), near=np.tile(start.potential, count))

    # Each point's log(posterior / fit).
    offers = stretch - ends.potential.reshape(count, size) - log_student(square, freedom, dimension)
    white = mixture.whiten(start.positions, labels)
    held = (
        mixture.log_stretch(white, labels) - start.potential - log_student(squares(white), freedom, dimension)
    )
    stranded = bool(max(held.max(), offers.max()) > np.median(held) + _STRANDED)
    ensembles, moved, source = [start.positions], np.empty((count, size), bool), np.full(size, -1)
    potentials = [start.potential]
    for step, offer in enumerate(offers):
        moved[step], _ = moves.metropolis(rng.random(size), offer - held)
        held = np.where(moved[step], offer, held)
        source = np.where(moved[step], step * size + np.arange(size), source)
        ensembles.append(np.where(moved[step, :, None], proposals[step], ensembles[-1]))
        potentials.append(np.where(source >= 0, ends.potential[source], start.potential))
    return Jumps(start.where(source >= 0, ends.take(source)), ensembles[1:], potentials[1:], moved, stranded)
