"""Telling a failed model run from a poor fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._algebra.arrays import namespace
from .._targets.model import Model

# A misfit this many times the others' is a fill value or an overshoot. No size is wrong in itself.
OUTLIER_RATIO = 1e6
# Not even float64 can resolve a log density this high.
_HIGHEST_DENSITY = 1e15
# A likelihood or a prediction may be flat on purpose. One of this size is the value of a run that failed.
LEAST_FILL = 999
# An output so many times the largest observation is no prediction, whatever its digits.
_ABSURD = 1e20
_NUMBERS_AT_ONCE = 2**20


def typical(misfit: Float[Array, " N"], floor: int) -> Float[Array, ""]:
    """A geometric mean, which a few poor particles cannot raise. `floor` is the size of a good fit."""
    return jnp.exp(jnp.log(jnp.abs(misfit) + floor).mean())


def jumped(misfit: Float[Any, " group"], previous: Float[Any, " group"], usual: Any) -> Bool[Any, " group"]:
    """Judged against the last good step, so that it holds even when every run fails at once."""
    return ~(abs(misfit - previous) / OUTLIER_RATIO <= abs(previous) + usual)


def too_good(potential: Float[np.ndarray, " N"], earlier: float) -> Bool[np.ndarray, " N"]:
    """A fill value given as a log density, which with no run nearby to judge by would pass for a peak."""
    high = potential < -_HIGHEST_DENSITY
    if not high.any():
        return high
    return high & (-potential / OUTLIER_RATIO > np.nanmin(np.abs(np.append(potential, earlier))))


def of_outputs(model: Model, outputs: Float[np.ndarray, "M K"]) -> Bool[np.ndarray, " M"]:
    """The runs whose outputs alone show that they failed, with no other run to judge them by.

    A fill value is far beyond the data, and either absurd or a number such as -9999 or 1e10.
    """
    if model.observations is None:
        return ~(outputs[:, 0] < _HIGHEST_DENSITY)
    scale = float(np.abs(np.asarray(model.observations)).max())
    least = max(LEAST_FILL, 10 * scale)
    columns = slice(None) if model.present is None else np.asarray(model.present)
    failed = np.zeros(len(outputs), bool)
    length = max(1, _NUMBERS_AT_ONCE // model.width)
    for first in range(0, len(outputs), length):
        sizes = np.abs(outputs[first : first + length, columns])
        large = ~(sizes < least)
        if large.any():
            large[large] = _are_fills(sizes[large], _ABSURD * max(1.0, scale))
            failed[first : first + length] = large.any(axis=1)
    return failed


def _are_fills(sizes: Float[np.ndarray, " M"], absurd: float) -> Bool[np.ndarray, " M"]:
    with np.errstate(all="ignore"):
        power = 10 ** np.log10(sizes).round()
        rounded = sizes.astype(np.float32) == power.astype(np.float32)
    return ~(sizes < absurd) | rounded | (sizes == power - 1)


class Verdict(NamedTuple):
    unusable: Bool[Any, " N"]  # a move there is rejected
    failed: Bool[Any, " N"]  # and not because the density is zero
    bad_gradient: Bool[Any, " N"]  # and the density is finite


def judge(
    model: Model,
    misfit: Float[Any, " N"],
    response: Float[Any, "N M"] | None,
    outlier: Bool[Any, " N"] | None = None,
) -> Verdict:
    """The one rule for a model run, in NumPy or JAX. `outlier` comes from `jumped` or `stands_out`.

    A log density may be as low as it likes, down to minus infinity. A forward model has no such value.
    """
    xp = namespace(misfit)
    has_value = xp.isfinite(misfit) if outlier is None else xp.isfinite(misfit) & ~outlier
    # A row's sum is finite only if all its entries are.
    unusable = ~has_value if response is None else ~(has_value & xp.isfinite(response.sum(axis=1)))
    bad_gradient = unusable & has_value
    failed = unusable if model.output is not None else bad_gradient | (unusable & ~(misfit > 0))
    return Verdict(unusable, failed, bad_gradient)


def stands_out(misfit: Float[Any, " N"], floor: int, distinct: bool) -> Bool[Any, " N"]:
    """For the start, which has no past. A fill value repeats exactly, so the median leaves out ties."""
    xp = namespace(misfit)
    ordered = xp.sort(xp.where(xp.isfinite(misfit), xp.abs(misfit), xp.inf))
    finite = xp.isfinite(ordered)
    tied = (ordered == xp.roll(ordered, 1)) | (ordered == xp.roll(ordered, -1))
    counted = finite & (~tied | (tied | ~finite).all())
    median = ordered[xp.argmax(2 * xp.cumsum(counted) >= xp.maximum(counted.sum(), 1))]
    if distinct:
        # One misfit for all leaves no others to judge by, only a good fit.
        median = xp.where(((ordered == ordered[0]) | ~finite).all(), 0, median)
    return ~xp.isfinite(misfit) | (xp.abs(misfit) / OUTLIER_RATIO > median + floor)
