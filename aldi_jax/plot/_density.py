"""Smooth densities of one or two quantities, on the unit interval or square."""

import itertools

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float

CELLS = 96
# Room for the kernel's tails, which would otherwise wrap around.
_PADDED = 144
# Scott's rule suits one Gaussian. Several modes or a thin curve need a fraction of it.
_FRACTIONS = (1.2, 0.8, 0.5, 0.3, 0.15, 0.06)
# Of the marginals' widths, for a pair.
_MULTIPLES = (2.5, 1.6, 1.0, 0.5)
# Of the kernels whose error is within this share of the least, the widest is taken.
_AS_GOOD = 0.004


def density(points: Float[np.ndarray, "M d"], held_out: Bool[np.ndarray, " M"]) -> Float[np.ndarray, "..."]:
    """The mass in each cell, by the Gaussian kernel that best predicts the `held_out` points from the rest.

    Whole chains should be held out, since a draw is too easy to predict from its neighbours in time.
    """
    return _estimate(points, held_out)[0]


def _estimate(
    points: Float[np.ndarray, "M d"], held_out: Bool[np.ndarray, " M"]
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "d d"]]:
    """The masses, and the kernel's covariance in cells."""
    size = points.shape[1]
    inside = ((points >= 0) & (points <= 1)).all(axis=1)
    points, held_out = points[inside], held_out[inside]
    cells = np.ravel(np.ravel_multi_index(tuple((points.T * CELLS).astype(int)), (CELLS,) * size, "clip"))
    training, test = (
        np.bincount(cells[rows], minlength=CELLS**size).reshape((CELLS,) * size).astype(np.float32)
        for rows in (~held_out, held_out)
    )
    if not training.any() or not test.any():
        return (training + test) / max(1, len(cells)), np.eye(size)
    scott = np.atleast_2d(np.cov(points.T * CELLS)) * len(cells) ** (-2 / (size + 4))
    candidates = [scott * fraction**2 for fraction in _FRACTIONS]
    if size > 1:
        # A kernel along the correlation suits a ridge. Separate modes need each marginal's own width.
        upright = np.diag([_estimate(column[:, None], held_out)[1].item() for column in points.T])
        candidates += [upright * multiple**2 for multiple in _MULTIPLES]

    def squared_error(covariance: Float[np.ndarray, "d d"]) -> float:
        found = _smooth(training / training.sum(), _kernel(covariance))
        return float(np.sum(found * (found - 2 * test / test.sum())))

    errors = np.array([squared_error(candidate) for candidate in candidates])
    good = errors <= errors.min() + _AS_GOOD * abs(errors.min())
    best = max(itertools.compress(candidates, good), key=np.linalg.det)
    found = _smooth(training + test, _kernel(best))
    return found / found.sum(), best


def level_of(masses: Float[np.ndarray, "..."], share: float) -> float:
    """The cells above this level hold `share` of the mass."""
    ordered = np.sort(masses, axis=None)[::-1]
    return float(ordered[min(np.searchsorted(np.cumsum(ordered), share), len(ordered) - 1)])


def _kernel(covariance: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "..."]:
    """Its Fourier transform. It is never much narrower than a cell, so that contours show no steps."""
    size = len(covariance)
    axes = [np.fft.fftfreq(_PADDED)] * (size - 1) + [np.fft.rfftfreq(_PADDED)]
    waves = 2 * np.pi * np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return np.exp(-np.sum(waves @ (covariance + 0.5 * np.eye(size)) * waves, axis=-1) / 2).astype(np.float32)


def _smooth(counts: Float[np.ndarray, "..."], kernel: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Divided by the kernel's mass inside the grid, so that a density does not sag towards a bound."""
    padded, both = (_PADDED,) * counts.ndim, np.stack([counts, np.ones_like(counts)])
    smoothed = np.asarray(scipy.fft.irfftn(np.asarray(scipy.fft.rfftn(both, padded)) * kernel, padded))
    found, inside = smoothed[(slice(None), *[slice(CELLS)] * counts.ndim)]
    return np.maximum(found, 0) / inside
