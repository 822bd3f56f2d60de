"""The noise on the observations, at many positions at once. It costs no run, so it is never emulated."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from ..._fit.mixture import squares
from ..._targets.model import Model
from ..._targets.noise import usable, without_omitted

# Where the noise is a multiple of itself by one unknown, that multiple is tabulated here.
_GRID = np.linspace(-8, 8, 641)
_PROBES = 6
_BLOCK = 2**21


class Level(NamedTuple):
    """The log of the covariance over the reference's, along one white coordinate."""

    coordinate: int
    log_factors: Float[np.ndarray, " G"]

    def at(self, white: Float[np.ndarray, "M D"]) -> Float[np.ndarray, " M"]:
        return np.interp(white[:, self.coordinate], _GRID, self.log_factors)


def observations(model: Model) -> Float[np.ndarray, " K"]:
    """Zero where one is omitted, and for a log-likelihood."""
    if model.noise is not None:
        return np.asarray(model.noise.observations, float)
    return np.zeros(1) if model.data is None else np.asarray(model.data.mean, float)


def units(
    model: Model, white: Float[np.ndarray, " D"], outputs: Float[np.ndarray, " K"]
) -> Float[np.ndarray, " K"]:
    """The noise's sd at one run. An omitted output gets the others' typical ratio of sd to size."""
    if model.output is None:
        return np.ones(1)
    if model.data is not None:
        sd = np.asarray(model.data.covariance.std, float)
    else:
        matrix = covariance(model, _physical(model, white), outputs)
        sd = np.sqrt(np.diag(matrix) if matrix.ndim == 2 else matrix)
    sd = np.broadcast_to(sd, outputs.shape)
    if model.present is None or np.all(model.present):
        return sd.copy()
    present = np.asarray(model.present)
    sizes = np.abs(usable(outputs, present))
    ratio = np.median(sd[present] / np.maximum(sizes, sd)[present])
    return np.where(present, sd, ratio * np.maximum(sizes, np.median(sizes[~present])) + 1e-150)


def covariance(
    model: Model, physical: Float[np.ndarray, " P"], outputs: Float[np.ndarray, " K"]
) -> Float[np.ndarray, "..."]:
    """Of noise that is a function: a scalar, a diagonal or a matrix. NaN where the function has no value."""
    assert model.noise is not None
    try:
        position = model.space.layout.unflatten(physical.copy())
        return np.asarray(model.noise.covariance(position, np.array(usable(outputs, model.present))))
    except (ArithmeticError, ValueError):
        # A mistake in the function has shown at the first true run. This is a place outside its domain.
        return np.array(np.nan)


def whitened(
    model: Model, matrix: Float[np.ndarray, "..."] | None, errors: Float[np.ndarray, "M K"]
) -> tuple[Float[np.ndarray, "M K"], float]:
    """The errors under this covariance, or the model's constant one; and the log determinant of the first."""
    present = model.present
    errors = errors if present is None else np.where(present, errors, 0)
    if matrix is None:
        return (errors if model.data is None else model.data.covariance.whiten(errors)), 0.0
    matrix = np.asarray(without_omitted(matrix, present))
    if matrix.ndim < 2:
        return errors / np.sqrt(matrix), float(np.log(matrix).mean() * model.width)
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return errors, np.nan
    white = scipy.linalg.solve_triangular(root, errors.T, lower=True, check_finite=False).T
    return white, float(2 * np.log(np.diag(root)).sum())


def misfits(
    model: Model, white: Float[np.ndarray, "M D"], coefficients: Float[np.ndarray, "M R"], decode: Any
) -> Float[np.ndarray, "2 M"]:
    """χ² and the log determinant, for any function. `decode` gives the outputs."""
    physical = _physical(model, white)
    data = observations(model)
    found = np.empty((2, len(white)))
    length = max(1, _BLOCK // model.width)
    for first in range(0, len(white), length):
        for row, outputs in enumerate(decode(coefficients[first : first + length]), first):
            matrix = covariance(model, physical[row], outputs)
            errors, found[1, row] = whitened(model, matrix, (outputs - data)[None])
            found[0, row] = squares(errors[0])
    return found


def reads(
    rng: np.random.Generator, model: Model, white: Float[np.ndarray, " D"], outputs: Float[np.ndarray, " K"]
) -> Bool[np.ndarray, " D"]:
    """The coordinates that change the noise, around this run."""
    if model.noise is None:
        return np.zeros(len(white), bool)
    own = covariance(model, _physical(model, white), outputs)
    moved = _physical(model, white + np.diag(rng.uniform(0.3, 0.6, len(white))))
    return np.array([not np.array_equal(covariance(model, row, outputs), own) for row in moved])


def level(
    rng: np.random.Generator, model: Model, white: Float[np.ndarray, " D"], outputs: Float[np.ndarray, " K"]
) -> Level | None:
    """If one unknown scales all the noise, as is usual. It spares a call of the function a particle."""
    coordinates = np.flatnonzero(reads(rng, model, white, outputs))
    if len(coordinates) != 1:
        return None
    present = slice(None) if model.present is None else np.flatnonzero(model.present)

    def entries(white: Float[np.ndarray, " D"], outputs: Float[np.ndarray, " K"]) -> np.ndarray:
        matrix = covariance(model, _physical(model, white), outputs)
        for axis in range(matrix.ndim):
            matrix = matrix[(slice(None),) * axis + (present,)]
        return np.ravel(matrix)

    own = entries(white, outputs)
    line = np.tile(white, (len(_GRID), 1))
    line[:, coordinates[0]] = _GRID
    for row in rng.choice(np.flatnonzero(np.abs(_GRID) < 2), _PROBES):
        elsewhere = rng.standard_normal(len(white))
        elsewhere[coordinates] = _GRID[row]
        there = entries(elsewhere, outputs * rng.uniform(0.5, 2, len(outputs)))
        expected = own * entries(line[row], outputs)[0] / own[0]
        if there.shape != own.shape or not np.allclose(there, expected, 1e-5, 0):
            return None
    factors = np.array([entries(row, outputs)[0] for row in line]) / own[0]
    return Level(int(coordinates[0]), np.log(factors))


def at(
    model: Model, white: Float[np.ndarray, " D"], outputs: Float[np.ndarray, " K"]
) -> Float[np.ndarray, "..."] | None:
    """The covariance at one run, or None if it is constant."""
    return None if model.noise is None else covariance(model, _physical(model, white), outputs)


def _physical(model: Model, white: Float[np.ndarray, "*batch D"]) -> Float[np.ndarray, "*batch P"]:
    assert model.prior is not None
    return np.asarray(model.space.physical(model.prior.colour(white)))
