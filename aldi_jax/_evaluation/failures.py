"""Telling a failed model run from a poor fit."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# A misfit this many times the others' is a fill value or an overshoot. No size is wrong in itself.
OUTLIER_RATIO = 1e6


def typical(misfit: Float[Array, " N"], floor: int) -> Float[Array, ""]:
    """A geometric mean, which a few poor particles cannot raise. `floor` is the size of a good fit."""
    return jnp.exp(jnp.log(jnp.abs(misfit) + floor).mean())


def jumped(
    misfit: Float[Array, " group"], previous: Float[Array, " group"], usual: Float[Array, ""]
) -> Bool[Array, " group"]:
    """Judged against the last good step, so that it holds even when every run fails at once."""
    return ~(jnp.abs(misfit - previous) / OUTLIER_RATIO <= jnp.abs(previous) + usual)


def stands_out(misfit: Float[Array, " N"], floor: int, distinct: bool) -> Bool[Array, " N"]:
    """For the start, which has no past. A fill value repeats exactly, so the median leaves out ties."""
    ordered = jnp.sort(jnp.where(jnp.isfinite(misfit), jnp.abs(misfit), jnp.inf))
    finite = jnp.isfinite(ordered)
    tied = (ordered == jnp.roll(ordered, 1)) | (ordered == jnp.roll(ordered, -1))
    counted = finite & (~tied | (tied | ~finite).all())
    median = ordered[jnp.argmax(2 * jnp.cumsum(counted) >= jnp.maximum(counted.sum(), 1))]
    if distinct:
        # One misfit for all leaves no others to judge by, only a good fit.
        median = jnp.where(((ordered == ordered[0]) | ~finite).all(), 0, median)
    return ~jnp.isfinite(misfit) | (jnp.abs(misfit) / OUTLIER_RATIO > median + floor)
