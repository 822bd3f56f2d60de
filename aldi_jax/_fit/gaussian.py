"""Fitting a Gaussian to one mode's particles. All of it happens in the white coordinates of the last fit."""

import numpy as np
from jaxtyping import Bool, Float

from .mixture import GAUSSIAN, log_student, squares

Fit = tuple[Float[np.ndarray, " D"], Float[np.ndarray, "D D"]]  # a mean and a root

_BLENDS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.95)
_FREEDOMS = np.array([2.0, 4.0, 8.0, 16.0, 40.0, 100.0, 300.0, GAUSSIAN])


def _moments(rows: Float[np.ndarray, "M D"], prior_rows: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, variances and axes of a Gaussian that `prior_rows` draws pull towards the last fit."""
    mean = rows.mean(axis=0)
    deviations = rows - mean
    values, vectors = np.linalg.eigh(deviations.T @ deviations)
    return mean, (np.maximum(values, 0) + prior_rows) / (len(rows) + prior_rows), vectors.T


def _ordinary(rows: Float[np.ndarray, "M D"]) -> Bool[np.ndarray, " M"]:
    """All but the far tail, which would make a second moment erratic."""
    radius = squares(rows - np.median(rows, axis=0))
    return radius <= 25 * np.median(radius) + 1e-12


def from_gradients(white: Float[np.ndarray, "M D"], gradients: Float[np.ndarray, "M D"]) -> Fit:
    """Solves M Cov(∇Φ) M = Cov(u), exact for a Gaussian however far the particles are from equilibrium."""
    kept = _ordinary(white) & _ordinary(gradients)
    white, gradients = (white[kept], gradients[kept]) if kept.any() else (white, gradients)
    prior_rows = white.shape[1] / 8
    mean, variances, axes = _moments(white, prior_rows)
    spread = np.sqrt(variances)[:, None] * axes
    deviations = (gradients - gradients.mean(axis=0)) @ spread.T
    information = (deviations.T @ deviations + prior_rows * np.diag(variances)) / (len(white) + prior_rows)
    values, vectors = np.linalg.eigh(information)
    # Gradients do not see a wall, so the fit may be only a little wider than the particles, or far from them.
    root = np.maximum(values, 1 / 4)[:, None] ** -0.25 * (vectors.T @ spread)
    return mean - np.clip(root @ gradients.mean(axis=0), -1, 1) @ root, root


def from_residuals(
    white: Float[np.ndarray, "M D"], residuals: Float[np.ndarray, "M K"], held_out: Bool[np.ndarray, " M"]
) -> Fit:
    """The posterior of the best affine model, blended with the particles' moments if that predicts better.

    `residuals` holds the whitened data and prior together. The regression is exact for an affine model from
    D + 1 particles, where moments need thousands; but for a curved one it is too narrow.
    """
    dimension, centre = white.shape[1], white.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(white - centre, residuals - residuals.mean(axis=0), rcond=1e-6)
    mean, root = np.zeros(dimension), np.eye(dimension)
    if rank == dimension:
        axes, values, outputs = np.linalg.svd(slopes, full_matrices=False)
        root = axes.T / np.maximum(values, 0.03)[:, None]
        mean = centre - (outputs @ residuals.mean(axis=0)) @ root
    if held_out.all() or not held_out.any():
        return mean, root

    white = np.linalg.solve(root.T, (white - mean).T).T
    losses = sum(_blend_losses(white[~rows], white[rows]) for rows in (held_out, ~held_out))
    blend = _BLENDS[np.argmin(losses)]
    offset, variances, axes = _moments(white, 0)
    return mean + blend * offset @ root, np.sqrt(1 - blend + blend * variances)[:, None] * axes @ root


def _blend_losses(fitted: Float[np.ndarray, "M D"], tested: Float[np.ndarray, "L D"]) -> np.ndarray:
    offset, variances, axes = _moments(fitted, 0)
    tested, offset = tested @ axes.T, axes @ offset
    blends = np.array(_BLENDS)[:, None]
    variances = 1 - blends + blends * variances
    errors = tested.var(axis=0) + (tested.mean(axis=0) - blends * offset) ** 2
    return np.sum(errors / variances + np.log(variances), axis=1)


def tails(white: Float[np.ndarray, "M D"]) -> float:
    """The likeliest degrees of freedom of a Student t."""
    return float(
        _FREEDOMS[log_student(squares(white)[:, None], _FREEDOMS, white.shape[1]).sum(axis=0).argmax()]
    )
