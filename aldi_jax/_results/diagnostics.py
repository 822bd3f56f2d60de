"""Rank-normalised R-hat and bulk and tail ESS (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float, Int

from .._evaluation.devices import cores, in_threads

# Quantities are taken in blocks of about this many draws, which stay in the cache.
_BLOCK = 2**17
# Fewer are not worth a thread.
_LEAST_BLOCK = 2**14


class Diagnostics(NamedTuple):
    """NaN for a quantity that is constant or not finite, or for fewer than 8 draws a chain."""

    ess_bulk: Float[np.ndarray, " P"]
    ess_tail: Float[np.ndarray, " P"]
    r_hat: Float[np.ndarray, " P"]


def diagnose(chains: Float[np.ndarray, "chain draw P"], ensembles: int | None = None) -> Diagnostics:
    """If the chains are the particles of `ensembles` interacting ensembles, the ESS allows for that."""
    count, length, width = chains.shape
    values = np.full((3, width), np.nan)
    if length < 8:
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


def _diagnose_block(
    draws: Float[np.ndarray, "P chain draw"], scores: Float[np.ndarray, " rank"], ensembles: int | None
) -> Float[np.ndarray, "3 P"]:
    half = draws.shape[2] // 2
    split = np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)
    ranked, folded = np.empty((2, len(split), split[0].size), np.float32)
    for i, row in enumerate(split.reshape(len(split), -1)):
        order = _argsort(row)
        ordered = row[order]
        ranked[i, order] = _scores_of(ordered, scores)
        # These fall and then rise, so a stable sort has only to merge two runs.
        distances = np.abs(ordered - (ordered[len(row) // 2 - 1] + ordered[len(row) // 2]) / 2)
        nearest = np.argsort(distances, kind="stable")
        folded[i, order[nearest]] = _scores_of(distances[nearest], scores)
    ranked, folded = ranked.reshape(split.shape), folded.reshape(split.shape)
    low, high = np.quantile(draws, [0.05, 0.95], axis=(1, 2))[:, :, None, None]
    tails = [_ess((split <= quantile).astype(np.float32), ensembles) for quantile in (low, high)]
    values = np.array([_ess(ranked, ensembles), np.fmin(*tails), np.fmax(_r_hat(ranked), _r_hat(folded))])
    least, most = split.min(axis=(1, 2)), split.max(axis=(1, 2))
    return np.where(np.isfinite(least) & np.isfinite(most) & (least < most), values, np.nan)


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


def _ess(chains: Float[np.ndarray, "P chain draw"], ensembles: int | None) -> Float[np.ndarray, " P"]:
    independent = _independent_ess(chains)
    if ensembles is None:
        return independent
    # The series of ensemble means holds every correlation between particles, but gives a noisier estimate.
    means = chains.reshape(len(chains), 2 * ensembles, -1, chains.shape[2]).mean(axis=2)
    return np.fmin(independent, _independent_ess(means) * chains.var(axis=(1, 2)) / means.var(axis=(1, 2)))


def _independent_ess(chains: Float[np.ndarray, "P chain draw"]) -> Float[np.ndarray, " P"]:
    """Geyer's initial monotone sequence, on the autocorrelation pooled over the chains."""
    _, count, length = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = np.asarray(scipy.fft.rfft(chains - means, padded))
    power = (np.real(spectrum) ** 2 + np.imag(spectrum) ** 2).mean(axis=1, dtype=float)
    covariance = np.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1, dtype=float))
    correlation[:, 0] = 1

    most = max(0, (length - 3) // 2)
    even = correlation[:, 0 : 2 * most + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * most + 2 : 2]
    counted = np.cumprod(pairs > 0, axis=1).astype(bool) & (np.arange(most + 1) < most)
    last = np.take_along_axis(even, counted.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=counted) - 1 + np.maximum(last, 0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))
