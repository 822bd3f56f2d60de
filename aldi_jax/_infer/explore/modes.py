"""From the searchers' ends to a list of distinct modes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit.mixture import Mixture, squares
from ..._targets.model import Model
from . import searchers, starts
from .searchers import Searchers, escaped, margin

# A mode within this much of the heaviest, in log mass, holds about a per cent or more.
_MATTERS = 5
_USUAL_STEPS = 10
# Each takes two narrow rounds, and a searcher that needs more is crawling along a ridge.
_MOST_STEPS = 15


class Modes(NamedTuple):
    kept: Mixture  # heaviest first
    log_mass: Float[np.ndarray, " G"]  # by Laplace's approximation, without the Gaussian's constant
    num_important: int
    num_places: int  # however slight. All the paths that fell into a funnel count as one.
    left_out: Mixture  # those that matter, but found no room


def is_improper(model: Model, team: Searchers) -> bool:
    """Whether a Gaussian widened without end, at a density that is not negligible."""
    potential = team.points.potential
    widened = escaped(model, team.roots) & (np.abs(team.roots).max(axis=(1, 2)) > 1e10)
    widened |= searchers.unresolved(model, team.roots)
    widened |= np.abs(team.points.positions).max(axis=1) > 1e30
    return bool((widened & (potential <= potential.min() + margin(model.dimension))).any())


def find(model: Model, team: Searchers, most: int) -> Modes:
    ended_well = team.rested & ~escaped(model, team.roots)
    means = np.where(ended_well[:, None], team.points.positions, team.best_means)
    roots = np.where(ended_well[:, None, None], team.roots, team.best_roots)
    log_mass = np.where(ended_well, team.log_mass, team.best_log_mass)
    log_mass = np.where(escaped(model, roots), -np.inf, log_mass)
    # A path that fell into a funnel or along a wall marks no mode, so those that ended well come first.
    order = np.lexsort((-log_mass, ~ended_well))
    order = order[log_mass[order] >= log_mass.max() - margin(model.dimension)]
    found = Mixture.of(means[order], roots[order], np.ones(len(order)))
    ends = team.points.positions[order]

    distinct: list[int] = []
    for i in range(found.size):
        apart = all(squares((ends[i] - ends[j]) @ found.inverse_roots[j]) > 4 for j in distinct)
        if apart and (
            ended_well[order[i]] or all(found.separation(j, i) > model.dimension for j in distinct)
        ):
            distinct.append(i)
    matters = ended_well[order] & (log_mass[order] > log_mass.max() - _MATTERS)
    # Searchers that stall in a neck must not crowd out the mouth of its funnel.
    kept = sorted(sorted(distinct, key=lambda i: -log_mass[order[i]])[:most])
    left_out = [i for i in distinct if matters[i] and i not in kept]
    rested = ended_well[order][distinct]
    places = int(rested.sum() + (not rested.all()))
    important = int(matters[distinct].sum())
    return Modes(found.take(kept), log_mass[order][kept], important, places, found.take(left_out))


def within(
    rng: np.random.Generator,
    evaluate: Evaluator,
    best: Points,
    runs: int,
    most: int,
    known: Mixture | None = None,
    peak: float = np.inf,
) -> Modes | None:
    """What Newton's method finds from the first of the `best` points, in about so many `runs`.

    It leaves out the `known` modes, begins with their scales, and gives up far above the Φ of their `peak`.
    """
    model = evaluate.model
    each_step = 5 + model.dimension * ((model.dimension + 3) / 2 if evaluate.is_blind else 1)
    count = int(np.clip(runs / each_step / _USUAL_STEPS, 1, most))
    root = starts.prior_root(model) if known is None else known.roots[known.weights.argmax()]
    team = Searchers.at(evaluate.with_residuals(best.positions[:count]), root)
    end = evaluate.evaluations + runs
    for taken in range(_MOST_STEPS):
        if not team.running.any() or evaluate.evaluations + each_step * team.running.sum() > end:
            break
        before = team.points.potential
        team = searchers.advance(rng, evaluate, team, taken)
        if known is not None:
            after = team.points.potential
            hopeless = after - (before - after) * (_MOST_STEPS - taken) > peak + margin(model.dimension)
            team = _without_arrivals(team._replace(running=team.running & ~hopeless), known)
    usable = np.isfinite(team.best_log_mass) & ~escaped(model, team.best_roots)
    return find(model, team, most) if usable.any() else None


def _without_arrivals(team: Searchers, known: Mixture) -> Searchers:
    radii = known.squared_radii(team.points.positions).min(axis=0)
    arrived = radii < 10 + 2 * known.means.shape[1]
    return team._replace(
        running=team.running & ~arrived,
        log_mass=np.where(arrived, -np.inf, team.log_mass),
        best_log_mass=np.where(arrived, -np.inf, team.best_log_mass),
    )


def is_rugged(team: Searchers, found: Mixture) -> bool:
    """Whether searchers came to rest in several places, however poor: there may then be more."""
    positions, potential, *_ = team.points
    fell = ~team.rested & np.isfinite(team.best_log_mass)
    if fell.any() and potential[fell].min() < potential[team.rested].min(initial=np.inf):
        # A funnel, whose searchers end anywhere in its neck.
        return False
    away = squares((positions - found.means[0]) @ found.inverse_roots[0]) > 4 + positions.shape[1]
    return bool((team.rested & away).any())
