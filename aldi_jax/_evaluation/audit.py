"""Running the model again at a few of the caller's runs, to see that they come from it.

Each position runs twice, the second time moved by a rounding error. So a model that is random, or chaotic,
shows how far it differs from itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._targets.model import Model
from . import failures
from .watch import show

_POSITIONS = 2  # in one round
# They come from so many of the best runs, whose spread is the unit of each output.
_BEST = 32
_NUDGE = 1e-6
# An output may have been written with six digits, or be off by a small share of that spread.
_DIGITS = 1e-5
_SHARE_OF_SPREAD = 1e-3
# The runs pass if they differ from fresh ones by no more than so many times what those do from each other.
_USUAL = 4
# Above this they fail, after one, two or three rounds. With one random output, about one sound set in a
# thousand would. In between, the next round takes further positions.
_MARGINS = 60, 15, 8
# Noise in many separate outputs is known well from one round.
_MANY_OUTPUTS = 8


class Contradiction(ValueError):
    """`runs` are the fresh ones, which have been paid for all the same."""

    runs: Any = None


class Progress(NamedTuple):
    """These fields are part of the checkpoint format, in this order."""

    passed: int = 0  # of the given runs
    rounds: int = 0  # of the audit of the others
    change: float = 0.0  # the sum of the squared differences from fresh runs
    noise: float = 0.0  # and between those


class Audit(NamedTuple):
    """Of the given runs that have not passed yet."""

    model: Model
    total: int  # of all given runs
    positions: Float[np.ndarray, "M D"]  # the best, in the order of their turns
    potential: Float[np.ndarray, " M"]
    outputs: Float[np.ndarray, "M K"]
    spread: Float[np.ndarray, " K"]
    nudge: Float[np.ndarray, " D"]

    @classmethod
    def of(
        cls, model: Model, total: int, hidden: Float[np.ndarray, "M D"], outputs: Float[np.ndarray, "M K"]
    ) -> "Audit | None":
        length = max(1, 2**20 // model.width)
        parts = [slice(first, first + length) for first in range(0, len(hidden), length)]
        potential = np.concatenate([model.score(hidden[part], outputs[part])[0] for part in parts])
        usable = np.flatnonzero(np.isfinite(potential))
        if not len(usable):
            return None
        best = usable[np.argsort(potential[usable])][: min(_BEST, max(_POSITIONS, len(usable) // 2))]
        turns = np.linspace(0, len(best) - 1, _POSITIONS * len(_MARGINS)).round().astype(int)
        rows = best[turns.reshape(_POSITIONS, -1).T.ravel()]
        spread = np.nan_to_num(outputs[best].std(axis=0), posinf=0)
        nudge = _NUDGE * hidden[usable].std(axis=0)
        return cls(model, total, hidden[rows], potential[rows], outputs[rows], spread, nudge)

    def seats(self, progress: Progress) -> int:
        return 2 * _POSITIONS * (progress.passed < self.total)

    def next_runs(self, progress: Progress) -> tuple[Float[np.ndarray, "M D"], Float[np.ndarray, " M"]]:
        """The positions, and the potentials to expect."""
        rows = self._rows(progress)
        positions = self.positions[rows]
        moved = positions + self.nudge + 4 * np.finfo(self.model.dtype).eps * np.abs(positions)
        return np.vstack([positions, moved]), np.tile(self.potential[rows], 2)

    def judge(self, progress: Progress, fresh: Float[np.ndarray, "M K"]) -> Progress:
        """From the outputs of `next_runs`. It raises `Contradiction`."""
        rows = self._rows(progress)
        fresh = np.where(failures.of_outputs(self.model, fresh)[:, None], np.nan, fresh)
        first, second = np.split(fresh, 2)
        given = self.outputs[rows]
        compared = np.isfinite(given + first + second)
        given, first, second = (np.where(compared, part, 0) for part in (given, first, second))
        unit = _SHARE_OF_SPREAD * self.spread + _DIGITS * np.maximum(np.abs(given), np.abs(first)) + 1e-300
        change = (first - given) / unit
        noise = np.clip((first - second) / unit, -1e100, 1e100)
        after = Progress(
            progress.passed,
            progress.rounds + 1,
            progress.change + float(np.sum(change**2)),
            progress.noise + float(np.sum(noise**2)),
        )
        last = after.rounds == len(_MARGINS)
        if not compared.any():
            return Progress(self.total) if last else after
        # Noise may come in rare leaps, as when an epidemic dies out. Another model would differ everywhere.
        least = np.sum(change**2, axis=1)[compared.any(axis=1)].min() * _POSITIONS * after.rounds
        differs = min(least, after.change) if np.abs(noise).max() > 1 else after.change
        if np.abs(change).max() <= 1 or differs <= _USUAL**2 * after.noise:
            return Progress(self.total)
        # A random model that counts, or gives few digits, may repeat itself by chance.
        tied = not after.noise and np.array_equal(first, first.round(3))
        margin = _MARGINS[-1] if _are_separate(noise) else _MARGINS[progress.rounds]
        if after.change > margin**2 * after.noise and (last or not tied):
            row, column = np.unravel_index(np.abs(change).argmax(), change.shape)
            raise self._contradiction(self.positions[rows][row], column, given[row], first[row])
        return Progress(self.total) if last else after

    def _rows(self, progress: Progress) -> slice:
        return slice(_POSITIONS * progress.rounds, _POSITIONS * (progress.rounds + 1))

    def _contradiction(
        self,
        position: Float[np.ndarray, " D"],
        column: Any,
        given: Float[np.ndarray, " K"],
        fresh: Float[np.ndarray, " K"],
    ) -> Contradiction:
        output = self.model.output
        name = "the value" if output is None else f"the output{output.where(column)}"
        return Contradiction(
            f"A fresh run contradicts `runs`: at position {show(self.model, position)} {name} is "
            f"{fresh[column]:.7g}, and in `runs` it is {given[column]:.7g}. They are from another model, or "
            "their rows or columns are in another order. Mend `runs` or leave them out, and call again. The "
            "fresh runs are in the checkpoint, if there is one, and in this error's `.runs`."
        )


def _are_separate(noise: Float[np.ndarray, "2 K"]) -> bool:
    """Whether the outputs have noise of their own. One random factor would make these two parallel."""
    lengths = math.prod(np.linalg.norm(noise, axis=1))
    return bool(np.count_nonzero(noise[0]) >= _MANY_OUTPUTS and abs(noise[0] @ noise[1]) < lengths / 2)
