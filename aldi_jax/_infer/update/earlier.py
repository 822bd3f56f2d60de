"""A `Result` that is given as `start`: its draws, and how far its exploration still holds."""

import math

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Float, PyTree

from ..._evaluation.points import Points
from ..._results.criticism import misfit_of, prior_centre_of, prior_sd_of
from ..._results.predict import spread
from ..._results.result import Result
from ..._targets.start import Earlier
from ..run import Run

# More draws, or more numbers, would hardly improve a first fit.
_MOST_DRAWS = 4096
_MOST_VALUES = 2**22
_FEWEST_DRAWS = 128
# The hints that an exploration gets.
_HINTS = 8
# A prior's sd has grown if it is so many times what it was, which rounding does not explain.
_WIDER = 1.01
# It has moved if its centre has, by this many of its former sds.
_MOVED = 0.25


def as_start(start: PyTree | Result | None) -> PyTree | Earlier | None:
    """A result's draws along one axis; or its particles, if it kept no positions. Any other start stays."""
    if not isinstance(start, Result):
        return start
    repeats = np.shape(start.time)
    draws = start._answer().draws
    lacking = start._observed or start._holds == "values" or not _leaves(draws)[0].shape[len(repeats)]
    if lacking:
        arrays, rest = eqx.partition(start.particles, eqx.is_array)
        draws = eqx.combine(jax.tree.map(lambda leaf: np.expand_dims(leaf, len(repeats)), arrays), rest)
    leaves = _leaves(draws)
    count = math.prod(leaves[0].shape[: len(repeats) + 2])
    width = sum(leaf.size for leaf in leaves) // count
    most = int(np.clip(_MOST_VALUES // width, _FEWEST_DRAWS, _MOST_DRAWS))
    if count > most:
        draws = spread(draws, repeats, most)
    else:
        arrays, rest = eqx.partition(draws, eqx.is_array)
        rows = jax.tree.map(lambda leaf: np.reshape(leaf, (count, *leaf.shape[len(repeats) + 2 :])), arrays)
        draws = eqx.combine(jax.tree.map(np.asarray, rows), rest)
    explored = bool(start._stages) and not (lacking or repeats or start._emulated) and bool(start.ok)
    facts = jax.tree.map(np.asarray, (start._prior_sd, start._prior_centre, start._misfit))
    return Earlier(draws, explored, *facts)


def draws_of(run: Run) -> Float[np.ndarray, "M D"]:
    assert run.earlier is not None
    return run.earlier.draws


def still_holds(run: Run, points: Points) -> bool:
    """Whether the earlier exploration vouches for the modes of this target, of which `points` are draws."""
    return _has_explored(run) and _are_data_consistent(run, points)


def _has_explored(run: Run) -> bool:
    """Whether the earlier run looked for modes all over this prior, as far as its result can tell."""
    earlier = run.earlier
    assert earlier is not None
    new = prior_sd_of(run.evaluate.model)
    if new is None or not earlier.explored:
        return earlier.explored
    old = earlier.prior_sd or {}
    if not all(name in old and np.all(np.asarray(sd) <= _WIDER * old[name]) for name, sd in new.items()):
        return False
    before = earlier.prior_centre or {}
    centres = prior_centre_of(run.evaluate.model) or {}
    # A `Fixed` value has no sd, and so any change of it counts.
    return all(
        name in before and np.all(np.abs(x - before[name]) <= _MOVED * old[name])
        for name, x in centres.items()
    )


def _are_data_consistent(run: Run, points: Points) -> bool:
    """Whether the data are no fewer, and χ² at these draws has risen only as much as the new ones explain.

    A mode that the old data ruled out can come back only if the new ones fit the known mode badly.
    """
    assert run.earlier is not None
    model = run.evaluate.model
    if run.earlier.misfit is None or model.observations is None:
        return True
    before, count = map(float, run.earlier.misfit)
    added = model.num_observations - count
    if added < 0 or not (model.least_squares and before):
        return added >= 0
    misfit = misfit_of(model, points.positions, points.potential)
    assert misfit is not None
    # A model that never fitted its data will fit the new ones no better.
    scale = max(1, before / count)
    return bool(
        misfit[0] - before < scale * scipy.special.chdtri(max(added, 1), run.settings.update_surprise)
    )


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
