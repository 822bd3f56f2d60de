"""Scalar, diagonal and dense covariances. The first two are never expanded into a matrix."""

from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from .._algebra.arrays import dot, is_traced, namespace, spread_over
from .inputs import require_finite

Form = Literal["covariance", "precision", "std"]


class Covariance(eqx.Module):
    """Σ = rootᵀ root, acting on rows."""

    root: Float[Any, "..."]
    inverse_root: Float[Any, "..."]

    def whiten(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return _multiply(rows, self.inverse_root)

    def colour(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return _multiply(rows, self.root)

    def times(self, rows: Float[Any, "*batch D"]) -> Float[Any, "*batch D"]:
        return self.colour(_multiply(rows, self.root.T))

    @property
    def std(self) -> Float[Any, "..."]:
        return (self.root**2).sum(axis=0) ** 0.5 if self.root.ndim == 2 else self.root


def _multiply(rows: Any, factor: Any) -> Any:
    return dot(rows, factor) if factor.ndim == 2 else rows * spread_over(factor, rows)


def require_size(value: Any, name: str, size: int, owner: str) -> None:
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` has shape {value.shape}, but {owner}. "
            f"Expected a scalar, a diagonal of shape ({size},) or a matrix of shape ({size}, {size})."
        )


def factorise(value: Any, name: str, form: Form = "covariance") -> Covariance:
    """Raises for concrete values that are not symmetric positive definite; traced ones give NaN."""
    if value.ndim > 2 or (value.ndim == 2 and value.shape[0] != value.shape[1]):
        raise ValueError(f"`{name}` has shape {value.shape}. Expected a scalar, a vector or a square matrix.")
    require_finite(value, name)
    if value.ndim < 2:
        if not is_traced(value) and (value <= 0).any():
            raise ValueError(f"`{name}` must be positive, but holds {value.min()}.")
        std = namespace(value).asarray(value ** {"std": 1, "covariance": 0.5, "precision": -0.5}[form])
        return Covariance(std, namespace(value).asarray(1 / std))
    if is_traced(value):
        lower = jax.numpy.linalg.cholesky(value)
        identity = jax.numpy.eye(len(value), dtype=value.dtype)
        inverse = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    else:
        lower = _checked_cholesky(value, name)
        inverse = scipy.linalg.solve_triangular(lower, np.eye(len(value)), lower=True)
    return Covariance(inverse, lower) if form == "precision" else Covariance(lower.T, inverse.T)


def asymmetric(matrix: Float[Any, "D D"]) -> Bool[Any, "D D"]:
    """Loose enough for the asymmetry that inverting a matrix leaves behind."""
    xp = namespace(matrix)
    scale = xp.sqrt(xp.abs(xp.diag(matrix)))
    return xp.abs(matrix - matrix.T) > float(np.finfo(matrix.dtype).eps) ** (1 / 3) * xp.outer(scale, scale)


def _checked_cholesky(value: Any, name: str) -> Any:
    matrix = np.asarray(value, float)
    for i, j in np.argwhere(asymmetric(value))[:1]:
        raise ValueError(
            f"`{name}` must be symmetric positive definite, "
            f"but entry ({i}, {j}) is {matrix[i, j]:g} and entry ({j}, {i}) is {matrix[j, i]:g}."
        )
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` must be symmetric positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. If that is rounding, add a little to the diagonal."
        ) from None
