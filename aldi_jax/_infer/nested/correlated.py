"""Measuring the prior of a centred hierarchy whose members are correlated, where they are few.

Moving a hyperparameter changes the Hessian of Φ by as much as it does the prior's precision matrix, since the
likelihood cancels. A scale parameter multiplies rows and columns of that matrix. Any other hyperparameter,
such as a correlation or a length, changes its shape.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._fit.curves import Curves
from ..._fit.field_prior import Measured, shape_of
from ..._fit.mixture import squares
from .site import DEPTH, STAND_IN, Site, gradients

# Of a log precision, for telling the kinds of hyperparameters apart.
_PROBE = 2.0
# A change of a precision, or a correlation, that does not count.
_SLIGHT = 1e-3
# The share of a change that a scaling may leave unexplained, and that a common mean may.
_UNSCALED = 0.1
_OFF_CENTRE = 0.01


class _Change(NamedTuple):
    """Of the gradient and the Hessian at the centre, in units of the spread."""

    gradient: Float[np.ndarray, " L"]
    hessian: Float[np.ndarray, "L L"]

    @property
    def touched(self) -> Bool[np.ndarray, " L"]:
        return np.abs(np.diag(self.hessian)) > _SLIGHT


def measure(
    evaluate: Evaluator, site: Site, scales: Int[np.ndarray, " K"], rates: dict[int, float]
) -> tuple[Measured, Int[np.ndarray, " H"]] | None:
    """The prior and its hyperparameters. None if there is no such prior, or its members are independent."""
    model = evaluate.model
    free = np.setdiff1d(np.arange(model.dimension), scales)
    probes = site.centre + np.vstack([0 * site.spread, np.diag(site.spread)[free]])
    slopes = gradients(evaluate, probes)

    def change(offsets: dict[int, float]) -> _Change:
        shift = np.zeros(model.dimension)
        shift[list(offsets)] = list(offsets.values())
        changes = ((gradients(evaluate, probes + shift) - slopes) * site.spread)[:, free]
        hessian = changes[1:] - changes[0]
        return _Change(changes[0], (hessian + hessian.T) / 2)

    depths = {i: float(site.depth(model, i, rate)[0]) for i, rate in rates.items()}
    steps = {i: depths[i] * _PROBE / DEPTH if i in rates else float(site.spread[i]) for i in scales.tolist()}
    ahead = {i: change({i: step}) for i, step in steps.items()}
    ahead = {i: each for i, each in ahead.items() if np.isfinite(each.hessian).all() and each.touched.any()}
    scaling = [i for i in rates if i in ahead and _scales(ahead[i], change({i: -steps[i]}))]
    chosen: list[int] = []
    # A noise level touches the most, and pulls its members to the data.
    for i in sorted(ahead, key=lambda i: (i not in scaling, ahead[i].touched.sum())):
        if (chosen or i in scaling) and _share_a_mean([ahead[j] for j in [*chosen, i]]):
            chosen.append(i)
    scaling = [i for i in chosen if i in scaling]
    if not scaling:
        return None

    deep, wide = (change({i: side * depths[i] for i in scaling}) for side in (1, -1))
    if not np.isfinite(deep.hessian + wide.hessian).all():
        return None
    hubs = _locations(deep, float(np.finfo(model.dtype).eps))
    rows = np.setdiff1d(np.flatnonzero(np.any([each.touched for each in ahead.values()], axis=0)), hubs)
    own = deep.touched[rows]
    within = np.ix_(rows, rows)
    # Exact for each entry whose logarithm is linear.
    precision = -wide.hessian / np.clip(np.nan_to_num(1 + wide.hessian / deep.hessian, nan=1), 0.5, 1)
    precision = np.where(own[:, None] & own, precision[within], np.eye(len(rows)) / STAND_IN**2)
    shape = _shape(precision)
    if not np.isfinite(shape).all() or (chosen == scaling and np.abs(shape).max(initial=0) < _SLIGHT):
        return None

    scale_curves = []
    shape_curves = []
    for i in chosen:
        growth = np.linalg.norm(ahead[i].hessian[within]) / np.linalg.norm(precision)
        offsets = site.nodes(model, i, rates[i] if i in scaling else 2 * np.log1p(growth) / steps[i])
        precisions = np.stack([precision + change({i: offset}).hessian[within] for offset in offsets])
        ratios = np.diagonal(precisions, axis1=1, axis2=2) / np.diag(precision)
        logs = -np.log(np.maximum(ratios, np.exp(-DEPTH) / 2)) / 2
        scale_curves.append(Curves.through(i, site.centre[i] + offsets, logs))
        if i not in scaling:
            shapes = np.stack([_shape(each) - shape for each in precisions])
            shape_curves.append(Curves.through(i, site.centre[i] + offsets, shapes))

    means = np.zeros((1 + len(hubs), len(rows)))
    pulls = np.vstack([deep.gradient, deep.hessian[hubs]])[:, rows[own]]
    means[:, own] = -np.linalg.solve(deep.hessian[np.ix_(rows[own], rows[own])], pulls.T).T
    log_scales = Curves.sum(scale_curves, np.log(site.spread[free[rows]]) - np.log(np.diag(precision)) / 2)
    prior = site.centred_prior(free[rows], free[hubs], means, log_scales)
    return prior._replace(shape=Curves.sum(shape_curves, shape)), np.union1d(scales, free[hubs])


def _scales(ahead: _Change, behind: _Change) -> bool:
    """Whether each entry of a precision is multiplied by one factor for its row and one for its column."""
    factors = np.sqrt(np.where(ahead.touched, -np.diag(ahead.hessian) / np.diag(behind.hessian), 1))
    error = ahead.hessian + behind.hessian * np.outer(factors, factors)
    return bool(np.linalg.norm(error) < _UNSCALED * np.linalg.norm(ahead.hessian))


def _share_a_mean(changes: list[_Change]) -> bool:
    """Whether there is a position at which none of them changes the gradient."""
    sizes = [np.linalg.norm(each.hessian) for each in changes]
    gradient = np.concatenate([each.gradient / size for each, size in zip(changes, sizes, strict=True)])
    hessian = np.vstack([each.hessian / size for each, size in zip(changes, sizes, strict=True)])
    mean = np.linalg.lstsq(hessian, gradient, rcond=1e-6)[0]
    return bool(squares(hessian @ mean - gradient) <= _OFF_CENTRE**2 * squares(gradient))


def _locations(deep: _Change, eps: float) -> Int[np.ndarray, " J"]:
    """A location parameter can move at no cost, if all its members move along."""
    rows = np.flatnonzero(deep.touched)
    widths = np.abs(np.diag(deep.hessian)[rows]) ** -0.5
    couplings = deep.hessian[np.ix_(rows, rows)] * np.outer(widths, widths)
    values, vectors = np.linalg.eigh(couplings)
    # In a series any member could stand for the level, but only the level pulls on them all.
    unopposed = vectors[:, values < eps**0.6].T * np.sum(np.abs(couplings) > eps**0.6, axis=0)
    return rows[scipy.linalg.qr(unopposed, mode="r", pivoting=True)[-1][: len(unopposed)]]


def _shape(precision: Float[np.ndarray, "L L"]) -> Float[np.ndarray, " L*L"]:
    """As `Measured` holds it. NaN unless the matrix is positive definite."""
    widths = np.diag(precision) ** -0.5
    try:
        root = np.linalg.cholesky(np.linalg.inv(precision * np.outer(widths, widths))).T
    except np.linalg.LinAlgError:
        return np.full(precision.size, np.nan)
    return shape_of(root)
