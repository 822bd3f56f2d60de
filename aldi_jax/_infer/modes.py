"""From the searchers' ends to a list of distinct modes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._fit.mixture import Mixture, squares
from .._targets.model import Model
from .search import Search, escaped, has_rested, margin

MOST_MODES = 8
# A mode within this much of the heaviest, in log mass, holds about a per cent or more.
_MATTERS = 5


class Modes(NamedTuple):
    kept: Mixture  # heaviest first
    num_important: int
    left_out: Mixture  # those that matter, but found no room


def is_improper(model: Model, search: Search) -> bool:
    """Whether a Gaussian widened without end, at a density that is not negligible."""
    potential = search.points.potential
    widened = escaped(model, search.roots) & (np.abs(search.roots).max(axis=(1, 2)) > 1e10)
    widened |= np.abs(search.points.positions).max(axis=1) > 1e30
    return bool((widened & (potential <= potential.min() + margin(model.dimension))).any())


def find(model: Model, search: Search) -> Modes:
    ended_well = has_rested(search) & ~escaped(model, search.roots)
    means = np.where(ended_well[:, None], search.points.positions, search.best_means)
    roots = np.where(ended_well[:, None, None], search.roots, search.best_roots)
    log_mass = np.where(ended_well, search.log_mass, search.best_log_mass)
    log_mass = np.where(escaped(model, roots), -np.inf, log_mass)
    # A path that fell into a funnel or along a wall marks no mode, so those that ended well come first.
    order = np.lexsort((-log_mass, ~ended_well))
    order = order[log_mass[order] >= log_mass.max() - margin(model.dimension)]
    found, ends = Mixture.of(means[order], roots[order], np.ones(len(order))), search.points.positions[order]

    distinct: list[int] = []
    for i in range(found.size):
        apart = all(squares((ends[i] - ends[j]) @ found.inverse_roots[j]) > 4 for j in distinct)
        if apart and (
            ended_well[order[i]] or all(found.separation(j, i) > model.dimension for j in distinct)
        ):
            distinct.append(i)
    important = [
        i for i in distinct if ended_well[order[i]] and log_mass[order[i]] > log_mass.max() - _MATTERS
    ]
    left_out = [i for i in important if i in distinct[MOST_MODES:]]
    return Modes(found.take(distinct[:MOST_MODES]), len(important), found.take(left_out))


def count_unvisited(modes: Mixture, draws: Float[np.ndarray, "M D"]) -> int:
    """Searchers that stop along one ridge look like many modes, but the draws then pass through them."""
    pairs = zip(modes.means, modes.inverse_roots, strict=True)
    visits = [np.mean(squares((draws - mean) @ inverse) < 2 * len(mean)) for mean, inverse in pairs]
    return int(np.sum(np.less(visits, 0.005)))
