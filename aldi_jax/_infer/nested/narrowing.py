"""The scale parameters of a centred hierarchy, told from its members by how the gradient changes.

A scale parameter multiplies the pull on its members: far more on one side, and less on the other. A member
changes the gradient of the others alike on both sides, in proportion to its step or to its square.
"""

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._fit.mixture import squares
from .site import Site, gradients

# Among up to so many unknowns each is tried, since the scale of a single member shows in no sum.
_FEW_UNKNOWNS = 200
# The first step, in sds. The second aims for this log ratio of the changes on the two sides.
_FIRST_STEP = 2.0
_AIM = 5.0
_LEAST_RATIO = 0.02
# The share of the change that must have opposite signs on the two sides.
_OPPOSED = 0.8
# A change of a gradient that counts, in its sds; and the share of it that rounding may leave in a difference.
_NOTICEABLE = 1.0
_ROUNDING = 1e-4


def find(
    rng: np.random.Generator, evaluate: Evaluator, site: Site, suspects: Int[np.ndarray, " K"]
) -> tuple[Int[np.ndarray, " H"], dict[int, float]]:
    """Those to hold still; and for each that has a narrow side, the slope of the log precisions."""
    dimension = len(site.centre)
    tried = np.arange(dimension) if dimension <= _FEW_UNKNOWNS else suspects
    if not len(tried):
        return suspects, {}
    base = site.centre + rng.choice([-1.0, 1.0], dimension) * site.spread / 2
    (slope,) = gradients(evaluate, base[None])
    offsets = _FIRST_STEP * site.spread[tried]
    ratios, _ = _lopsided(evaluate, site, base, slope, tried, offsets)
    kept = np.abs(ratios) > _LEAST_RATIO
    tried = tried[kept]
    if not len(tried):
        return suspects, {}
    offsets = offsets[kept] * np.maximum(_AIM / np.abs(ratios[kept]), 1)
    ratios, breadth = _lopsided(evaluate, site, base, slope, tried, offsets)
    order = [i for i in np.argsort(-breadth) if abs(ratios[i]) > _AIM / 2 and breadth[i]]
    rates = {int(tried[i]): float(ratios[i] / offsets[i]) for i in order}
    return _without_members(evaluate, site, base, slope, np.union1d(suspects, tried[order]), rates)


def _lopsided(
    evaluate: Evaluator,
    site: Site,
    base: Float[np.ndarray, " D"],
    slope: Float[np.ndarray, " D"],
    coordinates: Int[np.ndarray, " K"],
    offsets: Float[np.ndarray, " K"],
) -> tuple[Float[np.ndarray, " K"], Int[np.ndarray, " K"]]:
    """The log ratio of the changes on the two sides, or zero if they are not opposed; and how many change."""
    own = coordinates[:, None] == np.arange(len(base))
    steps = own * offsets[:, None]
    ahead, behind = ~own * (gradients(evaluate, base + np.stack([steps, -steps])) - slope) * site.spread
    sizes = np.sqrt(np.abs(ahead * behind))
    opposed = np.sum(sizes * (ahead * behind < 0), axis=1) > _OPPOSED * sizes.sum(axis=1)
    ratios = np.log(squares(ahead) / squares(behind)) / 2
    breadth = np.sum(np.abs(ahead - behind) > _NOTICEABLE, axis=1)
    return np.where(opposed & np.isfinite(ratios), ratios, 0), breadth


def _without_members(
    evaluate: Evaluator,
    site: Site,
    base: Float[np.ndarray, " D"],
    slope: Float[np.ndarray, " D"],
    held: Int[np.ndarray, " H"],
    rates: dict[int, float],
) -> tuple[Int[np.ndarray, " H"], dict[int, float]]:
    """A likelihood can make a member look like a scale. But a scale's pull on a member is linear in it."""
    for coordinate, rate in rates.items():
        if coordinate not in held:
            continue
        deep = site.depth(evaluate.model, coordinate, rate) * (np.arange(len(base)) == coordinate)
        change = gradients(evaluate, base + deep) - slope
        others = held[held != coordinate]
        others = others[np.abs(change * site.spread)[others] > _NOTICEABLE]
        if not len(others):
            continue
        own = others[:, None] == np.arange(len(base))
        ends = base + np.stack([own * site.spread, own * -site.spread])
        ahead, behind = (gradients(evaluate, ends + deep) - gradients(evaluate, ends))[:, own]
        linear = np.abs(ahead + behind - 2 * change[others]) < _ROUNDING * (np.abs(ahead) + np.abs(behind))
        held = np.setdiff1d(held, others[linear])
    return held, {coordinate: rate for coordinate, rate in rates.items() if coordinate in held}
