"""A low-rank Gaussian for each mode, from gradients. So many unknowns have too few draws for a covariance."""

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit import clusters, low_rank
from ..._fit.low_rank import FEWEST_ROWS, LowRank, most_rows
from ..._fit.mixture import squares
from ..._fit.proposal import Proposal
from ..adapt.thin import compare, fitted
from ..adapt.warmup import log_masses, mode_weights
from ..explore import starts
from .correction import mixture_of, proposal_of

_ROWS_A_DIRECTION = 3
# Gradients that are missed by this mean square leave weights of a log variance over one.
_MOST_MISFIT = 4.0
# Modes are told apart along so many directions.
_AXES = 4
# A mean square error of the gradients that calls for a wider copy; how much wider, for one direction; and its
# weight.
_SKEWED = 0.2
_WIDER = 1.5
_TAIL_WEIGHT = 0.2


def begin(
    rng: np.random.Generator, evaluate: Evaluator, draws: Float[np.ndarray, "M D"], most_modes: int
) -> tuple[LowRank, Points]:
    """The fit, and the runs that it took."""
    draws = rng.permutation(np.unique(draws, axis=0))
    tried = evaluate(draws[:FEWEST_ROWS])
    labels = _islands(rng, _one(evaluate, tried.finite()), tried.finite(), draws)
    if not 0 < labels.max() < most_modes:
        return _grown(evaluate, draws, tried)
    main = draws[labels == np.bincount(labels).argmax()]
    fits = []
    pools = []
    for label in np.unique(labels):
        own = draws[labels == label]
        # A light mode has too few draws, so it borrows the deviations of the heaviest.
        own = np.vstack([own, main[len(own) :] - main.mean(axis=0) + own.mean(axis=0)])
        fit, tried = _grown(evaluate, own, evaluate(own[:FEWEST_ROWS]))
        fits.append(fit)
        pools.append(tried)
    tried = concatenate(pools)
    return _weighted(fits, tried.finite()), tried


def corrected(evaluate: Evaluator, old: LowRank, pool: Points) -> LowRank:
    labels = old.log_shares(pool.positions).argmax(axis=1)
    return _weighted([_one(evaluate, pool.take(labels == label)) for label in np.unique(labels)], pool)


def with_tails(body: LowRank, pool: Points) -> Proposal:
    """Gradients fit the steep side of a skewed posterior. A wider copy covers the long one."""
    proposal = proposal_of(body)
    if np.median(squares(_errors(body, pool))) < _SKEWED:
        return proposal
    fits = [body.take(label) for label in range(body.size)]
    # A Student t spreads its tails over all the unknowns, and only the informed directions need them.
    wide = [
        fit.reshaped(fit.widths, fit.directions, fit.scales * (1 + _WIDER / max(fit.rank, 1) ** 0.5))
        for fit in fits
    ]
    return proposal_of(low_rank.joined(fits + wide, np.append(body.weights, _TAIL_WEIGHT * body.weights)))


def _grown(evaluate: Evaluator, draws: Float[np.ndarray, "M D"], tried: Points) -> tuple[LowRank, Points]:
    """From as many of the draws as its directions call for. Few rows take many like directions for noise."""
    draws = draws[: most_rows(draws.shape[1])]
    while True:
        fit = _one(evaluate, tried.finite())
        misfits = squares(_errors(fit, tried.finite()))
        explained = not misfits.size or np.median(misfits) < _MOST_MISFIT
        if tried.size == len(draws) or (explained and tried.size >= _ROWS_A_DIRECTION * fit.rank):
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


def _errors(fit: LowRank, points: Points) -> Float[np.ndarray, "M D"]:
    """Of the white gradients."""
    return compare(fit, points, fit.log_shares(points.positions).argmax(axis=1))[0]


def _islands(
    rng: np.random.Generator, fit: LowRank, pool: Points, draws: Float[np.ndarray, "M D"]
) -> Int[np.ndarray, " M"]:
    """Each draw's mode. Modes lie apart along the directions in which one Gaussian misses the gradients."""
    if pool.size <= _AXES:
        return np.zeros(len(draws), int)
    axes = np.linalg.svd(_errors(fit, pool), full_matrices=False)[2]
    seen = fit.whiten(draws, np.zeros(len(draws), int)) @ axes[:_AXES].T
    mixture = mixture_of(rng, seen)
    islands = clusters.islands(mixture, clusters.Cloud(seen, np.ones(len(seen))))
    return islands[mixture.log_shares(seen).argmax(axis=1)]


def _weighted(fits: list[LowRank], pool: Points) -> LowRank:
    fit = low_rank.joined(fits, np.ones(len(fits)))
    labels = fit.log_shares(pool.positions).argmax(axis=1)
    log_ratios = squares(fit.whiten(pool.positions, labels)) / 2 + fit.log_volumes[labels] - pool.potential
    return fit._replace(weights=mode_weights(log_masses(log_ratios, labels, np.full(fit.size, -np.inf), 1)))
