"""Gaussians of v with the potential ½ |v|² + slope · v + ½ |A v + offset|², for a few rows A.

With I + A Aᵀ = L Lᵀ, a root of their covariance is I - Aᵀ L⁻ᵀ (L + I)⁻¹ A (Andrews, 1968). It is smooth in
A, as an eigenbasis is not, and needs no matrix larger than A.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg.lapack
from jaxtyping import Float, Int


class Informed(NamedTuple):
    columns: Int[np.ndarray, " C"]  # the entries of v that the rows read
    rows: Float[np.ndarray, "N R C"]
    offset: Float[np.ndarray, "N R"]
    slope: Float[np.ndarray, "N L"]
    lower: Float[np.ndarray, "N R R"]
    shifted: Float[np.ndarray, "N R R"]  # L + I
    pull: Float[np.ndarray, "N R"]  # the mean is Aᵀ pull - slope

    @classmethod
    def of(
        cls,
        columns: Int[np.ndarray, " C"],
        rows: Float[np.ndarray, "N R C"],
        offset: Float[np.ndarray, "N R"],
        slope: Float[np.ndarray, "N L"],
    ) -> "Informed":
        identity = np.eye(rows.shape[1])
        lower = _cholesky(identity + rows @ rows.mT)
        pull = solve(lower, solve(lower, times(rows, slope.take(columns, 1)) - offset), transposed=True)
        return cls(columns, rows, offset, slope, lower, lower + identity, pull)

    @property
    def log_determinant(self) -> Float[np.ndarray, " N"]:
        return -np.log(np.diagonal(self.lower, axis1=1, axis2=2)).sum(axis=1)

    def colour(self, white: Float[np.ndarray, "N L"]) -> Float[np.ndarray, "N L"]:
        removed = solve(self.lower, solve(self.shifted, self._read(white)), transposed=True)
        return self._spread(white - self.slope, self.pull - removed)

    def whiten(self, values: Float[np.ndarray, "N L"]) -> Float[np.ndarray, "N L"]:
        errors = self._spread(values + self.slope, -self.pull)
        return self._spread(errors, solve(self.shifted, self._read(errors), transposed=True))

    def pull_back(
        self, white: Float[np.ndarray, "N L"], gradient: Float[np.ndarray, "N L"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Derivatives of gradient · v less the log determinant, by `white`, A, the offset and the slope."""
        lower = self.lower
        halfway = solve(self.shifted, self._read(white))
        removed = solve(lower, halfway, transposed=True)
        by_halfway = -solve(lower, self._read(gradient))
        by_read = solve(self.shifted, by_halfway, transposed=True)
        by_offset = solve(lower, by_halfway, transposed=True)

        # Through Cholesky's factor, as by Murray (arXiv:1602.07527).
        identity = np.eye(lower.shape[1])
        inner = (
            identity - outer(times(lower.mT, removed), by_halfway) - outer(times(lower.mT, by_read), halfway)
        )
        inverse = np.stack([scipy.linalg.lapack.dtrtri(each, lower=True)[0] for each in lower])  # pyright: ignore
        by_gram = inverse.mT @ (inner * (np.tri(len(identity)) - identity / 2)) @ inverse
        by_gram += outer(by_offset, self.pull)
        left = np.stack([self.pull - removed, by_read, -by_offset], axis=2)
        right = np.stack([each.take(self.columns, 1) for each in (gradient, white, self.slope)], axis=1)
        by_rows = left @ right + (by_gram + by_gram.mT) @ self.rows
        return self._spread(gradient, by_read), by_rows, by_offset, -self._spread(gradient, by_offset)

    def _read(self, values: Float[np.ndarray, "N L"]) -> Float[np.ndarray, "N R"]:
        return times(self.rows, values.take(self.columns, 1))

    def _spread(
        self, values: Float[np.ndarray, "N L"], amounts: Float[np.ndarray, "N R"]
    ) -> Float[np.ndarray, "N L"]:
        return added(values, self.columns, times(self.rows.mT, amounts))


def times(
    matrices: Float[np.ndarray, "N A B"], vectors: Float[np.ndarray, "N B"]
) -> Float[np.ndarray, "N A"]:
    return (matrices @ vectors[..., None])[..., 0]


def outer(left: Float[np.ndarray, "N A"], right: Float[np.ndarray, "N B"]) -> Float[np.ndarray, "N A B"]:
    return left[:, :, None] * right[:, None]


def added(
    rows: Float[np.ndarray, "N L"], columns: Int[np.ndarray, " C"], change: Float[np.ndarray, "N C"]
) -> Float[np.ndarray, "N L"]:
    rows = rows.copy()
    rows[:, columns] += change
    return rows


def solve(
    lower: Float[np.ndarray, "N R R"], vectors: Float[np.ndarray, "N R"], transposed: bool = False
) -> Float[np.ndarray, "N R"]:
    routine = scipy.linalg.lapack.dtrtrs  # pyright: ignore
    # The transpose has Fortran's layout, so it is not copied.
    pairs = zip(lower.mT, vectors, strict=True)
    return np.array([routine(upper, vector, trans=not transposed)[0] for upper, vector in pairs])


def _cholesky(matrices: Float[np.ndarray, "N R R"]) -> Float[np.ndarray, "N R R"]:
    """NaN for one that rounding or overflow has spoilt, so that only its own move is rejected."""
    factors = (scipy.linalg.lapack.dpotrf(matrix.T) for matrix in matrices)  # pyright: ignore
    return np.array([upper.T * np.nan if failed else upper.T for upper, failed in factors])
