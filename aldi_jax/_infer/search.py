"""The first phase: searchers from many starts find the modes, their scales, and a rough mass for each."""

import copy
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from .._evaluation.oracle import Oracle, Points
from .._fit.mixture import Mixture, log_volume, squares
from .._targets.model import Model
from . import newton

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
    steps: int = 0
    widened: bool = False


class NoStart(Exception):
    """The model failed wherever the search began."""


def launch(rng: np.random.Generator, oracle: Oracle, start: Float[np.ndarray, " D"] | None) -> Search:
    return _from(first_points(rng, oracle, start, _count(oracle)), prior_root(oracle.model))


def first_points(
    rng: np.random.Generator, oracle: Oracle, start: Float[np.ndarray, " D"] | None, count: int
) -> Points:
    """An even number of scattered starts, at one of which at least the model works."""
    model = oracle.model
    points = oracle(_scatter(rng, model, start, count, 0))
    for attempt in range(1, _MOST_LAUNCHES):
        failed = np.isinf(points.potential)
        if not failed.any():
            break
        points = points.replaced(failed, oracle(_scatter(rng, model, start, count, attempt)[failed]))
    if np.isinf(points.potential).all():
        raise NoStart
    return points


def widen(rng: np.random.Generator, oracle: Oracle, search: Search, found: Mixture, several: bool) -> Search:
    """A second wave. Several modes suggest more; and with no prior, only now is the scale known."""
    model, root = oracle.model, found.roots[0]
    if model.prior is None:
        count = _count(oracle) if several else max(2, _count(oracle) // 8 * 2)
        white = _mirrored(rng, count, model.dimension) * np.tile(np.geomspace(50, 3, count // 2), 2)[:, None]
        positions = found.means[0] + white @ root
    elif several:
        positions, root = (
            model.prior.colour(_mirrored(rng, 2 * _count(oracle), model.dimension)),
            prior_root(model),
        )
    else:
        return search._replace(widened=True)
    return joined(search, oracle(positions), root)


def joined(search: Search, points: Points, root: Float[np.ndarray, "D D"]) -> Search:
    """With a second wave of searchers, which start at `points`."""
    both = jax.tree.map(lambda old, new: np.concatenate([old, new]), search[:-2], _from(points, root)[:-2])
    return Search(*both, widened=True)


def _count(oracle: Oracle) -> int:
    """A step costs each searcher about D model runs, and a D x D eigenproblem."""
    dimension, (runs, most) = oracle.model.dimension, (192, 32) if oracle.gradient_free else (768, 64)
    return int(np.clip(runs // (dimension + 5), 8, most)) // 2 * 2 if dimension <= 300 else 4


def prior_root(model: Model) -> Float[np.ndarray, "D D"]:
    identity = np.eye(model.dimension)
    return identity if model.prior is None else model.prior.covariance.colour(identity)


def _from(points: Points, root: Float[np.ndarray, "D D"]) -> Search:
    points = points.take(np.isfinite(points.potential))
    count = len(points.potential)
    roots, unknown = np.tile(root, (count, 1, 1)), np.full(count, -np.inf)
    idle, running = np.zeros(count, int), np.ones(count, bool)
    return Search(points, roots, np.ones(count), idle, running, unknown, unknown, points.positions, roots)


def _mirrored(rng: np.random.Generator, count: int, dimension: int) -> Float[np.ndarray, "M D"]:
    """Pairs never miss one of two symmetric modes."""
    white = rng.standard_normal((count // 2, dimension))
    return np.concatenate([white, -white])


def _scatter(
    rng: np.random.Generator, model: Model, start: Float[np.ndarray, " D"] | None, count: int, attempt: int
) -> Float[np.ndarray, "M D"]:
    """Later attempts close in on `start`."""
    white = _mirrored(rng, count, model.dimension)
    if model.prior is not None:
        positions = model.prior.colour(white)
        if start is not None and attempt > 1:
            positions = start + (positions - start) * 0.1 ** (attempt - 1)
    else:
        # Nothing is known of the scale, so the widths vary.
        widths = np.tile(np.geomspace(0.3, 5, count // 2), 2)[:, None] * 0.1 ** (attempt**1.3)
        positions = widths * white if start is None else start + widths * white
        if model.has_prior and attempt < 2:
            positions[1::2] = prior_draws(rng, model, count // 2)
    if start is not None and not attempt:
        positions[0] = start
    return positions


def prior_draws(rng: np.random.Generator, model: Model, count: int) -> Float[np.ndarray, "M D"]:
    return np.asarray(_draw(model, rng.integers(2**32, size=2, dtype=np.uint32), count), float)


@eqx.filter_jit
def _draw(model: Model, key_data: UInt32[Any, " 2"], count: int) -> jax.Array:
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
    # One too far behind to catch up is in a minor mode, or on a long slope to a known one.
    behind = moved.potential - search.points.potential.min() - margin(roots.shape[1])
    hopeless = (search.steps > 15) & (behind > 0) & (behind > gain * (_MOST_STEPS - search.steps))
    # In the neck of a funnel the density rises for ever, while the mass falls.
    lighter = np.maximum(log_mass, search.log_mass[rows]) < search.best_log_mass[rows] - margin(0) / 2
    narrower = log_volume(roots) < log_volume(search.best_roots[rows]) - margin(0)
    hopeless |= lighter & narrower & (growth < 0) & (behind < 0)

    search = jax.tree.map(copy.copy, search._replace(points=search.points.replaced(rows, moved)))
    search.roots[rows], search.reach[rows], search.idle[rows], search.log_mass[rows] = (
        roots,
        reach,
        idle,
        log_mass,
    )
    better = log_mass > search.best_log_mass[rows]
    search.best_log_mass[rows[better]] = log_mass[better]
    search.best_means[rows[better]], search.best_roots[rows[better]] = points.positions[better], roots[better]
    search.running[rows] = ~(arrived | hopeless | escaped(oracle.model, roots)) & (
        search.steps + 1 < _MOST_STEPS
    )
    followers = _followers(search, rows[~resizing & (squares(white_step) < 1)])
    search.running[followers] = False
    search.log_mass[followers] = search.best_log_mass[followers] = -np.inf
    return search._replace(steps=search.steps + 1)


def _followers(search: Search, leaders: Int[np.ndarray, " L"]) -> Bool[np.ndarray, " M"]:
    """The searchers that have entered the bowl of one at its bottom, and would only find that mode again."""
    (positions, potential, _), followers = search.points, np.zeros(len(search.running), bool)
    for leader in leaders[np.argsort(potential[leaders])]:
        root = search.roots[leader]
        if followers[leader] or not np.isfinite(log_volume(root[None])[0]):
            continue
        expected = squares(np.linalg.solve(root.T, (positions - positions[leader]).T).T) / 2
        rise = potential - potential[leader]
        inside = (expected < margin(len(root))) & (np.abs(rise - expected) < _SETTLED + expected / 4)
        inside[leader] = False
        followers |= inside & search.running & (rise >= 0)
    return followers


def has_rested(search: Search) -> Bool[np.ndarray, " M"]:
    """Whether each searcher ended near the most mass on its path, and not down a funnel or along a wall."""
    return search.log_mass > search.best_log_mass - 3 - search.roots.shape[1] / 4


def margin(dimension: int) -> float:
    """How far below the best, in log mass, a rough estimate must be to count as negligible."""
    return 20 + dimension / 2


def escaped(model: Model, roots: Float[np.ndarray, "M D D"]) -> Bool[np.ndarray, " M"]:
    """Wider, or narrower, than any scale that the model's precision can square."""
    widths, limit = np.abs(roots).max(axis=1), min(1e30, float(np.finfo(model.dtype).max) ** 0.45)
    return ~((widths < limit) & (widths > 1 / limit)).all(axis=1)
