"""Outputs that the caller tells, a round at a time.

A step of `infer` may take several rounds, and is a pure function of their outputs. So it is begun anew after
each, and is given the rounds told so far.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._targets.inputs import as_floats
from .._targets.model import Model
from .._targets.names import is_labelled
from . import failures
from .python import unmask
from .workers import Source


class Wanted(Exception):
    """The step needs a round that has not been told."""

    def __init__(self, physical: Float[np.ndarray, "M D"]):
        self.physical = physical


class Told(Source):
    def __init__(self, model: Model):
        super().__init__()
        self.positions = np.empty((0, model.space.layout.size))
        self.outputs = np.empty((0, model.width))
        self.used = 0

    def add(self, physical: Float[np.ndarray, "M D"], outputs: Float[np.ndarray, "M K"]) -> None:
        self.positions, self.outputs = (
            np.vstack([self.positions, physical]),
            np.vstack([self.outputs, outputs]),
        )

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"told.positions": self.positions, "told.outputs": self.outputs}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.positions, self.outputs = (arrays.get(name, now) for name, now in self.snapshot().items())

    def forget_all(self) -> None:
        self.used = len(self.positions)
        self.forget_used()

    def forget_used(self) -> None:
        self.positions, self.outputs, self.used = self.positions[self.used :], self.outputs[self.used :], 0

    def run(self, physical: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M K"]:
        rows = slice(self.used, self.used + len(physical))
        told = self.positions[rows]
        # Another machine's rounding may have led the step elsewhere, and then the old outputs are of no use.
        spread = np.ptp(physical, axis=0) * 1e-6 + np.abs(physical) * 1e-9
        if told.shape != physical.shape or (np.abs(told - physical) > spread).any():
            self.positions, self.outputs = self.positions[: self.used], self.outputs[: self.used]
            raise Wanted(physical)
        self.used = rows.stop
        return self.outputs[rows].copy()


def is_unusable(model: Model, outputs: Float[np.ndarray, "N K"]) -> bool:
    """Whether every run gave NaN, or all gave one fill value. Minus infinity is meant."""
    if np.isneginf(outputs).all():
        return False
    with np.errstate(all="ignore"):
        potential, _ = model.score(np.zeros((len(outputs), model.dimension)), outputs)
    if not model.least_squares:
        return bool(
            np.isnan(outputs).any(axis=1).all() and failures.judge(model, potential, None).failed.all()
        )
    return bool(np.all(failures.stands_out(potential, model.width, distinct=True)))


def _in_order(outputs: Any) -> Any:
    """An iterator as a list. Rows that pandas numbers 0, 1, 2... go by those numbers, in whatever order."""
    if isinstance(outputs, Iterator):
        return list(outputs)
    numbered = is_labelled(outputs) and outputs.index.dtype.kind in "iu"
    return outputs.sort_index() if numbered and set(outputs.index) == set(range(len(outputs))) else outputs


def read_outputs(model: Model, outputs: Float[ArrayLike, "N K"], count: int) -> Float[np.ndarray, "N K"]:
    """What `tell` was given, as a row for each position."""
    layout, width = model.output, model.width
    outputs = unmask(_in_order(outputs))
    array = as_floats(outputs if layout is None else model.match_outputs(outputs), "outputs")
    own = () if layout is None else layout.shapes[0] if layout.is_array else None
    if array.shape != (count, width) and (own is None or array.shape != (count, *own)):
        expected = (
            f"{(count,)}: one value" if layout is None else f"{count, width}: the layout is (N, K), one row"
        )
        raise ValueError(
            f"`outputs` has shape {array.shape}, but expected {expected} for each position from `ask`, "
            "with NaN for a run that failed."
        )
    return array.reshape(count, width)
