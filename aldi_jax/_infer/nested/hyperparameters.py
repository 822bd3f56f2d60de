"""The marginal density of the hyperparameters: its peak, and its profile along each of them.

Inside a conditional map the field is nearly standard normal for any hyperparameters, so their marginal
density costs two runs. The profiles take out its skew and its long tails, as INLA's corrections do.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
import scipy.interpolate
from jaxtyping import Bool, Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit.marginals import Marginals
from ..._fit.mixture import squares
from .. import newton
from .inner import Wrapped

_NEWTON_STEPS = 5
# A squared white step that is no reason for another.
_ARRIVED = 0.3
# A profile goes on until its log mass has fallen by this much, in strides that fall by about so much each.
_NEGLIGIBLE = 10.0
_FALL = 2.5
_MOST_STRIDES = 14
_LENGTHENING = 1.6
_PLACES = 2000


class _Averaged(Wrapped):
    """Over a white field and its negative. The peak of a nonlinear model's field is no typical draw."""

    def __init__(self, evaluate: Evaluator, field: Float[np.ndarray, " D"]):
        super().__init__(evaluate)
        self._field = field

    def __call__(self, positions: Float[np.ndarray, "M D"], near: object = None) -> Points:
        both = self.evaluate(np.vstack([positions + self._field, positions - self._field]))
        return Points(positions, *(sum(np.split(part, 2)) / 2 for part in (both.potential, both.slopes)))


def marginal(rng: np.random.Generator, inner: Evaluator, members: Int[np.ndarray, " L"]) -> Evaluator:
    field = np.zeros(inner.model.dimension)
    field[members] = rng.choice([-1.0, 1.0], len(members))
    return cast(Evaluator, _Averaged(inner, field)) if len(members) else inner


def peak(
    rng: np.random.Generator,
    evaluate: Evaluator,
    point: Points,
    parents: Int[np.ndarray, " H"],
    root: Float[np.ndarray, "H H"],
) -> tuple[Points, Float[np.ndarray, "H H"]]:
    """By Newton's method, with the root of the covariance there."""
    axes = _axes(parents, point)
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = newton.curvature(rng, evaluate, point, (root @ axes)[None])
        change = newton.near_rescaling(hessian[0])
        root = change @ root
        step = -change @ gradient[0]
        if squares(step) < _ARRIVED and np.linalg.norm(change, 2) < 1.5:
            break
        point, _ = newton.line_search(evaluate, point, (step @ root @ axes)[None], np.ones(1))
    return point, root


def profiles(
    evaluate: Evaluator, peak: Points, parents: Int[np.ndarray, " H"], root: Float[np.ndarray, "H H"]
) -> Iterator[Marginals]:
    """Each is followed with those before it held, so their order matters, and this offers two.

    Given the one with a neck, which reaches furthest, the rest are mild. Along a bend, it is the one that
    carries the others furthest.
    """
    count = len(parents)
    others = ~np.eye(count, dtype=bool)
    paths = _paths(evaluate, peak, parents, root, others)
    ways = np.array([np.abs(path[:, :-1]).max(axis=0) for path in paths]) / np.linalg.norm(root, axis=0)
    orders = np.argsort([-np.diag(ways), np.diag(ways) - np.max(ways * others, axis=1)])
    for order in orders[: 1 + (orders[0] != orders[1]).any()]:
        if count > 1:
            paths = _paths(evaluate, peak, parents[order], root[:, order], ~np.tri(count, dtype=bool))
        # Between close walls a width can shrink until rounding swallows the strides.
        if not all(
            np.isfinite(path).all() and (np.diff(path[:, i]) > 0).all() for i, path in enumerate(paths)
        ):
            continue
        places, log_densities, shifts = map(
            np.array, zip(*map(_interpolated, range(count), paths), strict=True)
        )
        yield Marginals.of(
            parents[order], peak.positions[0, parents[order], None] + places, log_densities, shifts
        )


def _paths(
    evaluate: Evaluator,
    peak: Points,
    parents: Int[np.ndarray, " H"],
    root: Float[np.ndarray, "H H"],
    free: Bool[np.ndarray, "H H"],
) -> list[Float[np.ndarray, "_ H+1"]]:
    """Offsets from the peak, and rises of Φ. Each goes to both sides, and takes its `free` ones along."""
    axes = _axes(parents, peak)
    precision = np.linalg.inv(root.T @ root)
    own = np.arange(len(parents)).repeat(2)
    covariances = np.stack([_covariance(precision, free[i]) for i in own])
    outwards = np.stack([_covariance(precision, free[i] | (parents == parents[i]))[i] for i in own])
    outwards *= (np.resize([-1, 1], len(own)) / np.sqrt(outwards[np.arange(len(own)), own]))[:, None]
    points = peak.take(0 * own)
    strides = np.ones(len(own))
    paths = [[np.zeros(len(parents) + 1)] for _ in own]
    rows = np.arange(len(own))
    for _ in range(_MOST_STRIDES):
        ends = evaluate(points.positions[rows] + strides[rows, None] * outwards[rows] @ axes)
        if free[own[rows]].any():
            ends = _lowered(
                evaluate, ends, -np.einsum("rij,rj->ri", covariances[rows], ends.slopes[:, parents]) @ axes
            )
        outwards[rows] = (ends.positions - points.positions[rows])[:, parents] / strides[rows, None]
        falls = np.minimum(ends.potential - peak.potential, 2 * _NEGLIGIBLE)
        for row, offsets, fall in zip(
            rows, (ends.positions - peak.positions)[:, parents], falls, strict=True
        ):
            paths[row].append(np.append(offsets, fall))
        rise = np.maximum(ends.potential - points.potential[rows], _FALL / _LENGTHENING)
        points = points.replaced(rows, ends)
        going = (falls - np.log(strides[rows]) < _NEGLIGIBLE) & (falls < 2 * _NEGLIGIBLE)
        strides[rows] *= _FALL / rise
        rows = rows[going]
        if not len(rows):
            break
    return [np.array(below[:0:-1] + above) for below, above in zip(paths[::2], paths[1::2], strict=True)]


def _covariance(
    precision: Float[np.ndarray, "H H"], free: Bool[np.ndarray, " H"]
) -> Float[np.ndarray, "H H"]:
    """With the others held."""
    covariance = np.zeros_like(precision)
    covariance[np.ix_(free, free)] = np.linalg.inv(precision[np.ix_(free, free)])
    return covariance


def _lowered(evaluate: Evaluator, points: Points, steps: Float[np.ndarray, "M D"]) -> Points:
    """After a Newton step, and a secant step: the curvature changes along a profile."""
    ends = evaluate(points.positions + steps)
    before, after = (np.sum(each.slopes * steps, axis=1) for each in (points, ends))
    shares = np.nan_to_num(np.clip(before / (before - after), 0, _LENGTHENING))
    for trial in (ends, evaluate(points.positions + shares[:, None] * steps)):
        points = points.where(trial.potential < points.potential, trial)
    return points


def _interpolated(own: int, path: Float[np.ndarray, "J H+1"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places, the log density and the shifts. The signed root of the fall is straight for a Gaussian."""
    places = path[:, own]
    falls = path[:, -1] - path[:, -1].min()
    roots = np.sign(places - places[falls.argmin()]) * np.sqrt(falls)
    fine = np.interp(np.linspace(0, len(places) - 1, _PLACES), np.arange(len(places)), places)
    log_density = -(scipy.interpolate.PchipInterpolator(places, roots)(fine) ** 2)
    return fine, log_density, scipy.interpolate.CubicSpline(places, path[:, :-1])(fine)


def _axes(parents: Int[np.ndarray, " H"], point: Points) -> Float[np.ndarray, "H D"]:
    return 1.0 * (parents[:, None] == np.arange(point.positions.shape[1]))
