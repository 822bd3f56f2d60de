"""Rank-normalised R-hat and bulk and tail ESS (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Float, Int

from .._algebra.arrays import in_batches, is_traced, namespace
from .._evaluation.devices import cores, in_threads

# Quantities are taken in blocks of about this many draws, which stay in the cache.
_BLOCK = 2**17
# Fewer are not worth a thread.
_LEAST_BLOCK = 2**14
_FEWEST = 8


class Diagnostics(NamedTuple):
    """NaN for a quantity that is constant or not finite, or for fewer than 8 draws a chain."""

    ess_bulk: Float[np.ndarray, " P"]
    ess_tail: Float[np.ndarray, " P"]
    r_hat: Float[np.ndarray, " P"]


def diagnose(chains: Float[np.ndarray, "chain draw P"], ensembles: int | None = None) -> Diagnostics:
    """If the chains are the particles of `ensembles` interacting ensembles, the ESS allows for that."""
    count, length, width = chains.shape
    values = np.full((3, width), np.nan)
    if length < _FEWEST:
        return Diagnostics(*values)
    total = count * (length // 2) * 2
    # The normal score of every rank and half rank; ties, as from a rejection, share their mean rank.
    scores = scipy.special.ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4)).astype(
        np.float32
    )
    size = max(1, min(_BLOCK // total, max(_LEAST_BLOCK // total, -(-width // cores()))))
    starts = range(0, width, size)

    def work(starts: range) -> None:
        for start in starts:
            block = np.ascontiguousarray(np.moveaxis(chains[:, :, start : start + size], 2, 0), float)
            with np.errstate(all="ignore"):
                values[:, start : start + size] = _diagnose_block(block, scores, ensembles)

    lanes = min(cores(), len(starts))
    in_threads(work, [starts[lane::lanes] for lane in range(lanes)])
    return Diagnostics(*values)


def worst_ess(chains: Float[Any, "repeat chain draw P"], interacting: bool) -> Float[Any, " repeat"]:
    """The least bulk or tail ESS of each repeat, whose chains are one ensemble if they are `interacting`."""
    ensembles = 1 if interacting else None
    if not is_traced(chains):
        found = [np.concatenate(diagnose(each, ensembles)[:2]) for each in chains]
        return np.fmin.reduce(found, axis=1)
    if chains.shape[2] < _FEWEST:
        return jnp.full(len(chains), jnp.nan)
    quantities = jnp.moveaxis(jax.lax.stop_gradient(chains), 3, 1)
    quantities = quantities.astype(np.result_type(quantities.dtype, np.float32))
    size = max(1, _BLOCK // math.prod(chains.shape[1:3]))
    each = jax.vmap(lambda rows: in_batches(lambda draws: _traced_ess(draws, ensembles), rows, size))
    return jnp.nanmin(each(quantities), axis=1)


def _traced_ess(draws: Float[Array, "chain draw"], ensembles: int | None) -> Float[Array, ""]:
    """The lesser ESS of `_diagnose_block`, for one quantity."""
    split = halves(draws)
    ordered = jnp.sort(split.ravel())
    twice = sum(jnp.searchsorted(ordered, split, side) for side in ("left", "right")) + 1
    ranked = jax.scipy.special.ndtri((jnp.asarray(twice, split.dtype) / 2 - 3 / 8) / (split.size + 1 / 4))
    quantiles = jnp.quantile(draws, jnp.array([0.05, 0.95], split.dtype))
    tails = (split[None] <= quantiles[:, None, None]).astype(split.dtype)
    found = jnp.nanmin(ess(jnp.concatenate([ranked[None], tails]), ensembles))
    return jnp.where(jnp.isfinite(split).all() & (ordered[0] < ordered[-1]), found, jnp.nan)


def halves(draws: Float[Any, "*batch chain draw"]) -> Float[Any, "*batch 2*chain half"]:
    """Each chain as two, so that a drift shows as their disagreement."""
    half = draws.shape[-1] // 2
    return namespace(draws).concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def _diagnose_block(
    draws: Float[np.ndarray, "P chain draw"], scores: Float[np.ndarray, " rank"], ensembles: int | None
) -> Float[np.ndarray, "3 P"]:
    split = halves(draws)
    ranked, folded = np.empty((2, len(split), split[0].size), np.float32)
    # The halves of a chain of odd length leave out its middle draw.
    middles = draws[:, :, split.shape[2] : draws.shape[2] - split.shape[2]]
    quantiles = np.empty((2, len(split), 1, 1))
    for i, row in enumerate(split.reshape(len(split), -1)):
        order = _argsort(row)
        ordered = row[order]
        ranked[i, order] = _scores_of(ordered, scores)
        quantiles[:, i, 0, 0] = _tail_quantiles(ordered, np.sort(middles[i], axis=None))
        # These fall and then rise, so a stable sort has only to merge two runs.
        distances = np.abs(ordered - (ordered[len(row) // 2 - 1] + ordered[len(row) // 2]) / 2)
        nearest = np.argsort(distances, kind="stable")
        folded[i, order[nearest]] = _scores_of(distances[nearest], scores)
    ranked, folded = ranked.reshape(split.shape), folded.reshape(split.shape)
    tails = [ess((split <= quantile).astype(np.float32), ensembles) for quantile in quantiles]
    values = np.array([ess(ranked, ensembles), np.fmin(*tails), np.fmax(_r_hat(ranked), _r_hat(folded))])
    least, most = split.min(axis=(1, 2)), split.max(axis=(1, 2))
    return np.where(np.isfinite(least) & np.isfinite(most) & (least < most), values, np.nan)


def _tail_quantiles(
    ordered: Float[np.ndarray, " total"], others: Float[np.ndarray, " rest"]
) -> Float[np.ndarray, " 2"]:
    """At 5% and 95% of two sorted arrays together, which `np.quantile` would partition afresh."""
    values = np.insert(ordered, np.searchsorted(ordered, others), others)
    places = np.array([0.05, 0.95]) * (len(values) - 1)
    below = places.astype(int)
    return values[below] + (places - below) * (values[below + 1] - values[below])


def _argsort(values: Float[np.ndarray, " total"]) -> Int[np.ndarray, " total"]:
    """Faster than NumPy's: sorts float64 values with their places in the last bits, then mends the order."""
    bits, mask = values.view(np.int64), (1 << len(values).bit_length()) - 1
    # With a negative's other bits flipped, integers sort as the floats do.
    keys = bits ^ ((bits >> 63) & np.iinfo(np.int64).max)
    rough = np.sort(keys & ~mask | np.arange(len(values))) & mask
    return rough[np.argsort(values[rough], kind="stable")]


def _scores_of(
    ordered: Float[np.ndarray, " total"], scores: Float[np.ndarray, " rank"]
) -> Float[np.ndarray, " total"]:
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    return np.repeat(scores[edges[:-1] + edges[1:] - 1], np.diff(edges))


def _r_hat(chains: Float[np.ndarray, "P chain draw"]) -> Float[np.ndarray, " P"]:
    within = chains.var(axis=2, ddof=1).mean(axis=1, dtype=float)
    return np.sqrt(1 - 1 / chains.shape[2] + chains.mean(axis=2, dtype=float).var(axis=1, ddof=1) / within)


def ess(chains: Float[Any, "P chain draw"], ensembles: int | None) -> Float[Any, " P"]:
    """Of the mean, for chains that are in `halves`."""
    independent = _independent_ess(chains)
    if ensembles is None:
        return independent
    # The series of ensemble means holds every correlation between particles, but gives a noisier estimate.
    means = chains.reshape(len(chains), 2 * ensembles, -1, chains.shape[2]).mean(axis=2)
    ratio = chains.var(axis=(1, 2)) / means.var(axis=(1, 2))
    return namespace(chains).fmin(independent, _independent_ess(means) * ratio)


def _independent_ess(chains: Float[Any, "P chain draw"]) -> Float[Any, " P"]:
    """Geyer's initial monotone sequence, on the autocorrelation pooled over the chains."""
    xp = namespace(chains)
    wide = float if xp is np else chains.dtype
    _, count, length = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = xp.asarray((scipy if xp is np else jnp).fft.rfft(chains - means, padded))
    power = (xp.real(spectrum) ** 2 + xp.imag(spectrum) ** 2).mean(axis=1, dtype=wide)
    covariance = xp.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1, dtype=wide))
    correlation = xp.where(np.arange(length)[None] == 0, 1, correlation)

    most = max(0, (length - 3) // 2)
    even = correlation[:, 0 : 2 * most + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * most + 2 : 2]
    counted = xp.cumprod(pairs > 0, axis=1).astype(bool) & (np.arange(most + 1)[None] < most)
    last = xp.take_along_axis(even, counted.sum(axis=1, keepdims=True), axis=1)[:, 0]
    monotone = np.minimum.accumulate(pairs, axis=1) if xp is np else jax.lax.cummin(pairs, axis=1)
    time = 2 * xp.sum(monotone, axis=1, where=counted) - 1 + xp.maximum(last, 0)
    return count * length / xp.maximum(time, 1 / math.log10(count * length))
