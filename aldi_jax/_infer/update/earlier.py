"""The draws of a `Result` that is given as `start`."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..._results.predict import spread
from ..._results.result import Result
from ..._targets.start import Earlier

# More draws, or more numbers, would hardly improve a first fit.
_MOST_DRAWS = 4096
_MOST_VALUES = 2**22
_FEWEST_DRAWS = 128
# The hints that an exploration gets.
_HINTS = 8


def as_start(start: PyTree | Result | None) -> PyTree | Earlier | None:
    """A result's draws along one axis; or its particles, if it kept no positions. Any other start stays."""
    if not isinstance(start, Result):
        return start
    repeats = np.shape(start.time)
    draws = start._answer().draws
    if start._observed or start._holds == "values" or not _leaves(draws)[0].shape[len(repeats)]:
        arrays, rest = eqx.partition(start.particles, eqx.is_array)
        draws = eqx.combine(jax.tree.map(lambda leaf: np.expand_dims(leaf, len(repeats)), arrays), rest)
    leaves = _leaves(draws)
    count = math.prod(leaves[0].shape[: len(repeats) + 2])
    width = sum(leaf.size for leaf in leaves) // count
    most = int(np.clip(_MOST_VALUES // width, _FEWEST_DRAWS, _MOST_DRAWS))
    if count > most:
        return Earlier(spread(draws, repeats, most))
    arrays, rest = eqx.partition(draws, eqx.is_array)
    rows = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[len(repeats) + 2 :]), arrays)
    return Earlier(eqx.combine(rows, rest))


def hints(draws: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "H D"]:
    """A central draw, and then each the farthest from those before, so that every mode has one."""
    if not len(draws):
        return draws
    offsets = draws - np.median(draws, axis=0)
    offsets /= np.abs(offsets).mean(axis=0) + 1e-150
    rows = [int(np.linalg.norm(offsets, axis=1).argmin())]
    gaps = np.full(len(draws), np.inf)
    while len(rows) < min(_HINTS, len(draws)):
        gaps = np.minimum(gaps, np.linalg.norm(offsets - offsets[rows[-1]], axis=1))
        rows.append(int(gaps.argmax()))
    return draws[rows]


def _leaves(tree: PyTree) -> list[np.ndarray]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))
