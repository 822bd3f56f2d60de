"""The log of the model's runs, without gradients.

A step of `infer` is a pure function of its runs. So a step that was interrupted, or that waits for a `tell`,
is begun anew and is given the runs that it has had so far.
"""

import copy
import functools
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, UInt64

from .._targets.model import Model

# Beyond this the log gives up the positions, then the outputs, and keeps only what a replay needs.
MOST_BYTES = 2**28

Rows = Float[np.ndarray, "M P+K"]
Held = Literal["runs", "outputs", "nothing"]


class Block(NamedTuple):
    tags: Float[np.ndarray, " M"]  # of the hidden positions, or 0 for runs that no step has used
    rows: Float[np.ndarray, "M width"]  # of `outputs` alone, once the log holds no more


class RunLog:
    """A row is a flat physical position and then its flat output, as the model gave it or else NaN."""

    def __init__(self, model: Model):
        self._model = model
        self.size = model.space.layout.size
        self.given = np.empty((0, self.size + model.width))  # the caller's, which are not counted
        self.held: Held = "runs"
        self.kept: list[Block] = []  # only ever appended to, or replaced as `held` changes
        self.unused = 0  # runs that were paid for, and that no step then asked for
        self.adopted = 0  # the first kept runs, which the stages get as given since they lost their state
        # The budget that a rough answer was planned for, and the runs for checks that had been made by then.
        self.salvage: tuple[int, ...] = (0, 0)
        # Since the last whole step: the runs that this attempt at it has had, and those that it has yet to.
        self._used: list[Rows] = []
        self._ahead: list[Rows] = []
        self._tags: list[Float[np.ndarray, " M"]] = []
        self._kept_bytes = 0
        self._pending_bytes = 0

    @property
    def pending(self) -> Rows:
        """The runs since the last whole step."""
        blocks = self._used + self._ahead
        return blocks[0] if len(blocks) == 1 else np.concatenate([self.given[:0], *blocks])

    @property
    def has_pending(self) -> bool:
        return self._pending_bytes > 0

    @property
    def has_room(self) -> bool:
        return self._pending_bytes <= MOST_BYTES

    def copy(self) -> "RunLog":
        other = copy.copy(self)
        vars(other).update({name: list(value) for name, value in vars(self).items() if type(value) is list})
        return other

    def expect(self, hidden: Float[np.ndarray, "M D"]) -> None:
        """The positions of the next runs, whether replayed or added."""
        if self.held != "nothing":
            self._tags.append(tags_of(hidden))

    def replay(self, physical: Float[np.ndarray, "M P"]) -> list[Float[np.ndarray, "L K"]]:
        """The outputs at as many of the first positions as have been run, in blocks."""
        found = []
        spread = np.ptp(physical, axis=0) if self._ahead else 0
        while self._ahead and len(physical):
            rows = self._ahead[0][: len(physical)]
            wanted = physical[: len(rows)]
            rounding = spread * 1e-6 + np.abs(wanted) * 1e-9
            differs = (np.abs(rows[:, : self.size] - wanted) > rounding).any(axis=1)
            count = int(differs.argmax()) if differs.any() else len(rows)
            rest = self._ahead[0][count:]
            self._ahead[:1] = [rest] if len(rest) else []
            if count:
                self._used.append(rows[:count])
                found.append(rows[:count, self.size :])
            physical = physical[count:]
            if count < len(rows):
                # Another budget, release or machine has led the step elsewhere.
                self.set_rest_aside()
        return found

    def add(self, rows: Rows) -> None:
        if len(rows):
            self._used += [*self._ahead, rows]
            self._ahead = []
            self._pending_bytes += rows.nbytes
            self._make_room()

    def rewind(self) -> None:
        self._ahead = self._used + self._ahead
        self._used = []
        self._tags = []

    def commit(self) -> None:
        """After a whole step, whose runs no replay will need."""
        tags = np.concatenate([np.empty(0), *self._tags])
        first = 0
        for rows in self._used:
            self._pending_bytes -= rows.nbytes
            self.keep(rows, tags[first : first + len(rows)])
            first += len(rows)
        self._used = []
        self._tags = []

    def discard(self) -> None:
        """Forgets the runs of an outage."""
        self._used = []
        self._ahead = []
        self._tags = []
        self._pending_bytes = 0

    def set_aside(self, rows: Rows) -> None:
        self.keep(rows, np.empty(0))
        self.unused += len(rows)

    def set_rest_aside(self) -> None:
        while self._ahead:
            rows = self._ahead.pop(0)
            self._pending_bytes -= rows.nbytes
            self.set_aside(rows)

    def keep(self, rows: Float[np.ndarray, "M width"], tags: Float[np.ndarray, " L"]) -> None:
        if not len(rows) or self.held == "nothing":
            return
        if self.held == "outputs":
            rows = np.ascontiguousarray(rows[:, -self._model.width :])
        self.kept.append(Block(tags if len(tags) == len(rows) else np.zeros(len(rows)), rows))
        self._kept_bytes += rows.nbytes
        self._make_room()

    def before_any_outage(self) -> Rows:
        """The pending runs, less any last ones that failed or gave one fill value."""
        pending = self.pending
        outputs = pending[:, self.size :]
        present = True if self._model.present is None else np.asarray(self._model.present)
        repeats = (outputs == outputs[-1:]).all(axis=1, where=present)
        suspect = ~np.isfinite(outputs).all(axis=1, where=present) | (repeats & (repeats.sum() > 1))
        sound = np.flatnonzero(~suspect)
        return pending[: sound[-1] + 1 if len(sound) else 0]

    def own(self) -> list[Rows]:
        """The runs that were made here, as far as it still holds them whole."""
        kept = [block.rows for block in self.kept] if self.held == "runs" else []
        return kept + self._used + self._ahead

    def outputs_at(self, tags: Float[np.ndarray, " M"]) -> Float[np.ndarray, "M K"] | None:
        """Those of the first run with each tag, or None if one is missing."""
        blocks = [block.rows for block in self.kept] + self._used
        pending = np.concatenate([np.empty(0), *self._tags])[: sum(map(len, self._used))]
        known = np.concatenate([*(block.tags for block in self.kept), pending])
        order = np.argsort(known, kind="stable")
        places = np.searchsorted(known, tags, sorter=order)
        if not tags.all() or (places == len(known)).any() or (known[order[places]] != tags).any():
            return None
        rows = order[places]
        starts = np.cumsum([0, *map(len, blocks)])
        owners = np.searchsorted(starts, rows, "right") - 1
        outputs = np.empty((len(tags), self._model.width))
        by_owner = np.argsort(owners, kind="stable")
        for group in np.split(by_owner, np.flatnonzero(np.diff(owners[by_owner])) + 1):
            owner = owners[group[0]]
            outputs[group] = blocks[owner][rows[group] - starts[owner], -self._model.width :]
        return outputs

    def _make_room(self) -> None:
        if self.held == "nothing" or self._kept_bytes + self._pending_bytes <= MOST_BYTES:
            return
        width = self._model.width
        # The outputs alone still give the predictions, as for a field that is seen at a few places.
        if self.held == "runs" and self._model.output is not None and width < self.size and self.has_room:
            self.held = "outputs"
            self.kept = [Block(tags, rows[:, -width:].copy()) for tags, rows in self.kept]
        else:
            self.held = "nothing"
            self.kept = []
        self._kept_bytes = sum(block.rows.nbytes for block in self.kept)


def tags_of(rows: Float[np.ndarray, "M D"]) -> Float[np.ndarray, " M"]:
    """A hash of each row's bits, as a whole number that a float holds. Checkpoints store it."""
    bits = np.ascontiguousarray(rows, float).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(32))) * _multipliers(bits.shape[1])
    return ((mixed ^ (mixed >> np.uint64(29))).sum(axis=1) >> np.uint64(11)).astype(float)


@functools.lru_cache(maxsize=8)
def _multipliers(count: int) -> UInt64[np.ndarray, " count"]:
    return np.cumprod(np.full(count, 0x9E3779B97F4A7C15, np.uint64))
