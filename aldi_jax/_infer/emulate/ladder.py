"""The particles of one round: from the prior to the optimistic posterior, and on to the cautious one.

They begin anew for each emulator, so no basin is lost for good.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._algebra import halton
from ..._fit.mixture import Mixture
from . import annealing, tails
from .annealing import Believe, Population, to_caution
from .belief import Belief
from .sheet import Sheet

# An error of the tempered log density beyond this can hide a basin.
_UNRESOLVED = 1.0
_RETRACING_PARTICLES = 1200


class Ladder(NamedTuple):
    tempered: tuple[Population, ...]  # optimistic ones, from the prior to the posterior
    cautious: Population

    @property
    def unresolved(self) -> Float[np.ndarray, " L"]:
        """At each temperature, the share of the particles whose density the emulator does not know."""
        errors = [level.power * np.minimum(level.belief.error, level.belief.reach) for level in self.tempered]
        return np.array([np.mean(each > _UNRESOLVED) for each in errors])

    @property
    def optimistic(self) -> Population:
        return self.tempered[-1]


def climb(
    rng: np.random.Generator, believe: Believe, dimension: int, hints: Mixture, sheet: Sheet | None
) -> Ladder:
    first = annealing.of_prior(rng, believe, dimension)
    *tempered, optimistic = annealing.along(rng, believe, first, Belief.optimistic, hints)
    optimistic = tails.slid(rng, believe, optimistic, Belief.optimistic, sheet)
    towards_caution = annealing.along(rng, believe, optimistic, to_caution, hints)
    cautious = tails.slid(rng, believe, towards_caution[-1], to_caution, sheet)
    if sheet is None and tails.need_retracing(cautious):
        white = halton.normal(rng, _RETRACING_PARTICLES, dimension)
        optimistic = tails.retraced(rng, believe, white, [*tempered, optimistic], Belief.optimistic)
        cautious = tails.retraced(rng, believe, optimistic.white, towards_caution, to_caution)
    return Ladder((first, *tempered, optimistic), cautious)


def with_earlier(believe: Believe, earlier: Believe) -> Believe:
    """Each refit is unsure somewhere new. As in history matching, what was ruled out stays so."""

    def both(white: Float[np.ndarray, "M D"]) -> Belief:
        belief = believe(white)
        rows = np.flatnonzero(belief.error > _UNRESOLVED)
        if not len(rows):
            return belief
        other = earlier(white[rows])
        lower = other.mean + other.reach < belief.mean[rows] + belief.reach[rows]
        leaves = np.array(belief)
        leaves[:, rows[lower]] = other.take(lower)
        return Belief(*leaves)._replace(cautious=np.minimum(leaves[-1], belief.cautious))

    return both
