"""Importance weights: their worth, their tail, and unweighted draws from them."""

import math
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Bool, Float, Int

from .._algebra.arrays import namespace
from .mixture import squares

# Beyond this shape of the tail, a mean of weights cannot be trusted (Vehtari and others, arXiv:1507.02646).
_MOST_PARETO_K = 0.7
# A few outliers above a bulk of nearly equal weights also look steep. They do no harm while the largest holds
# less than these shares of the mass and of the sum of squares. In a truly heavy tail it rules that sum.
_HARMLESS_MASS = 0.02
_HARMLESS_SQUARE = 0.25


def from_logs(log_weights: Float[np.ndarray, " M"], clipped: int = 1) -> Float[np.ndarray, " M"]:
    """Weights of at most 1, with the `clipped` largest made equal, so that no few points can rule a fit."""
    count = min(clipped, int(np.isfinite(log_weights).sum()))
    if not count:
        return np.zeros(len(log_weights))
    return np.exp(np.minimum(log_weights - np.partition(log_weights, -count)[-count], 0))


def effective_size(weights: Float[np.ndarray, "*batch M"]) -> Float[np.ndarray, " *batch"]:
    """Kish's."""
    return weights.sum(axis=-1) ** 2 / np.maximum(squares(weights), 1e-300)


def log_mean(log_weights: Float[np.ndarray, " M"]) -> tuple[float, float]:
    """The log of the mean of independent weights, and its standard error."""
    weights = from_logs(log_weights)
    if not weights.any():
        return -math.inf, math.inf
    # About one more weight like the largest may be missing.
    variance = max(1 / float(effective_size(weights)) - 1 / len(weights), 0) + weights.sum() ** -2
    return float(np.log(weights.mean()) + log_weights.max()), math.sqrt(variance)


def bridge(
    proposed: Float[np.ndarray, " M"], sampled: Float[np.ndarray, "draw chain"], worth: float
) -> tuple[float, float, float]:
    """Bridge sampling (Meng and Wong, 1996): the log integral, and its error from each of the two samples.

    Both hold log(posterior / proposal): at independent draws of the proposal, and along independent chains on
    the posterior that are `worth` so many draws. Every term is bounded, however poor the proposal's tails.
    """
    if not np.isfinite(proposed).any():
        return -math.inf, math.inf, 0.0
    log_odds = math.log(worth / len(proposed))

    def terms(log_integral: float) -> tuple[np.ndarray, np.ndarray]:
        shift = log_odds - log_integral
        return scipy.special.expit(proposed + shift), scipy.special.expit(-sampled - shift).mean(axis=0)

    def imbalance(log_integral: float) -> float:
        forth, back = terms(log_integral)
        return forth.sum() - worth * back.mean()

    both = np.append(proposed, sampled)
    both = both[np.isfinite(both)]
    log_integral: Any = scipy.optimize.bisect(imbalance, both.min() - 50, both.max() + 50, maxiter=2000)
    errors = [
        side.std(ddof=1) / max(side.mean(), 1e-300) / math.sqrt(len(side)) for side in terms(log_integral)
    ]
    return log_integral, errors[0], errors[1]


def pareto_k(weights: Float[Any, " M"]) -> Float[Any, ""]:
    """The shape of a generalised Pareto law for the largest weights, by Zhang and Stephens's estimate."""
    xp = namespace(weights)
    # A trace cannot drop the zeros, so its tail is a little longer.
    ordered = xp.sort(weights[weights > 0] if xp is np else weights)
    count = int(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    if count < 5:
        return math.inf
    excess = ordered[-count:] - ordered[-count - 1]
    quartile = excess[count // 4]
    grid = 30 + math.isqrt(count)
    steps = (1 - np.sqrt(grid / (np.arange(grid) + 0.5))).astype(weights.dtype)
    with np.errstate(all="ignore"):
        rates = 1 / excess[-1] + steps / (3 * quartile)
        shapes = xp.log1p(-rates[:, None] * excess[None]).mean(axis=1)
        log_belief = xp.nan_to_num(count * (xp.log(-rates / shapes) - shapes - 1), nan=-np.inf)
        belief = xp.exp(log_belief - log_belief.max())
        shape = xp.log1p(-((belief * rates).sum() / belief.sum()) * excess).mean()
    if_tied = xp.where(ordered[-1] < 2 * ordered[-count - 1], -np.inf, np.inf)
    return xp.where(quartile <= 1e-9 * ordered[-1], if_tied, shape)[()]


def is_heavy_tailed(weights: Float[Any, " M"]) -> Bool[Any, ""]:
    """Whether larger weights than any seen may hold a share of the mass that matters."""
    largest = weights.max()
    harmless = (largest < _HARMLESS_MASS * weights.sum()) & (
        largest**2 < _HARMLESS_SQUARE * (weights**2).sum()
    )
    return ~harmless & (pareto_k(weights) > _MOST_PARETO_K)


def resample(weights: Float[np.ndarray, " M"], count: int, offset: float) -> Int[np.ndarray, " count"]:
    """Systematic resampling, for a uniform `offset`. The rows stay in order, so copies lie side by side."""
    bounds = np.cumsum(weights)
    return np.searchsorted(bounds, (np.arange(count) + offset) / count * bounds[-1], side="right")


def thinned(
    rng: np.random.Generator, weights: Float[np.ndarray, " M"], most: int
) -> tuple[Int[np.ndarray, " L"], Float[np.ndarray, " L"]]:
    """At most about `most` rows, and their new weights: many light points give way to a few heavier ones."""
    weights = weights / weights.sum()
    least = max(0.2 * float(squares(weights)), 1 / most)
    rows = np.flatnonzero(rng.random(len(weights)) * least < weights)
    return rows, np.maximum(weights[rows], least)
