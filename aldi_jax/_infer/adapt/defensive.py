"""A defensive component (Hesterberg, 1995), for light, wide mass that short chains would visit too seldom."""

import numpy as np
import scipy.special

from ..._evaluation.points import Points
from ..._fit.approximation import Approximation
from ..._fit.mixture import squares
from ..._fit.weights import effective_size
from ..run import Run

# In widths of the fit.
_SCALES = np.geomspace(3, 50, 16)
# A position is beyond the fit where the posterior is this much denser, in its log.
_BEYOND = 2.0
# A model should not be run at absurd values: this many prior standard deviations, in the root mean square.
_FARTHEST = 5.0


def widened(
    rng: np.random.Generator,
    run: Run,
    fit: Approximation,
    closest: Approximation,
    particles: Points,
    count: int | None = None,
) -> Approximation:
    """`fit`, with a wide component if there is mass for one that even `closest` misses."""
    prior = run.evaluate.model.prior
    count = count or run.evaluate.round_width
    dimension = particles.positions.shape[1]
    labels = rng.choice(fit.size, count, p=fit.weights)
    white = np.resize(_SCALES, count)[:, None] * rng.standard_normal((count, dimension))
    positions = fit.colour(white, labels)
    rows = np.isfinite(positions).all(axis=1)
    if prior is not None:
        rows &= squares(prior.whiten(positions)) < _FARTHEST**2 * dimension
    if not rows.any():
        return fit
    labels = labels[rows]
    white = white[rows]
    positions = positions[rows]

    log_integral = -np.median(particles.potential + closest.log_density(particles.positions))
    log_posterior = -run.evaluate(positions).potential - log_integral
    terms = -squares(white)[:, None] / (2 * _SCALES**2) - dimension * np.log(_SCALES)
    log_drawn = scipy.special.logsumexp(terms, axis=1, b=1 / len(_SCALES))
    log_drawn += np.log(fit.weights[labels]) - fit.log_stretch(white, labels)
    beyond = log_posterior > closest.log_density(positions) + _BEYOND
    masses = np.where(beyond, np.exp(np.minimum(log_posterior - log_drawn, 20)), 0) / count
    if not masses.sum() >= run.settings.least_mass or effective_size(masses) < 3:
        return fit
    label = int(np.bincount(labels, masses).argmax())
    factor = np.sqrt(np.average(squares(white), weights=masses * (labels == label)) / dimension)
    share = float(np.clip(2 * masses.sum(), 0.1, 0.5))
    return fit._replace(components=fit.components.widened(label, factor, share))
