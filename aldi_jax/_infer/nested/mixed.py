"""Measuring the prior of a field that the model mixes from few white unknowns: f = w @ root(h).

That is the non-centred form of a Gaussian process or an autoregression, whose root is triangular. At w = 0
the likelihood's Hessian is root Λ rootᵀ. Where each entry of f has its own datum, Λ is diagonal, so a
triangular factor of that Hessian is the root, in other units of f.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._fit.curves import Curves
from ..._fit.field_prior import Measured, shape_of
from ..._fit.mixture import squares
from .site import Site, gradients, moved

# A change of a log scale, or of a correlation, that does not count.
_SLIGHT = 1e-3
# The share of a change of the gradient that the change of the root may leave unexplained.
_UNEXPLAINED = 0.2


class _Origin(NamedTuple):
    """The likelihood at w = 0."""

    slope: Float[np.ndarray, " L"]
    correlations: Float[np.ndarray, "L L"]  # of its Hessian
    root: Float[np.ndarray, "L L"]


def measure(
    evaluate: Evaluator, site: Site, scaled: Measured
) -> tuple[Measured, Int[np.ndarray, " H"]] | None:
    """The prior and its hyperparameters. None if the model only scales its unknowns, as `scaled` has it."""
    model = evaluate.model
    centre = site.centre[None]
    growth = np.abs(scaled.log_scales(centre + site.spread) - scaled.log_scales(centre))[0]
    members = scaled.members[growth > _SLIGHT]
    parents = np.setdiff1d(np.arange(model.dimension), members)
    if not 1 < len(parents) < len(members):
        return None
    step = 10 * float(np.finfo(model.dtype).eps) ** 0.5
    probes = np.repeat(centre, 1 + len(members), axis=0)
    probes[:, members] = step * np.eye(len(probes))[:, 1:]

    def at(coordinate: int, offset: float) -> _Origin:
        slopes = gradients(evaluate, moved(probes, coordinate, np.array([offset]))[0])[:, members]
        return _origin(slopes[0], (slopes[1:] - slopes[0]) / step - np.eye(len(members)), step)

    here = at(0, 0.0)
    if not np.isfinite(here.root).all():
        return None
    ahead = {i: at(i, float(site.spread[i])) for i in parents.tolist()}
    ahead = {i: each for i, each in ahead.items() if _colours(here, each)}
    if not any(np.abs(each.correlations - here.correlations).max() > _SLIGHT for each in ahead.values()):
        return None

    shape = shape_of(here.root)
    curves = []
    for i, each in ahead.items():
        growth = 2 * np.log(np.diag(each.root) / np.diag(here.root)) / site.spread[i]
        offsets = site.nodes(model, i, growth[np.abs(growth).argmax()])
        shapes = np.stack([shape_of(at(i, offset).root) - shape for offset in offsets])
        curves.append(Curves.through(i, site.centre[i] + offsets, shapes))
    zeros = np.zeros((1, len(members)))
    unscaled = Curves.sum([], zeros[0])
    return Measured(
        members, False, zeros, members[:0], zeros[:0], unscaled, Curves.sum(curves, shape)
    ), parents


def _origin(slope: Float[np.ndarray, " L"], hessian: Float[np.ndarray, "L L"], error: float) -> _Origin:
    """The root is NaN unless the Hessian is positive, up to its relative `error`."""
    widths = np.sqrt(np.diag(hessian))
    correlations = (hessian + hessian.T) / 2 / np.outer(widths, widths)
    try:
        # In reverse order, since the last unknown moves only the last entry of the field.
        root = np.linalg.cholesky(correlations[::-1, ::-1] + error * np.eye(len(widths)))[::-1, ::-1]
    except np.linalg.LinAlgError:
        root = correlations * np.nan
    return _Origin(slope, correlations, widths[:, None] * root)


def _colours(here: _Origin, there: _Origin) -> bool:
    """Whether the slope has changed as the root has. A mean or a noise level changes it otherwise."""
    expected = there.root @ np.linalg.solve(here.root, here.slope)
    return bool(squares(there.slope - expected) < _UNEXPLAINED**2 * squares(there.slope - here.slope))
