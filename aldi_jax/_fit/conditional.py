"""The map from white z to a field's Gaussian given its hyperparameters h, and given the data.

A quadratic in the field f stands in for the negative log-likelihood. It does not change with the prior's h,
so the Gaussian follows for any h by algebra, however its informed directions narrow and turn. A move of h
at fixed z then carries the field along: it is the one-block update of Knorr-Held and Rue (2002).

All of it runs in NumPy and in float64, with derivatives by hand. A name with `by_` is a derivative, of
Φ less the log determinant, by what follows.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .curves import Curves
from .field_prior import FieldPrior, parts_of
from .informed import Informed, added, outer, solve, times


class Quadratic(NamedTuple):
    """weight(h) (½ Σ diagonal e² + slope(h) · e + ½ |rows e + offset(h)|²), for e = f - centre.

    The weight is the noise's precision. The slope and the offset are linear in h.
    """

    centre: Float[np.ndarray, "1 L"]
    diagonal: Float[np.ndarray, "1 L"]  # zero under a dense prior
    columns: Int[np.ndarray, " C"]  # the entries of f that the rows read
    rows: Float[np.ndarray, "R C"]
    parents: Int[np.ndarray, " H"]
    origin: Float[np.ndarray, "1 H"]
    linear: Float[np.ndarray, "1+H L+R"]  # the slope and the offset side by side, and their trends
    log_weight: Curves


class _Given(NamedTuple):
    """For some hyperparameters. The prior's white coordinates are `scale * v`, with v from `informed`."""

    mean: Float[np.ndarray, "N L"]
    root: Float[np.ndarray, "N L"] | Float[np.ndarray, "N L L"]
    weight: Float[np.ndarray, "N 1"]
    slope: Float[np.ndarray, "N L"]  # of the quadratic outside its rows, at the prior's mean
    scale: Float[np.ndarray, "N L"]
    informed: Informed


class Conditional(NamedTuple):
    """It changes only the field's members."""

    prior: FieldPrior
    likelihood: Quadratic

    def forward(self, white: Float[np.ndarray, "N D"]) -> tuple[Float[np.ndarray, "N D"], Any]:
        members = self.prior.members
        positions = np.array(white, float)
        log_determinant = np.empty(len(white))
        for rows in parts_of(len(white)):
            given = _remembered(_Question(self, positions[rows]))
            field = given.scale * given.informed.colour(positions[rows].take(members, 1))
            if self.prior.centred:
                field = given.mean + _coloured(field, given.root)
            positions[rows, members] = field
            log_determinant[rows] = self._log_determinant(given)
        return positions, log_determinant

    def inverse(self, positions: Float[Any, "N D"], gradient: Float[Any, "N D"]) -> tuple[Any, Any, Any]:
        members = self.prior.members
        white = np.array(positions, float)
        log_determinant = np.empty(len(white))
        pulled = np.empty_like(white)
        for rows in parts_of(len(white)):
            given = _remembered(_Question(self, white[rows]))
            field = white[rows].take(members, 1)
            if self.prior.centred:
                field = field - given.mean
                field = field / given.root if given.root.ndim == 2 else solve(given.root.mT, field)
            white[rows, members] = given.informed.whiten(field / given.scale)
            log_determinant[rows] = self._log_determinant(given)
            # A caller who wants no gradient gives the positions in its place.
            pulled[rows] = (
                white[rows] if gradient is positions else self.pull_back(white[rows], gradient[rows])
            )
        return white, pulled, log_determinant

    def pull_back(
        self, white: Float[np.ndarray, "N D"], gradient: Float[np.ndarray, "N D"]
    ) -> Float[np.ndarray, "N D"]:
        pulled = np.array(gradient, float)
        for rows in parts_of(len(white)):
            pulled[rows] = self._pulled(np.asarray(white[rows], float), pulled[rows])
        return pulled

    def _log_determinant(self, given: _Given) -> Float[np.ndarray, " N"]:
        own = np.log(given.scale).sum(axis=1) + given.informed.log_determinant
        return own + np.log(_diagonals(given.root)).sum(axis=1) if self.prior.centred else own

    def _given(self, positions: Float[np.ndarray, "N D"]) -> _Given:
        """It reads none of the members."""
        own = self.likelihood
        mean, root = self.prior.given(positions)
        size = mean.shape[1]
        weight = np.exp(own.log_weight(positions))
        linear = own.linear[:1] + (positions[:, own.parents] - own.origin) @ own.linear[1:]
        errors = mean - own.centre
        slope = weight * (linear[:, :size] + own.diagonal * errors)
        offset = np.sqrt(weight) * (linear[:, size:] + errors.take(own.columns, 1) @ own.rows.T)
        if root.ndim == 2:
            scale = (1 + weight * own.diagonal * root**2) ** -0.5
            # Indexing would turn the layout, which keeps NumPy's products from BLAS.
            rows = own.rows * (np.sqrt(weight) * (scale * root).take(own.columns, 1))[:, None]
        else:
            scale = np.ones_like(mean)
            rows = np.sqrt(weight)[:, None] * (own.rows @ root.mT)
        informed = Informed.of(own.columns, rows, offset, scale * _coloured(slope, _transposed(root)))
        return _Given(mean, root, weight, slope, scale, informed)

    def _pulled(
        self, white: Float[np.ndarray, "N D"], gradient: Float[np.ndarray, "N D"]
    ) -> Float[np.ndarray, "N D"]:
        """The steps of `forward` and `_given`, in reverse."""
        own = self.likelihood
        members = self.prior.members
        mean, root, weight, slope, scale, informed = _remembered(_Question(self, white))
        centred = self.prior.centred
        members_white = white.take(members, 1)
        field = scale * informed.colour(members_white)
        by_members = gradient.take(members, 1)
        by_field = _coloured(by_members, _transposed(root)) if centred else by_members
        by_white, by_rows, by_offset, by_white_slope = informed.pull_back(members_white, scale * by_field)

        if root.ndim == 2:
            by_width = added(
                by_white_slope * slope, own.columns, np.sqrt(weight) * np.sum(by_rows * own.rows, 1)
            )
            by_log_scale = by_field * field - 1 + by_width * scale * root
            by_curvature = -by_log_scale * scale**2 * weight * own.diagonal * root
            by_root = by_width * scale + by_curvature + (by_members * field - 1 / root if centred else 0)
            by_log_weight = np.sum(by_curvature * root, axis=1) / 2
        else:
            by_root = np.sqrt(weight)[:, None] * (by_rows.mT @ own.rows) + outer(by_white_slope, slope)
            if centred:
                by_root += outer(field, by_members) - np.eye(mean.shape[1]) / _diagonals(root)[:, None]
            by_log_weight = 0
        by_slope = _coloured(scale * by_white_slope, root)
        by_log_weight += np.sum(by_slope * slope, axis=1)
        by_log_weight += (
            np.sum(by_offset * informed.offset, 1) + np.sum(by_rows * informed.rows, (1, 2))
        ) / 2
        by_linear = weight * by_slope, np.sqrt(weight) * by_offset
        by_mean = added(
            centred * by_members + own.diagonal * by_linear[0], own.columns, by_linear[1] @ own.rows
        )

        pulled = gradient + self.prior.pull_back(white, by_mean, by_root)
        pulled += own.log_weight.pull_back(white, by_log_weight[:, None])
        pulled[:, own.parents] += np.hstack(by_linear) @ own.linear[1:].T
        pulled[:, members] = by_white
        return pulled


class _Question:
    """Equal to another if one map is asked about the same hyperparameters."""

    def __init__(self, conditional: Conditional, positions: Float[np.ndarray, "N D"]):
        self.conditional = conditional
        self.positions = positions.copy()
        others = np.delete(positions, conditional.prior.members, 1)
        self._key = id(conditional), len(positions), others.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Question) and self._key == other._key


# A move asks for a position, its log determinant and its gradient in turn.
@functools.lru_cache(maxsize=2)
def _remembered(question: _Question) -> _Given:
    return question.conditional._given(question.positions)


def _coloured(white: Float[np.ndarray, "N L"], root: Float[np.ndarray, "N ..."]) -> Float[np.ndarray, "N L"]:
    return white * root if root.ndim == 2 else times(root.mT, white)


def _transposed(root: Float[np.ndarray, "N ..."]) -> Float[np.ndarray, "N ..."]:
    return root if root.ndim == 2 else root.mT


def _diagonals(root: Float[np.ndarray, "N ..."]) -> Float[np.ndarray, "N L"]:
    return root if root.ndim == 2 else np.diagonal(root, axis1=1, axis2=2)
