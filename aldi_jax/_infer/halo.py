"""A look far beyond the fit, for a light, wide component that short chains would visit too seldom."""

import numpy as np
import scipy.special

from .._evaluation.oracle import Oracle
from .._fit.clusters import join
from .._fit.mixture import Mixture, squares
from .._fit.proposal import log_mixtures
from .._fit.weights import effective_size
from .sampling import Sampling
from .tempering import round_width

# In widths of the fit.
_SCALES = np.geomspace(3, 50, 16)
# A position is beyond the fit where the posterior is this much denser, in its log.
_BEYOND = 2.0
# Less mass than this is a few draws in a thousand, which no estimate would notice.
_LEAST_MASS = 3e-3
# A model should not be run at absurd values: this many prior standard deviations, in the root mean square.
_FARTHEST = 5.0


def widened(rng: np.random.Generator, oracle: Oracle, phase: Sampling) -> Sampling:
    """`phase`, with a wide component in its kernel if there is mass for one."""
    fit, prior = phase.kernel.mixture, oracle.model.prior
    if not isinstance(fit, Mixture):
        return phase
    count, dimension = round_width(oracle), oracle.model.dimension
    labels = rng.choice(fit.size, count, p=fit.weights)
    white = np.resize(_SCALES, count)[:, None] * rng.standard_normal((count, dimension))
    positions = fit.colour(white, labels)
    if prior is not None:
        rows = squares(prior.whiten(positions)) < _FARTHEST**2 * dimension
        labels, white, positions = labels[rows], white[rows], positions[rows]
    if not len(positions):
        return phase

    def log_fit(positions: np.ndarray) -> np.ndarray:
        known = phase.jumper or phase.kernel
        assert isinstance(known.mixture, Mixture)
        return log_mixtures(known.mixture, known.mixture.weights[None], known.freedom, positions)[0]

    log_posterior = -oracle(positions).potential + np.median(
        phase.points.potential + log_fit(phase.points.positions)
    )
    terms = -squares(white)[:, None] / (2 * _SCALES**2) - dimension * np.log(_SCALES)
    log_drawn = (
        scipy.special.logsumexp(terms, axis=1, b=1 / len(_SCALES))
        + np.log(fit.weights[labels])
        - fit.log_volumes[labels]
    )
    masses = (
        np.where(
            log_posterior > log_fit(positions) + _BEYOND, np.exp(np.minimum(log_posterior - log_drawn, 20)), 0
        )
        / count
    )
    if masses.sum() < _LEAST_MASS or effective_size(masses) < 3:
        return phase
    label = np.bincount(labels, masses).argmax()
    scale = np.sqrt(np.average(squares(white), weights=masses * (labels == label)) / dimension)
    halo, share = (
        Mixture.of(fit.means[[label]], scale * fit.roots[[label]], [1.0]),
        np.clip(2 * masses.sum(), 0.1, 0.5),
    )
    return phase._replace(
        kernel=phase.kernel._replace(mixture=join([fit, halo], [1 - share, share])), period=1
    )
