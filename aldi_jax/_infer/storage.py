"""The machine of `infer` in a checkpoint."""

from typing import Any

import numpy as np

from .._evaluation.probes import Edited
from .._storage.checkpoint import Checkpoint, Saved
from .._storage.tuples import build, flatten
from .machine import STEPS, Machine
from .run import Totals

_PHASES = {kind.__name__.lower(): kind for kind in STEPS}


class Storage:
    def __init__(self, checkpoint: Checkpoint):
        self._checkpoint = checkpoint
        self._log: list[np.ndarray] | None = None
        self._rows = 0

    def restore(self, machine: Machine, saved: Saved) -> None:
        arrays, oracle = saved.arrays, machine.oracle
        try:
            name = str(arrays["phase"])
            machine.phase = None if name == "none" else build(_PHASES[name], name, arrays)
            machine.totals = build(Totals, "totals", arrays)
            # Calls that this process has already made add to those before.
            made = oracle.checks
            oracle.restore({"checks": 0} | arrays)
            oracle.checks += made
            machine.log = list(saved.draws.view(str(arrays["log_type"])).reshape(arrays["log_shape"]))
        except (KeyError, ValueError) as error:
            raise self._checkpoint.refusal(f"is damaged: it lacks or garbles {error}") from error
        if machine.observer is not None and not machine.observer.gave(arrays.get("observed")):
            raise self._checkpoint.refusal("is from a run with another `observe`")
        try:
            oracle.require_unchanged(machine.phase and machine.phase.points)
        except Edited as error:
            raise self._checkpoint.refusal(str(error)) from None
        self._log, self._rows = machine.log, len(machine.log)

    def save(self, machine: Machine, told: dict[str, Any] | None = None) -> None:
        """`told` holds the outputs that the next step has been given so far."""
        if machine.phase is None and told is None:
            return
        name, log = "none" if machine.phase is None else type(machine.phase).__name__.lower(), machine.log
        arrays = flatten(machine.phase, name) | flatten(machine.totals, "totals") | (told or {})
        arrays |= machine.oracle.snapshot() | {
            "phase": name,
            "log_shape": (len(log), *(log[0].shape if log else ())),
            "log_type": log[0].dtype.str if log else "<f8",
        }
        if machine.observer is not None:
            arrays["observed"] = machine.observer.sample
        replaced = self._log is not None and log is not self._log
        rows = log[0 if replaced else self._rows :]
        self._checkpoint.save(arrays, b"".join(row.tobytes() for row in rows), new_log=replaced)
        self._log, self._rows = log, len(log)
