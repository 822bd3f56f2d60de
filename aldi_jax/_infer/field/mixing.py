"""Signs that chains among thousands of unknowns have not mixed, which no single unknown would show."""

import math

import numpy as np
from jaxtyping import Float, Int

from .emulator import Emulator
from .tempering import PARTICLES, temper

APART = (
    "The chains stay apart, so the posterior has several modes, whose weights they cannot tell. Break the "
    "model's symmetry, say by fixing a sign or an order, or narrow the prior."
)
LOW_NOISE = (
    "The posterior seems to reach to lower noise than the draws do, where the data fix the field more "
    "finely than the moves can follow. Give the noise a prior that keeps it from there, or a fixed value."
)
# A misfit so far above the median, beside this many interquartile ranges, marks a trap with no mass.
_HOPELESS = 15.0
_RANGES = 4.0
# Chains are apart if the start and the end of each are this correlated, beyond three standard errors.
_PERSISTENT = 0.2
# Draws miss low noise if the emulator has the second share where they have the first.
_EDGE = 0.02
_MISSED = 0.08


def plausible(misfits: Float[np.ndarray, " N"]) -> Int[np.ndarray, " M"]:
    low, median, high = np.quantile(misfits, [0.25, 0.5, 0.75])
    return np.flatnonzero(misfits <= median + _HOPELESS + _RANGES * (high - low))


def spread_out(rows: Float[np.ndarray, "N S"], count: int) -> Int[np.ndarray, " count"]:
    """From end to end of their widest axis, so that a small mode gets a chain too."""
    order = np.argsort(rows @ widest_axes(rows, 1)[:, 0])
    return order[np.linspace(0, len(rows) - 1, count).round().astype(int)]


def widest_axes(rows: Float[np.ndarray, "N D"], count: int) -> Float[np.ndarray, "D count"]:
    """Not of unit length."""
    deviations = rows - rows.mean(axis=0)
    return deviations.T @ np.linalg.eigh(deviations @ deviations.T)[1][:, ::-1][:, :count]


def correlations(
    first: Float[np.ndarray, "N P"], second: Float[np.ndarray, "N P"]
) -> Float[np.ndarray, " P"]:
    products = np.mean((first - first.mean(axis=0)) * (second - second.mean(axis=0)), axis=0)
    return products / (first.std(axis=0) * second.std(axis=0)).clip(1e-300)


def drifts(log_weights: tuple[Float[np.ndarray, " N"], ...]) -> bool:
    """Whether the chains still rose over the second half of their steps."""
    half = np.array(log_weights[len(log_weights) // 2 :])
    if len(half) < 2:
        return True
    rises = half[len(half) // 2 :].mean(axis=0) - half[: len(half) // 2].mean(axis=0)
    return bool(rises.mean() > 2 * rises.std() / math.sqrt(len(rises)))


def stay_apart(white: Float[np.ndarray, "draw chain D"]) -> bool:
    """Whether the chains' last third keeps the order that their first third had along its widest axes."""
    third = max(1, len(white) // 3)
    early = white[:third].mean(axis=0)
    axes = widest_axes(early, 3)
    found = correlations(early @ axes, white[-third:].mean(axis=0) @ axes).max()
    return bool(found > math.tanh(_PERSISTENT + 3 / math.sqrt(len(early))))


def miss_low_noise(
    rng: np.random.Generator, emulator: Emulator, white: Float[np.ndarray, "draw chain D"]
) -> bool:
    """An unknown noise makes a funnel. The emulator's own error keeps its neck wide, and so within reach."""
    if emulator.noise is None:
        return False
    drawn = emulator.noise_levels(emulator.coordinates(np.concatenate(list(white))))
    draws = temper(rng, emulator).draws(rng, emulator, 4 * PARTICLES)
    # A neck is narrower than the edge of the draws, here by a tenth at least.
    return bool(np.mean(emulator.noise_levels(draws) < np.quantile(drawn, _EDGE) - 0.2) > _MISSED)
