"""A low-rank Gaussian for each mode, from gradients. So many unknowns have too few draws for a covariance."""

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit import clusters, low_rank
from ..._fit.low_rank import FEWEST_ROWS, LowRank, most_rows
from ..._fit.mixture import squares
from ..adapt.thin import fitted
from ..adapt.warmup import log_masses, mode_weights
from ..explore import starts
from .correction import mixture_of

_ROWS_A_DIRECTION = 3
# Modes are told apart along so many directions.
_AXES = 4


def begin(
    rng: np.random.Generator, evaluate: Evaluator, draws: Float[np.ndarray, "M D"], most_modes: int
) -> tuple[LowRank, Points]:
    """The fit, and the runs that it took."""
    draws = rng.permutation(np.unique(draws, axis=0))
    whole, tried = _grown(evaluate, draws)
    labels = _islands(rng, whole, tried.finite(), draws)
    if not 0 < labels.max() < most_modes:
        return whole, tried
    main = draws[labels == np.bincount(labels).argmax()]
    fits = []
    pools = []
    for label in np.unique(labels):
        own = draws[labels == label]
        # A light mode has too few draws, so it borrows the deviations of the heaviest.
        fit, tried = _grown(
            evaluate, np.vstack([own, main[len(own) :] - main.mean(axis=0) + own.mean(axis=0)])
        )
        fits.append(fit)
        pools.append(tried)
    tried = concatenate(pools)
    return _weighted(fits, tried.finite()), tried


def corrected(evaluate: Evaluator, old: LowRank, pool: Points) -> LowRank:
    labels = old.log_shares(pool.positions).argmax(axis=1)
    return _weighted([_one(evaluate, pool.take(labels == label)) for label in np.unique(labels)], pool)


def _grown(evaluate: Evaluator, draws: Float[np.ndarray, "M D"]) -> tuple[LowRank, Points]:
    """From as many of the draws as its directions call for."""
    draws = draws[: most_rows(draws.shape[1])]
    tried = evaluate(draws[:FEWEST_ROWS])
    while True:
        fit = _one(evaluate, tried.finite())
        if tried.size >= min(len(draws), _ROWS_A_DIRECTION * fit.rank):
            return fit, tried
        tried = concatenate([tried, evaluate(draws[tried.size : 2 * tried.size])])


def _one(evaluate: Evaluator, points: Points) -> LowRank:
    model = evaluate.model
    start = starts.base(model)
    if points.size < 2:
        return start
    if model.prior is None:
        offsets, slopes = (rows - rows.mean(axis=0) for rows in (points.positions, points.slopes))
        start = low_rank.diagonal(offsets, slopes, start.plain(points.positions.std(axis=0)[None], 0))
    return fitted(start, points, model.prior is not None)


def _islands(
    rng: np.random.Generator, fit: LowRank, pool: Points, draws: Float[np.ndarray, "M D"]
) -> Int[np.ndarray, " M"]:
    """Each draw's mode. Modes lie apart along the directions in which one Gaussian misses the gradients."""
    if pool.size <= _AXES:
        return np.zeros(len(draws), int)
    zeros = np.zeros(pool.size, int)
    white = fit.whiten(pool.positions, zeros)
    axes = np.linalg.svd(fit.white_gradient(pool.slopes, white, zeros) - white, full_matrices=False)[2]
    seen = fit.whiten(draws, np.zeros(len(draws), int)) @ axes[:_AXES].T
    mixture = mixture_of(rng, seen)
    islands = clusters.islands(mixture, clusters.Cloud(seen, np.ones(len(seen))))
    return islands[mixture.log_shares(seen).argmax(axis=1)]


def _weighted(fits: list[LowRank], pool: Points) -> LowRank:
    fit = low_rank.joined(fits, np.ones(len(fits)))
    labels = fit.log_shares(pool.positions).argmax(axis=1)
    log_ratios = squares(fit.whiten(pool.positions, labels)) / 2 + fit.log_volumes[labels] - pool.potential
    return fit._replace(weights=mode_weights(log_masses(log_ratios, labels, np.full(fit.size, -np.inf), 1)))
