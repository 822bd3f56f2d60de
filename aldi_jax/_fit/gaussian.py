"""Fitting a Gaussian to one mode's particles. All of it happens in the white coordinates of the last fit."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._algebra.arrays import dot, namespace
from .._algebra.symmetric import eigen, from_eigen, spectrum
from .mixture import GAUSSIAN, log_student, squares

Fit = tuple[Float[Any, " D"], Float[Any, "D D"]]  # a mean and a root

# Gradients fit a posterior's steep side, but its long tail is what a trajectory is slow to cross.
LEANING = 0.6
# A posterior that is wider than its fit by more than this has several modes, or a funnel.
_MOST_EXCESS = 3.0
_BLENDS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.95)
_DEGREES_OF_FREEDOM = np.array([2.0, 4.0, 8.0, 16.0, 40.0, 100.0, 300.0, GAUSSIAN])
# A regression of the potential solves for one weight a point, at a cost of their number cubed.
MOST_REGRESSED = 800
_RIDGES = np.geomspace(1e-8, 1e2, 11)


class Scatter(NamedTuple):
    """Sums over white positions and their gradients. Those of several ensembles may be added."""

    count: Float[Any, ""]
    totals: Float[Any, "2 D"]
    products: Float[Any, "3 D D"]  # of the deviations: each with itself, and then the two together

    @classmethod
    def of(cls, white: Float[Any, "M D"], gradients: Float[Any, "M D"]) -> "Scatter":
        xp = namespace(white, gradients)
        kept = (ordinary(white) & ordinary(gradients))[:, None]
        count = kept.sum(dtype=white.dtype)
        totals = []
        deviations = []
        for rows in (white, gradients):
            totals.append(xp.where(kept, rows, 0).sum(axis=0))
            deviations.append(xp.where(kept, rows - totals[-1][None] / xp.maximum(count, 1), 0))
        products = [dot(deviations[i].T, deviations[j]) for i, j in ((0, 0), (1, 1), (0, 1))]
        return cls(count, xp.stack(totals), xp.stack(products))


def ordinary(rows: Float[Any, "M D"]) -> Bool[Any, " M"]:
    """All but the far tail, which would make a second moment erratic."""
    xp = namespace(rows)
    radius = squares(rows) + rows.shape[1] / 4
    return radius <= 25 * xp.exp(xp.log(xp.minimum(radius, xp.finfo(rows.dtype).max)).mean())


def from_scatter(
    scatter: Scatter, leaning: float = 0.0
) -> tuple[Float[Any, " D"], Float[Any, "D D"], Float[Any, "D D"]]:
    """Solves M Cov(∇Φ) M = Cov(u), exact for a Gaussian however far the particles are from equilibrium.

    Any other posterior is wider than M, and `leaning` moves M that share of the way to Cov(u), in logarithm.
    Returns the mean, a root of M, and the root's inverse.
    """
    xp = namespace(scatter)
    count, totals, products = scatter
    dimension = totals.shape[1]
    # A few imagined draws from the last fit keep both covariances regular.
    imagined = dimension / 8
    covariances = (products + imagined * xp.eye(dimension, dtype=totals.dtype)[None]) / (count + imagined)
    variances, rebuild = spectrum(covariances[0])
    widths = xp.sqrt(xp.maximum(variances, imagined / (count + imagined)))
    spread = rebuild(widths)
    inverse_spread = rebuild(1 / widths)
    information, axes = eigen(dot(spread, dot(covariances[1], spread)))
    rebuild = functools.partial(from_eigen, axes)
    # Gradients do not see a wall, so the fit may be only a little wider than the particles, or far from them.
    # By chance alone, the least variance of a few correlated rows falls to the Marchenko-Pastur edge.
    edge = xp.maximum(1 - xp.sqrt(2 * dimension / (count + imagined)), 1 / 4) ** 2
    shrinking = xp.maximum(information, edge**2 / 4) ** -0.25
    mean, slope = totals / xp.maximum(count, 1)
    step = xp.clip(dot(dot(slope, spread), rebuild(shrinking**2)), -1, 1)
    # Along each axis, Cov(u) / M estimates one over the correlation of u and ∇Φ. That correlation itself has
    # no noise for a Gaussian, and the ratio sees walls, so the smaller of the two is believed.
    together = (dot(dot(inverse_spread, covariances[2]), dot(spread, axes)) * axes).sum(axis=0)
    excess = shrinking**-2 / xp.maximum(together, 1)
    shrinking *= xp.clip(excess, 1, _MOST_EXCESS) ** (leaning / 2)
    return (
        mean - dot(step, spread),
        dot(rebuild(shrinking), spread),
        dot(inverse_spread, rebuild(1 / shrinking)),
    )


def from_gradients(
    white: Float[np.ndarray, "M D"], gradients: Float[np.ndarray, "M D"], leaning: float = 0.0
) -> Fit:
    return from_scatter(Scatter.of(white, gradients), leaning)[:2]


def from_potential(
    white: Float[np.ndarray, "M D"], potential: Float[np.ndarray, " M"], held_out: Bool[np.ndarray, " M"]
) -> Fit:
    """The Gaussian of the best quadratic, blended with the particles' moments if that predicts better.

    A ridge regression on what the last fit misses, so it gains from fewer points than it has terms.
    """
    dimension = white.shape[1]
    distinct = np.sort(np.unique(potential, return_index=True)[1])
    rows = distinct[ordinary(white[distinct])][-min(MOST_REGRESSED, 8 * (dimension + 2) ** 2) :]
    points = white[rows]
    missed = potential[rows] - squares(white[rows]) / 2
    inner = points @ points.T
    gram = inner + inner**2 / 4
    gram = gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()
    values, vectors = np.linalg.eigh(gram)
    projected = (missed - missed.mean()) @ vectors
    # Generalised cross-validation picks the ridge. The constant takes one degree of freedom.
    ridges = _RIDGES[:, None] * (values.mean() + 1e-12)
    left = ridges / (np.maximum(values, 0) + ridges)
    best = np.argmin(squares(left * projected) / np.maximum(left.sum(axis=1) - 1, 1e-12) ** 2)
    weights = vectors @ (projected * left[best] / ridges[best])
    weights -= weights.mean()
    curvatures, rebuild = spectrum(np.eye(dimension) + points.T * weights @ points / 2)
    # The potential says nothing of a direction in which it is flat or falls.
    curvatures = np.maximum(curvatures, 1 / 9)
    root = rebuild(curvatures**-0.5)
    centre = points.mean(axis=0)
    step = (-weights @ points @ rebuild(1 / curvatures) - centre) @ rebuild(curvatures**0.5)
    return _blended(white, centre + np.clip(step, -3, 3) @ root, root, held_out)


def from_residuals(
    white: Float[np.ndarray, "M D"], residuals: Float[np.ndarray, "M K"], held_out: Bool[np.ndarray, " M"]
) -> Fit:
    """The posterior of the best affine model, blended with the particles' moments if that predicts better.

    `residuals` holds the whitened data and prior together. The regression is exact for an affine model from
    D + 1 particles, where moments need thousands; but for a curved one it is too narrow.
    """
    dimension = white.shape[1]
    centre = white.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(white - centre, residuals - residuals.mean(axis=0), rcond=1e-6)
    mean = np.zeros(dimension)
    root = np.eye(dimension)
    if rank == dimension:
        axes, values, outputs = np.linalg.svd(slopes, full_matrices=False)
        root = axes.T / np.maximum(values, 0.03)[:, None]
        mean = centre - (outputs @ residuals.mean(axis=0)) @ root
    return _blended(white, mean, root, held_out)


def _moments(rows: Float[np.ndarray, "M D"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, variances and axes."""
    mean = rows.mean(axis=0)
    values, vectors = np.linalg.eigh((rows - mean).T @ (rows - mean))
    return mean, np.maximum(values, 0) / len(rows), vectors.T


def _blended(
    white: Float[np.ndarray, "M D"],
    mean: Float[np.ndarray, " D"],
    root: Float[np.ndarray, "D D"],
    held_out: Bool[np.ndarray, " M"],
) -> Fit:
    if held_out.all() or not held_out.any():
        return mean, root

    white = np.linalg.solve(root.T, (white - mean).T).T
    losses = sum(_blend_losses(white[~rows], white[rows]) for rows in (held_out, ~held_out))
    blend = _BLENDS[np.argmin(losses)]
    offset, variances, axes = _moments(white)
    return mean + blend * offset @ root, np.sqrt(1 - blend + blend * variances)[:, None] * axes @ root


def _blend_losses(fitted: Float[np.ndarray, "M D"], tested: Float[np.ndarray, "L D"]) -> np.ndarray:
    offset, variances, axes = _moments(fitted)
    tested = tested @ axes.T
    offset = axes @ offset
    blends = np.array(_BLENDS)[:, None]
    variances = 1 - blends + blends * variances
    errors = tested.var(axis=0) + (tested.mean(axis=0) - blends * offset) ** 2
    return np.sum(errors / variances + np.log(variances), axis=1)


def tails(white: Float[np.ndarray, "M D"]) -> float:
    """The likeliest degrees of freedom of a Student t."""
    return float(
        _DEGREES_OF_FREEDOM[
            log_student(squares(white)[:, None], _DEGREES_OF_FREEDOM, white.shape[1]).sum(axis=0).argmax()
        ]
    )
