"""Measuring the prior of a field that the model colours itself: f = scales(h) w, for white unknowns w.

At w = 0 the field is zero for any h, and ∇Φ is the scales times a fixed vector. So one gradient gives all the
scales, for a nonlinear model too.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._fit.curves import Curves
from ..._fit.field_prior import Measured
from ..._fit.mixture import squares
from ..._targets.model import Model
from .site import Site, gradients, moved

# The share of a change of the gradient that a scaling may leave unexplained.
_UNEXPLAINED = 0.05
# So many coordinates, those of the largest gradients, say how fast the scales change.
_LEADING = 32
_LEAST_RATIO = 1e-30


def measure(
    evaluate: Evaluator, site: Site, scales: Int[np.ndarray, " K"]
) -> tuple[Measured, Int[np.ndarray, " H"]] | None:
    """The prior, and the hyperparameters: those of `scales` that colour the field or weigh the data."""
    model = evaluate.model
    white = _are_white(model)
    white[scales] = False
    if not white.any() or not len(scales):
        return None
    roles = np.array([_role(evaluate, site, white, coordinate) for coordinate in scales])
    if "colours" not in roles and not (model.prior is not None and "weighs" in roles):
        return None
    parents = scales[roles != ""]
    members = np.setdiff1d(np.flatnonzero(_are_white(model)), parents)
    curves = [_curve(evaluate, site, members, coordinate) for coordinate in scales[roles == "colours"]]
    zeros = np.zeros((1, len(members)))
    return Measured(members, False, zeros, members[:0], zeros[:0], Curves.sum(curves, zeros[0])), parents


def _are_white(model: Model) -> Bool[np.ndarray, " D"]:
    """Where no prior is given, any may be."""
    if model.prior is None:
        return np.ones(model.dimension, bool)
    return (np.asarray(model.prior.mean) == 0) & (np.asarray(model.prior.covariance.std) == 1)


def _role(evaluate: Evaluator, site: Site, white: Bool[np.ndarray, " D"], coordinate: int) -> str:
    """Whether it "colours" the field; "weighs" the data, as a noise level does; or neither."""
    origin = np.where(_are_white(evaluate.model), 0, site.centre)
    origin[coordinate] = site.centre[coordinate]
    origins = moved(origin[None], coordinate, np.array([0, site.spread[coordinate]]))[:, 0]
    before, after = gradients(evaluate, origins)[:, white]
    ratio = _ratio(after, before)
    # The same field, at both values.
    field = site.centre[white] / np.maximum(ratio, 1)
    probes = np.vstack([origins, origins[1]])
    probes[:, white] = np.stack([ratio * field, field, ratio * field])
    first, coloured, weighed = (gradients(evaluate, probes) - probes)[:, white]
    tolerance = _UNEXPLAINED**2 * squares(weighed - first)
    if squares(coloured - ratio * first) < tolerance:
        return "colours"
    weight = weighed @ first / squares(first)
    return "weighs" if squares(weighed - weight * first) < tolerance else ""


def _ratio(after: Float[np.ndarray, "*batch L"], before: Float[np.ndarray, " L"]) -> np.ndarray:
    """One where the data say nothing."""
    return np.maximum(np.where(before != 0, np.abs(after / before), 1), _LEAST_RATIO)


def _curve(evaluate: Evaluator, site: Site, members: Int[np.ndarray, " L"], coordinate: int) -> Curves:
    origin = site.centre[None].copy()
    origin[:, members] = 0
    spread = site.spread[coordinate]
    before, after = gradients(evaluate, moved(origin, coordinate, np.array([0, spread])))[:, 0, members]
    rates = 2 * np.log(_ratio(after, before)[np.argsort(-np.abs(before))[:_LEADING]]) / spread
    offsets = site.nodes(evaluate.model, coordinate, rates[np.abs(rates).argmax()] or 1)
    ratios = _ratio(gradients(evaluate, moved(origin, coordinate, offsets))[:, 0, members], before)
    return Curves.through(coordinate, site.centre[coordinate] + offsets, np.log(ratios))
