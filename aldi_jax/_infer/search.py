"""The first phase: searchers from many starts find the modes, their scales, and a rough mass for each."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._targets.model import Model
from . import newton
from .mixture import Mixture, log_volume, squares
from .oracle import Oracle, Points

MOST_MODES = 8
_MOST_STEPS = 100
_MOST_LAUNCHES = 8
# Gains in log density, or changes in log volume, below this are no progress.
_SETTLED = 0.05


class Search(NamedTuple):
    """`best_*` is the Gaussian of most mass along each path: in a funnel, the path ends far from it."""

    points: Points
    roots: Float[np.ndarray, "M D D"]
    reach: Float[np.ndarray, " M"]
    idle: Int[np.ndarray, " M"]  # steps without progress
    running: Bool[np.ndarray, " M"]
    log_mass: Float[np.ndarray, " M"]  # by Laplace's approximation
    best_log_mass: Float[np.ndarray, " M"]
    best_means: Float[np.ndarray, "M D"]
    best_roots: Float[np.ndarray, "M D D"]
    steps: Int[np.ndarray, ""]


class NoStart(Exception):
    """The model failed wherever the search began."""


def launch(rng: np.random.Generator, oracle: Oracle, start: Float[np.ndarray, " D"] | None) -> Search:
    model, dimension = oracle.model, oracle.model.dimension
    # A step costs each searcher about D model runs, and a D x D eigenproblem.
    count = int(
        np.clip(
            (192 if oracle.gradient_free else 768) // (dimension + 5), 8, 32 if oracle.gradient_free else 64
        )
    )
    count = count // 2 * 2 if dimension <= 300 else 4
    points = oracle(_scatter(rng, model, start, count, 0))
    for attempt in range(1, _MOST_LAUNCHES):
        failed = np.isinf(points.potential)
        if not failed.any():
            break
        points = points.replaced(failed, oracle(_scatter(rng, model, start, count, attempt)[failed]))
    if np.isinf(points.potential).all():
        raise NoStart
    points = points.take(np.isfinite(points.potential))
    count, identity = len(points.potential), np.eye(dimension)
    roots = np.tile(
        identity if model.prior is None else model.prior.covariance.colour(identity), (count, 1, 1)
    )
    unknown, running = np.full(count, -np.inf), np.ones(count, bool)
    steps = np.zeros(count, int)
    return Search(
        points, roots, np.ones(count), steps, running, unknown, unknown, points.positions, roots, np.array(0)
    )


def _scatter(
    rng: np.random.Generator, model: Model, start: Float[np.ndarray, " D"] | None, count: int, attempt: int
) -> Float[np.ndarray, "M D"]:
    """Starts in mirrored pairs, which never miss one of two symmetric modes. Later attempts close in."""
    white = rng.standard_normal((count // 2, model.dimension))
    white = np.concatenate([white, -white])
    if model.prior is not None:
        positions = model.prior.colour(white)
        if start is not None and attempt > 1:
            positions = start + (positions - start) * 0.1 ** (attempt - 1)
    else:
        # Nothing is known of the scale, so the widths vary.
        widths = np.tile(np.geomspace(0.3, 5, count // 2), 2)[:, None] * 0.1 ** (attempt**1.3)
        positions = widths * white if start is None else start + widths * white
        if model.has_prior and attempt < 2:
            positions[1::2] = _draw(model, rng.integers(2**32, size=2, dtype=np.uint32), count // 2)
    if start is not None and not attempt:
        positions[0] = start
    return positions


@eqx.filter_jit
def _draw(model: Model, key_data: np.ndarray, count: int) -> jax.Array:
    return model.draw(jax.random.wrap_key_data(key_data, impl="threefry2x32"), count)


def advance(rng: np.random.Generator, oracle: Oracle, search: Search) -> Search:
    rows = np.flatnonzero(search.running)
    points, old_roots = search.points.take(rows), search.roots[rows]
    gradient, hessian = newton.curvature(rng, oracle, points, old_roots)
    change = newton.rescaling(hessian)
    roots, white_step = change @ old_roots, -np.einsum("mde,me->md", change, gradient)
    moved, reach = newton.line_search(
        oracle, points, np.einsum("md,mde->me", white_step, roots), search.reach[rows]
    )

    growth = log_volume(change)
    # A Gaussian counts only as far as two steps agree on its width.
    log_mass = log_volume(old_roots) + np.minimum(growth, 0) - points.potential
    gain, stretch = points.potential - moved.potential, np.linalg.svd(change, compute_uv=False)
    resizing = (stretch[:, 0] > 3) | (stretch[:, -1] < 1 / 3)
    idle = np.where(gain < _SETTLED, search.idle[rows] + 1, 0)
    arrived = (idle > 0) & ~resizing & ((squares(white_step) < 1) | (idle > 3))
    # A wall or a kink keeps a Gaussian resizing for ever, but only an improper density keeps it growing.
    arrived |= (idle > 15) & (growth < 1)
    # One that is far behind, and gaining too slowly to catch up, is in a minor mode or on a long slope to a known one.
    behind = moved.potential - search.points.potential.min() - _margin(roots.shape[1])
    hopeless = (search.steps > 15) & (behind > 0) & (behind > gain * (_MOST_STEPS - search.steps))

    search = Search(search.points.replaced(rows, moved), *(leaf.copy() for leaf in search[1:]))
    search.roots[rows], search.reach[rows], search.idle[rows], search.log_mass[rows] = (
        roots,
        reach,
        idle,
        log_mass,
    )
    better = log_mass > search.best_log_mass[rows]
    search.best_log_mass[rows[better]] = log_mass[better]
    search.best_means[rows[better]], search.best_roots[rows[better]] = points.positions[better], roots[better]
    search.running[rows] = ~(arrived | hopeless | _escaped(oracle.model, roots)) & (
        search.steps + 1 < _MOST_STEPS
    )
    return search._replace(steps=search.steps + 1)


def _margin(dimension: int) -> float:
    """How far below the best, in log mass, a rough estimate must be to count as negligible."""
    return 20 + dimension / 2


def _escaped(model: Model, roots: Float[np.ndarray, "M D D"]) -> Bool[np.ndarray, " M"]:
    """Wider, or narrower, than any scale that the model's precision can square."""
    widths, limit = np.abs(roots).max(axis=1), min(1e30, float(np.finfo(model.dtype).max) ** 0.45)
    return ~((widths < limit) & (widths > 1 / limit)).all(axis=1)


def is_improper(model: Model, search: Search) -> bool:
    """Whether a Gaussian widened without end, at a density that is not negligible."""
    potential = search.points.potential
    widened = _escaped(model, search.roots) & (np.abs(search.roots).max(axis=(1, 2)) > 1e10)
    return bool((widened & (potential < potential.min() + _margin(model.dimension))).any())


def modes(model: Model, search: Search) -> tuple[Mixture, int]:
    """A Gaussian for each distinct mode that may matter, heaviest first, and the number that found no room."""
    escaped = _escaped(model, search.roots)
    ended_well = (search.log_mass > search.best_log_mass - 3 - model.dimension / 4) & ~escaped
    means = np.where(ended_well[:, None], search.points.positions, search.best_means)
    roots = np.where(ended_well[:, None, None], search.roots, search.best_roots)
    log_mass = np.where(ended_well, search.log_mass, search.best_log_mass)
    log_mass = np.where(_escaped(model, roots), -np.inf, log_mass)
    # A path that fell into a funnel or along a wall marks no mode, so those that ended well come first.
    order = np.lexsort((-log_mass, ~ended_well))
    order = order[log_mass[order] >= log_mass.max() - _margin(model.dimension)]
    found, ends = Mixture.of(means[order], roots[order], np.ones(len(order))), search.points.positions[order]

    distinct: list[int] = []
    for i in range(found.size):
        apart = (squares((ends[i] - ends[j]) @ found.inverse_roots[j]) > 4 for j in distinct)
        if all(apart) and (
            ended_well[order[i]] or all(found.separation(j, i) > model.dimension for j in distinct)
        ):
            distinct.append(i)
    extra = order[distinct[MOST_MODES:]]
    crowded_out = np.sum(ended_well[extra] & (log_mass[extra] > log_mass.max() - 5))
    return found.take(distinct[:MOST_MODES]), int(crowded_out)
