"""From a call's arguments to its machine and its checkpoint."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._evaluation.opening import Opened, trial_position
from .._evaluation.oracle import Oracle
from .._storage.checkpoint import Checkpoint, Saved, digest, identify
from .._targets.inputs import as_choice, as_count, as_key_data, as_positive
from .._targets.targets import Target
from . import subspace
from .chains import ensemble_size
from .machine import Machine
from .observing import Observer
from .tempering import whole_rounds


class Setting(NamedTuple):
    key_data: np.ndarray
    min_ess: float
    gradient_free: bool
    batch_size: int | None
    budget: int

    @classmethod
    def of(
        cls, key: PRNGKeyArray, min_ess: Any, gradient_free: Any, batch_size: Any, max_evaluations: Any
    ) -> "Setting":
        key_data, min_ess = np.asarray(as_key_data(key)), as_positive(min_ess, "min_ess")
        budget = 4_000_000 + 500 * min_ess if max_evaluations is None else max_evaluations
        return cls(
            key_data,
            min_ess,
            as_choice(gradient_free, "gradient_free", (False, True)),
            None if batch_size is None else as_count(batch_size, "batch_size", 1),
            int(as_positive(budget, "max_evaluations")),
        )

    def checkpoint(
        self,
        path: str | os.PathLike[str] | None,
        target: Target,
        opened: Opened,
        observer: Observer | None = None,
    ) -> Checkpoint | None:
        if path is None:
            return None
        settings = {
            "`gradient_free`": str(self.gradient_free),
            "`batch_size`": str(self.batch_size),
            "`start`": digest(None if opened.start is None else opened.start.astype("f4")),
            "draw shape (`observe`)": str(observer and observer.shapes),
        }
        return Checkpoint(path, identify("infer", self.key_data, target, opened.snapshot.model) | settings)

    def machine(self, opened: Opened, saved: Saved | None, observer: Observer | None = None) -> Machine:
        """A new one, with the ensemble of the `saved` run if there is one."""
        model, size = opened.snapshot.model, ensemble_size(self.min_ess, self.gradient_free)
        if self.batch_size is not None and self.gradient_free:
            size = whole_rounds(max(size, self.batch_size), self.batch_size)
        size = size if saved is None else int(saved.arrays["totals.size"])
        width = subspace.CHAINS if subspace.applies(model, self.gradient_free) else size
        oracle = Oracle(
            opened.snapshot, self.gradient_free, opened.workers, width, self.budget, self.batch_size
        )
        oracle.checks = opened.calls
        machine = Machine(self.key_data, oracle, opened.start, self.min_ess, size, observer)
        subspace.require_room(machine)
        return machine


def observer_of(observe: Callable[[PyTree], PyTree] | None, opened: Opened) -> Observer | None:
    model = opened.snapshot.model
    return None if observe is None else Observer(observe, model, trial_position(model, opened.start))
