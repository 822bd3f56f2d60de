"""The map from white z to a field's Gaussian given its hyperparameters h, and given the data.

A quadratic in the field f stands in for the negative log-likelihood. It does not change with the prior's h,
so the Gaussian follows for any h by algebra, however its informed directions narrow and turn. A move of h
at fixed z then carries the field along: it is the one-block update of Knorr-Held and Rue (2002).

With A the R informed rows in the prior's white coordinates, and I + A Aᵀ = L Lᵀ, the root of (I + Aᵀ A)⁻¹ is
I - Aᵀ L⁻ᵀ (L + I)⁻¹ A (Andrews, 1968). Nothing of size D x D is formed, unless the prior is dense.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg.lapack
from jaxtyping import Array, Float, Int

from .._algebra.arrays import cast, dot, is_traced, namespace
from .._evaluation.bind import bind
from .curves import Curves
from .field_prior import FieldPrior, Measured, Moments, filled, parts_of


class Quadratic(NamedTuple):
    """weight(h) (½ Σ diagonal e² + slope(h) · e + ½ |rows e + offset(h)|²), for e = f - centre.

    The weight is the noise's precision. The slope and the offset are linear in h.
    """

    centre: Float[Any, "1 L"]
    diagonal: Float[Any, "1 L"]
    columns: Int[Any, " C"]  # the entries of f that the rows read
    rows: Float[Any, "R C"]
    parents: Int[Any, " H"]
    origin: Float[Any, "1 H"]
    linear: Float[Any, "1+H L+R"]  # the slope and the offset side by side, and their trends
    log_weight: Curves


class _Gaussian(NamedTuple):
    """Of v, for some positions. The prior's white coordinates are `scale * v`."""

    scale: Float[Any, "N L"]
    columns: Int[Any, " C"]
    rows: Float[Any, "N R C"]
    lower: Float[Any, "N R R"]
    centre: Float[Any, "N L"]
    prior: Moments | None  # where a position holds the field itself

    @property
    def log_determinant(self) -> Float[Any, " N"]:
        own = _log_determinant(self.scale) - _log_determinant(self.lower)
        return own if self.prior is None else own + _log_determinant(self.prior[1])

    def colour(self, white: Float[Any, "N L"]) -> Float[Any, "N L"]:
        informed = _solve(_plus_identity(self.lower), _times(self.rows, white.take(self.columns, 1)))
        change = _times(self.rows.mT, _solve(self.lower, informed, transposed=True))
        members = self.scale * (self.centre + _added(white, self.columns, -change))
        if self.prior is None:
            return members
        mean, root = self.prior
        return mean + (members * root if root.ndim == 2 else _times(root.mT, members))

    def whiten(self, members: Float[Any, "N L"]) -> Float[Any, "N L"]:
        if self.prior is not None:
            mean, root = self.prior
            members = (members - mean) / root if root.ndim == 2 else _solve(root.mT, members - mean)
        offsets = members / self.scale - self.centre
        informed = _times(self.rows, offsets.take(self.columns, 1))
        change = _times(self.rows.mT, _solve(_plus_identity(self.lower), informed, transposed=True))
        return _added(offsets, self.columns, change)


class Conditional(NamedTuple):
    """It changes only the field's members. The values are in NumPy, and JAX gives their derivative."""

    prior: FieldPrior
    likelihood: Quadratic

    def forward(self, white: Float[np.ndarray, "N D"]) -> tuple[Float[np.ndarray, "N D"], Any]:
        return self._mapped(_Gaussian.colour, white)

    def inverse(self, positions: Float[Any, "N D"], gradient: Float[Any, "N D"]) -> tuple[Any, Any, Any]:
        white, log_determinant = self._mapped(_Gaussian.whiten, positions)
        # A caller who wants no gradient gives the positions in its place.
        return white, white if gradient is positions else self.pull_back(white, gradient), log_determinant

    def pull_back(
        self, white: Float[np.ndarray, "N D"], gradient: Float[np.ndarray, "N D"]
    ) -> Float[np.ndarray, "N D"]:
        dtype = jnp.result_type(float)
        prior = cast(self.prior, dtype) if isinstance(self.prior, Measured) else self.prior
        program = bind(_pull_back, Conditional(prior, cast(self.likelihood, dtype)))
        pulled = np.empty(white.shape)
        for rows in parts_of(len(white)):
            found = program(filled(white[rows]).astype(dtype), filled(gradient[rows]).astype(dtype))
            pulled[rows] = np.asarray(found)[: len(white[rows])]
        return pulled

    def _mapped(
        self, method: Callable[[_Gaussian, Any], Any], values: Float[np.ndarray, "N D"]
    ) -> tuple[Float[np.ndarray, "N D"], Float[np.ndarray, " N"]]:
        members = self.prior.members
        mapped = np.array(values, float)
        log_determinant = np.empty(len(values))
        for rows in parts_of(len(values)):
            gaussian = _remembered(_Question(self, mapped[rows]))
            mapped[rows, members] = method(gaussian, mapped[rows, members])
            log_determinant[rows] = gaussian.log_determinant
        return mapped, log_determinant

    def _given(self, positions: Float[Any, "N D"]) -> _Gaussian:
        """It reads none of the members."""
        xp = namespace(positions)
        own = self.likelihood
        mean, root = self.prior.given(positions)
        size = mean.shape[1]
        weight = xp.exp(own.log_weight(positions))
        linear = own.linear[:1] + dot(positions[:, own.parents] - own.origin, own.linear[1:])
        errors = mean - own.centre
        slope = weight * (linear[:, :size] + own.diagonal * errors)
        offset = xp.sqrt(weight) * (linear[:, size:] + dot(errors.take(own.columns, 1), own.rows.T))
        if root.ndim == 2:
            scale = (1 + weight * own.diagonal * root**2) ** -0.5
            # Indexing would turn the layout, which keeps NumPy's products from BLAS.
            rows = own.rows[None] * (xp.sqrt(weight) * (scale * root).take(own.columns, 1))[:, None]
            slope = slope * scale * root
        else:
            scale = xp.ones_like(mean)
            rows = xp.sqrt(weight)[:, None] * dot(own.rows[None], root.mT)
            slope = _times(root, slope)
        lower = _cholesky(_plus_identity(dot(rows, rows.mT)))
        informed = _solve(lower, _times(rows, slope.take(own.columns, 1)) - offset)
        centre = _added(-slope, own.columns, _times(rows.mT, _solve(lower, informed, transposed=True)))
        return _Gaussian(
            scale, own.columns, rows, lower, centre, (mean, root) if self.prior.centred else None
        )


class _Question:
    """Equal to another if one map is asked about the same hyperparameters."""

    def __init__(self, conditional: Conditional, positions: Float[np.ndarray, "N D"]):
        self.conditional = conditional
        self.positions = positions.copy()
        self._key = (
            id(conditional),
            len(positions),
            np.delete(positions, conditional.prior.members, 1).tobytes(),
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Question) and self._key == other._key


# A move asks for a position and for its log determinant in turn.
@functools.lru_cache(maxsize=2)
def _remembered(question: _Question) -> _Gaussian:
    return question.conditional._given(question.positions)


def _pull_back(
    conditional: Conditional, white: Float[Array, "N D"], gradient: Float[Array, "N D"]
) -> Float[Array, "N D"]:
    members = conditional.prior.members

    def potential(white: Float[Array, " D"], gradient: Float[Array, " D"]) -> Float[Array, ""]:
        gaussian = conditional._given(white[None])
        position = white.at[members].set(gaussian.colour(white[None, members])[0])
        return jnp.sum(gradient * position) - gaussian.log_determinant[0]

    with jax.numpy_dtype_promotion("standard"):
        # In turn, since batched LAPACK calls can deadlock.
        return jax.lax.map(lambda pair: jax.grad(potential)(*pair), (white, gradient))


def _log_determinant(roots: Float[Any, "N L"] | Float[Any, "N L L"]) -> Float[Any, " N"]:
    """Of diagonals, or of triangular matrices."""
    xp = namespace(roots)
    return xp.log(roots if roots.ndim == 2 else xp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)


def _times(matrices: Float[Any, "N A B"], vectors: Float[Any, "N B"]) -> Float[Any, "N A"]:
    return dot(matrices, vectors[..., None])[..., 0]


def _added(rows: Float[Any, "N L"], columns: Int[Any, " C"], change: Float[Any, "N C"]) -> Float[Any, "N L"]:
    if is_traced(rows, change):
        return jnp.asarray(rows).at[:, columns].add(change)
    rows = rows.copy()
    rows[:, columns] += change
    return rows


def _plus_identity(matrices: Float[Any, "N R R"]) -> Float[Any, "N R R"]:
    return matrices + np.eye(matrices.shape[1], dtype=matrices.dtype)[None]


def _cholesky(matrices: Float[Any, "N R R"]) -> Float[Any, "N R R"]:
    """NaN for one that rounding or overflow has spoilt, so that only its own move is rejected."""
    if is_traced(matrices):
        return jnp.linalg.cholesky(matrices)
    factors = (scipy.linalg.lapack.dpotrf(matrix.T, lower=True) for matrix in matrices)  # pyright: ignore
    return np.stack([lower * np.nan if failed else lower for lower, failed in factors])


def _solve(lower: Float[Any, "N R R"], vectors: Float[Any, "N R"], transposed: bool = False) -> Any:
    if is_traced(lower, vectors):
        return jax.scipy.linalg.solve_triangular(lower, vectors[..., None], int(transposed), lower=True)[
            ..., 0
        ]
    solve = scipy.linalg.lapack.dtrtrs  # pyright: ignore
    pairs = zip(lower, vectors, strict=True)
    return np.stack([solve(matrix, vector, lower=True, trans=transposed)[0] for matrix, vector in pairs])
