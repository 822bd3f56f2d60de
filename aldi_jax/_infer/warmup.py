"""The second phase: the ensemble moves and refits its Gaussians in turn, in windows that grow."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._evaluation.oracle import Oracle, Points
from .._fit import gaussian, pieces
from .._fit.mixture import Mixture, squares
from . import jumps
from .kernel import Kernel, transition, tune

_FEWEST_WINDOWS = 3
_MOST_WINDOWS = 7
_MOST_FAR_REFITS = 30
_WIDE = 128
_GOOD_JUMPS = 0.75
# Every mode keeps this share of the jumps, so that a poor estimate of its mass cannot hide it.
_LEAST_WEIGHT = 0.02


class Warmup(NamedTuple):
    points: Points
    kernel: Kernel
    modes: Mixture
    log_mass: Float[np.ndarray, " G"]
    attempt: int = 0
    window: int = 0
    refits: int = 0
    finished: bool = False


def begin(rng: np.random.Generator, oracle: Oracle, mixture: Mixture, size: int) -> Warmup:
    """Draws from each mode's Gaussian. Where it overstates the density, the particle moves inwards."""
    labels = np.arange(size) % mixture.size
    peaks = oracle(mixture.means).take(labels)
    white = rng.standard_normal((size, mixture.means.shape[1]))
    points, unplaced = peaks, np.ones(size, bool)
    for shrinking in (1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5):
        trial = oracle(mixture.colour(shrinking * white[unplaced], labels[unplaced]))
        good = trial.potential < peaks.potential[unplaced] + squares(white[unplaced]) + 5
        rows = np.flatnonzero(unplaced)[good]
        points, unplaced[rows] = points.replaced(rows, trial.take(good)), False
        if not unplaced.any():
            break
        white *= -1
    return Warmup(points, Kernel(mixture), mixture, np.zeros(mixture.size))


def window_length(warmup: Warmup, gradient_free: bool) -> int:
    """Each mode needs several times D points, and a move without gradients gives fewer new ones."""
    size, dimension = warmup.points.positions.shape
    # A wide ensemble learns as much from fewer steps.
    fewest, last = (5, 8) if size < _WIDE else (3, 4)
    shortest = max(fewest, math.ceil((3 * dimension + 15) * warmup.modes.size / size)) * (
        2 if gradient_free else 1
    )
    if warmup.finished:
        # The last window only tunes the kernel to the final fit, and parts the copies of particles.
        pooled = jumps.POOLED // size if jumps.may_split(warmup.kernel, size, gradient_free) else 0
        return max(last * 2**warmup.attempt, pooled)
    return math.ceil(shortest * 1.6 ** max(0, warmup.window - 1) * 3**warmup.attempt)


def advance(rng: np.random.Generator, oracle: Oracle, warmup: Warmup, taken: int) -> tuple[Warmup, float]:
    """One transition, after `taken` in this window. In the first, each mode keeps its own particles."""
    # While the fit is poor, refitting gains more than long trajectories do.
    most_steps = 8 * 2 ** min(4, warmup.window + 2 * warmup.attempt)
    kernel = warmup.kernel._replace(length=min(warmup.kernel.length, most_steps * warmup.kernel.angle))
    moved = transition(rng, oracle, kernel, warmup.points, may_jump=warmup.refits + warmup.attempt > 0)
    gain = (1 + (taken + 2 * warmup.window) / 5) ** -0.6
    kernel = tune(kernel, moved, oracle.gradient_free, warmup.attempt, gain)
    return warmup._replace(points=moved.outcome.points, kernel=kernel), moved.time


def refit(rng: np.random.Generator, oracle: Oracle, warmup: Warmup, history: Points) -> Warmup:
    """Ends a window, whose ensembles are `history`."""
    old, (length, size, dimension) = warmup.modes, history.positions.shape
    pool = Points(*(leaf.reshape(length * size, *leaf.shape[2:]) for leaf in history))
    labels, held_out = old.draw_labels(rng, pool.positions), np.tile(np.arange(size) < size // 2, length)
    means, roots = old.means.copy(), old.roots.copy()
    fitted = [label for label in range(old.size) if np.sum(labels == label) >= 2 * dimension + 10]
    for label in fitted:
        rows = labels == label
        mean, root = _fit(oracle, old, pool.take(rows), labels[rows], held_out[rows])
        means[label], roots[label] = old.means[label] + mean @ old.roots[label], root @ old.roots[label]
    new = Mixture.of(means, roots, old.weights)

    # The mean of log(posterior / fit) over a mode's particles bounds its log mass, tightly for a good fit.
    white = new.whiten(pool.positions, labels)
    log_ratio = squares(white) / 2 + new.log_volumes[labels] - pool.potential
    log_mass = warmup.log_mass.copy() if warmup.refits or warmup.attempt else np.full(old.size, -np.inf)
    log_mass[fitted] = [np.median(log_ratio[labels == label]) for label in fitted]
    change = max((_change(old, new, label) for label in fitted), default=0.0)
    drift = abs(np.median(history.potential[: length // 2]) - np.median(history.potential[length // 2 :]))
    settled = change < 0.1 + 0.01 * dimension and drift < 0.3 * math.sqrt(dimension / 2) + 0.1

    points = _replace_strays(rng, warmup.points, history, labels[-size:], log_mass)
    kept = _distinct(new, log_mass)
    weights = np.exp(log_mass[kept] - log_mass.max()) if fitted else np.ones(len(kept))
    weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
    modes = proposal = new.take(kept)._replace(weights=weights / weights.sum())
    curved = oracle.gradient_free and (
        warmup.kernel.jump_acceptance < _GOOD_JUMPS or warmup.kernel.mixture.size > old.size
    )
    if curved and warmup.window:
        proposal = pieces.refine(rng, modes, pool.positions, held_out)
    kernel = warmup.kernel._replace(mixture=proposal, freedom=gaussian.tails(white))

    # A fit that is still far off changes as much in a short window as in a long one.
    far_off = change > 1 + 0.1 * dimension and warmup.refits < _MOST_FAR_REFITS
    kernel, window = (Kernel(proposal), warmup.window) if far_off else (kernel, warmup.window + 1)
    settled &= len(kept) == old.size and (not curved or window > _FEWEST_WINDOWS + 2)
    finished = window >= _MOST_WINDOWS or (window >= _FEWEST_WINDOWS and settled)
    return Warmup(points, kernel, modes, log_mass[kept], warmup.attempt, window, warmup.refits + 1, finished)


def _fit(
    oracle: Oracle, mixture: Mixture, pool: Points, labels: np.ndarray, held_out: np.ndarray
) -> gaussian.Fit:
    white = mixture.whiten(pool.positions, labels)
    if not oracle.gradient_free:
        gradients = mixture.white_gradient(pool.response, white, labels)
        return gaussian.from_gradients(white, gradients, gaussian.LEANING)
    if oracle.model.prior is None or not oracle.model.least_squares:
        return gaussian.from_potential(white, pool.potential, held_out)
    return gaussian.from_residuals(
        white, np.hstack([pool.response, oracle.model.prior.whiten(pool.positions)]), held_out
    )


def _change(old: Mixture, new: Mixture, label: int) -> float:
    return Mixture(*(np.stack([a[label], b[label]]) for a, b in zip(old, new, strict=True))).separation(0, 1)


def _distinct(mixture: Mixture, log_mass: Float[np.ndarray, " G"]) -> list[int]:
    """The components that neither repeat a heavier one nor hold less than about a millionth of its mass."""
    dimension, kept = mixture.means.shape[1], []
    for label in np.argsort(-log_mass):
        matters = log_mass[label] >= log_mass.max() - 14 - dimension / 4
        if matters and all(mixture.separation(other, label) > 0.5 + 0.05 * dimension for other in kept):
            kept.append(int(label))
    return kept


def _replace_strays(
    rng: np.random.Generator,
    points: Points,
    history: Points,
    labels: Int[np.ndarray, " N"],
    log_mass: Float[np.ndarray, " G"],
) -> Points:
    """Copies others over the particles that never moved, lag behind their mode, or sit in a slight one."""
    strays = (history.potential == points.potential).all(axis=0) | (log_mass[labels] < log_mass.max() - 7)
    for label in np.unique(labels):
        potential = points.potential[labels == label]
        low, high = np.quantile(potential, [0.25, 0.75])
        strays[labels == label] |= potential > high + 5 * (high - low) + 10
    if strays.all():
        return points
    return points.replaced(strays, points.take(rng.choice(np.flatnonzero(~strays), strays.sum())))
