"""The fitter of a low-rank Gaussian for each mode."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit import low_rank
from ..._fit.base import labels_of
from ..._fit.low_rank import FEWEST_ROWS, TOLERATED, LowRank, most_rows
from ..._fit.mixture import squares
from ..kernel import QUARTER_TURN
from .warmup import Warmup, donors, log_masses, mode_weights

_ROWS_A_DIRECTION = 5
_MOST_WINDOWS = 5
_LAST_WINDOW = 12
# An angle at which a trajectory takes three steps or fewer.
_FLUENT = 0.55
# A fit may be this much wider than the particles, which is more than chance accounts for.
_WIDER = 1.4
# Another window pays while the last one cut the misfit of the gradients to this share.
_PROGRESS = 0.7


class Thin(NamedTuple):
    misfit: float = math.inf  # the mean square error of the white gradient in the last window
    first_steps: int = 16

    def window_length(self, warmup: Warmup) -> int:
        size, dimension = warmup.points.positions.shape
        if warmup.settled:
            return _LAST_WINDOW * 2**warmup.attempt
        fit = _gaussians(warmup)
        rows = max(FEWEST_ROWS, _ROWS_A_DIRECTION * fit.rank) * fit.size
        rows *= 1.5**warmup.windows * 3**warmup.attempt
        return max(4, math.ceil(min(rows, max(most_rows(dimension), 4 * FEWEST_ROWS) * fit.size) / size))

    def refit(self, rng: np.random.Generator, evaluate: Evaluator, warmup: Warmup) -> tuple["Thin", Warmup]:
        old = _gaussians(warmup)
        size = warmup.points.size
        pool = warmup.pool
        labels = labels_of(old, pool.positions, rng.random(pool.size))
        errors, log_ratios = compare(old, pool, labels)
        misfits = squares(errors)
        misfit = float(np.median(misfits))
        # The gradients can be matched while a wall, which they do not see, cuts the steps short.
        fluent = warmup.kernel.angle > _FLUENT
        usual = misfits <= 25 * misfit + 1
        fits = [old.take(k) for k in range(old.size)]
        for k, fit in enumerate(fits):
            rows = (labels == k) & usual
            if not (fluent and misfit < TOLERATED / 4) and rows.sum() >= max(2 * fit.rank, FEWEST_ROWS // 2):
                fits[k] = fitted(fit, pool.take(rows), evaluate.model.prior is not None)
        log_mass = log_masses(log_ratios, labels, warmup.log_mass, 1)
        new = low_rank.joined(fits, mode_weights(log_mass))

        settled = (fluent and misfit < TOLERATED) or misfit > _PROGRESS * self.misfit
        settled |= warmup.windows + 1 >= _MOST_WINDOWS
        kernel = warmup.kernel
        kernel = kernel._replace(
            fit=kernel.fit._replace(components=new), length=max(kernel.length, QUARTER_TURN)
        )
        return Thin(misfit), warmup._replace(
            points=warmup.points.take(
                donors(rng, pool.potential.reshape(-1, size), labels[-size:], log_mass)
            ),
            kernel=kernel,
            log_mass=log_mass,
            window=(),
            windows=warmup.windows + 1,
            settled=bool(settled),
        )


def _gaussians(warmup: Warmup) -> LowRank:
    components = warmup.kernel.fit.components
    assert isinstance(components, LowRank)
    return components


def compare(
    fit: LowRank, pool: Points, labels: Int[np.ndarray, " M"]
) -> tuple[Float[np.ndarray, "M D"], Float[np.ndarray, " M"]]:
    """For each point, the error of the fit's white gradient, and log(posterior / fit)."""
    white = fit.whiten(pool.positions, labels)
    errors = fit.white_gradient(pool.slopes, white, labels) - white
    return errors, squares(white) / 2 + fit.log_stretch(white, labels) - pool.potential


def fitted(old: LowRank, pool: Points, has_prior: bool) -> LowRank:
    """Gradients do not see a wall, so the fit may be only a little wider than the particles."""
    positions = pool.positions
    spread = old.base_steps(positions).std(axis=0)
    # Without a wall, the two standard deviations of a coordinate multiply to one or more.
    walled = (spread > 0) & (spread * old.base_gradients(pool.slopes).std(axis=0) < 1 / 8)
    widest = np.where(walled, _WIDER * spread, np.inf)
    fit = low_rank.from_gradients(positions, pool.slopes, old.emptied(pool.size, has_prior), widest)
    fit = low_rank.no_wider(fit.trimmed(), positions, _WIDER).trimmed()
    return low_rank.centred(fit, positions.mean(axis=0)[None], pool.slopes.mean(axis=0)[None])
