"""Measuring the prior of a centred hierarchy, whose members are independent given a few other unknowns.

Moving a scale parameter changes each member's gradient by (p - p₀) (x - mean), for its prior precision p. The
likelihood cancels, however nonlinear it is. So a regression over a few positions gives p and the mean.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._fit.curves import Curves
from ..._fit.field_prior import Measured
from ..._fit.mixture import squares
from .site import DEPTH, STAND_IN, Site, gradients, moved

# Positions for the regression, which allow for so many location parameters; and for each node of a curve.
_POSITIONS = 32
_MOST_LOCATIONS = 14
_FEW = 4
# A member is one whose gradient changes by this many of its sds, at the depth of the probe.
_TOUCHED = 3.0
# The regression must explain this share of that change. This share of the members, or of the runs, is most.
_EXPLAINED = 0.999
_MOST = 0.8
# A location parameter's own change is this much less explained than a usual member's; and rounding is not.
_STANDING_OUT = 4.0
_ROUNDING = 1e-9


class _Probe(NamedTuple):
    """One scale parameter, moved deep into its narrow side."""

    coordinate: int
    rate: float  # of the log precisions
    changes: Float[np.ndarray, "B D"]  # of the gradient, in units of the spread
    touched: Bool[np.ndarray, " D"]
    locations: list[int]
    is_independent: bool  # whether the members' gradients change each for itself


def measure(
    rng: np.random.Generator,
    evaluate: Evaluator,
    site: Site,
    scales: Int[np.ndarray, " K"],
    rates: dict[int, float],
) -> tuple[Measured, Int[np.ndarray, " H"]] | None:
    """The prior, and the hyperparameters: its scale parameters and its location parameters."""
    steps = rng.standard_normal((_POSITIONS, len(site.centre)))
    steps[:, scales] = 0
    steps[:_FEW] = np.sign(steps[:_FEW])
    slopes = gradients(evaluate, site.centre + steps * site.spread)
    worked = np.isfinite(slopes).all(axis=1)
    if worked.sum() < _POSITIONS * _MOST:
        return None
    steps = steps[worked]
    slopes = slopes[worked]
    probes = [_probe(evaluate, site, steps, slopes, scales, *pair) for pair in rates.items()]
    probes = [probe for probe in probes if probe is not None]
    chosen = _of_one_prior(probes)
    if not chosen:
        return None
    locations = np.unique([i for probe in chosen for i in probe.locations]).astype(int)
    touched = np.any([probe.touched for probe in probes], axis=0)
    members = np.setdiff1d(np.flatnonzero(touched), locations)

    # In units of the spread, about the centre.
    means = np.zeros((1 + len(locations), len(members)))
    precisions = np.full(len(members), STAND_IN**-2)
    known = np.zeros(len(members), bool)
    curves = []
    for probe in chosen:
        rise, pulls, _ = _regress(probe.changes[:, members], steps[:, members], steps[:, locations])
        own = probe.touched[members] & (rise > 0)
        first = own & ~known
        means[:, first] = -pulls[:, first] / rise[first]
        offsets = site.nodes(evaluate.model, probe.coordinate, probe.rate)
        probed = moved(site.centre + steps[:_FEW] * site.spread, probe.coordinate, offsets)
        changes = ((gradients(evaluate, probed) - slopes[:_FEW]) * site.spread)[..., members]
        errors = steps[:_FEW, members] - means[0] - steps[:_FEW, locations] @ means[1:]
        rises = np.sum(changes * errors, axis=1) / np.sum(errors**2, axis=0)
        # Exact if the log precision is linear, since the first node mirrors the probe.
        fall = np.maximum(np.nanmax(-rises, axis=0), rise * np.exp(-2 * DEPTH))
        precisions[first] = (fall / np.maximum(1 - fall / rise, 0.5))[first]
        ratios = np.maximum(1 + rises / precisions, np.exp(-DEPTH) / 2)
        logs = np.where(own, -np.log(ratios) / 2, 0)
        curves.append(Curves.through(probe.coordinate, site.centre[probe.coordinate] + offsets, logs))
        known |= own

    log_scales = Curves.sum(curves, np.log(site.spread[members]) - np.log(precisions) / 2)
    return site.centred_prior(members, locations, means, log_scales), np.union1d(scales, locations)


def _probe(
    evaluate: Evaluator,
    site: Site,
    steps: Float[np.ndarray, "B D"],
    slopes: Float[np.ndarray, "B D"],
    scales: Int[np.ndarray, " K"],
    coordinate: int,
    rate: float,
) -> _Probe | None:
    """None if the model fails there, or nothing narrows."""
    deep = moved(site.centre + steps * site.spread, coordinate, site.depth(evaluate.model, coordinate, rate))
    changes = (gradients(evaluate, deep[0]) - slopes) * site.spread
    changes[:, scales] = 0
    sizes = changes.var(axis=0)
    touched = sizes > _TOUCHED**2
    if not np.isfinite(sizes).all() or not touched.any():
        return None

    locations: list[int] = []
    while True:
        rise, _, left = _regress(changes, steps, steps[:, locations])
        left[locations] = 0
        worst = int(left.argmax())
        usual = max(_STANDING_OUT * np.median(left[touched]), _ROUNDING * np.median(sizes[touched]))
        if left[worst] < usual or len(locations) >= min(_MOST_LOCATIONS, touched.sum() // 3):
            break
        locations.append(worst)
        touched[worst] = False
    # The members' coupling to others changes their gradients too, but far less.
    touched &= (rise > 0) | (sizes > np.exp(-DEPTH / 2) * np.median(sizes[touched]))
    explained = (left < (1 - _EXPLAINED) * sizes) & (rise > 0)
    independent = touched.any() and explained[touched].all()
    touched[locations] = not independent
    return _Probe(coordinate, rate, changes, touched, locations, bool(independent))


def _regress(
    changes: Float[np.ndarray, "B L"], steps: Float[np.ndarray, "B L"], shared: Float[np.ndarray, "B J"]
) -> tuple[Float[np.ndarray, " L"], Float[np.ndarray, "1+J L"], Float[np.ndarray, " L"]]:
    """Each column on its own step, a constant, and the `shared` steps. Last is the variance that is left."""
    design = np.column_stack([np.ones(len(steps)), shared])
    inverse = np.linalg.pinv(design)
    own, wanted = (rows - design @ (inverse @ rows) for rows in (steps, changes))
    slopes = np.sum(own * wanted, axis=0) / (np.sum(own**2, axis=0) + 1e-12)
    return slopes, inverse @ (changes - slopes * steps), np.mean((wanted - slopes * own) ** 2, axis=0)


def _of_one_prior(probes: list[_Probe]) -> list[_Probe]:
    """Scale parameters that share a member must pull it to one place. A noise level pulls it to the data."""
    chosen: list[_Probe] = []

    def agree(one: _Probe, other: _Probe) -> bool:
        first, second = (probe.changes[:, one.touched & other.touched].T for probe in (one, other))
        alike = np.sum(first * second, axis=1) ** 2 > 0.99 * squares(first) * squares(second)
        return alike.sum() >= _MOST * len(alike)

    for probe in sorted(probes, key=lambda probe: (probe.touched.sum(), -len(probe.locations))):
        if probe.is_independent and all(agree(probe, other) for other in chosen):
            chosen.append(probe)
    return chosen
