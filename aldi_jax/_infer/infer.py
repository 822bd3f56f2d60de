"""Exact posterior draws from one call."""

import contextlib
import math
import os
import time
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._algebra.arrays import is_traced
from .._drivers.progress import progress_bar
from .._errors import SamplingError, warn
from .._evaluation.opening import open_model
from .._evaluation.oracle import BudgetSpent, Oracle
from .._evaluation.python import Halt
from .._results.result import Result
from .._results.status import Code
from .._storage.checkpoint import Checkpoint, digest, identify
from .._targets.inputs import as_choice, as_count, as_key_data, as_positive
from .._targets.targets import Target
from .chains import ensemble_size
from .machine import Machine
from .report import doubts, result_of
from .search import NoStart, Search
from .storage import Storage
from .subspace import require_room

_SAVE_SECONDS = 1.0


def infer(
    key: PRNGKeyArray,
    target: Target,
    start: PyTree | None = None,
    *,
    min_ess: float = 1000,
    gradient_free: bool = False,
    batch_size: int | None = None,
    max_evaluations: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Exact posterior draws, with nothing to tune.

    It finds the modes, fits an ensemble to them, and then takes Metropolis-corrected moves until the
    worst bulk and tail ESS reach `min_ess` and R-hat is at most 1.01. Where it cannot vouch for the draws it
    warns, and returns them with `ok` false.

    `start` is one position, needed only where there is no prior. With `gradient_free` it is still exact,
    and the model may be plain Python, which an `executor` may run, at most `batch_size` at a time.
    `max_evaluations` bounds the model runs. With `checkpoint`, the same call resumes, and a larger `min_ess`
    or `max_evaluations` carries on.

    >>> result = aj.infer(jax.random.key(0), aj.LogDensity(lambda u: -0.5 * jnp.sum(u**2)), jnp.zeros(3))
    >>> bool(result.ok), result.draws.shape[1:]
    (True, (64, 3))
    """
    if is_traced(key, target, start):
        raise TypeError("`infer` runs on the host. Under `jit`, `vmap` or `grad`, use `sample`.")
    key_data, min_ess = np.asarray(as_key_data(key)), as_positive(min_ess, "min_ess")
    gradient_free = as_choice(gradient_free, "gradient_free", (False, True))
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size", 1)
    budget = (
        _default_budget(min_ess)
        if max_evaluations is None
        else int(as_positive(max_evaluations, "max_evaluations"))
    )
    opened = open_model(target, start, gradient_free, executor)
    model, position = opened.snapshot.model, opened.start

    store = None
    if checkpoint is not None:
        settings = {
            "`gradient_free`": str(gradient_free),
            "`batch_size`": str(batch_size),
            "`start`": digest(None if position is None else position.astype("f4")),
        }
        store = Checkpoint(checkpoint, identify("infer", key_data, target, model) | settings)
    with contextlib.nullcontext() if store is None else store.held(), np.errstate(all="ignore"):
        saved = store and store.load()
        size = ensemble_size(min_ess, gradient_free) if saved is None else int(saved.arrays["totals.size"])
        oracle = Oracle(opened.snapshot, gradient_free, opened.workers, size, budget, batch_size)
        oracle.checks = opened.calls
        machine = Machine(key_data, oracle, position, min_ess, size)
        require_room(machine)
        storage = store and Storage(store)
        if storage is not None and saved is not None:
            storage.restore(machine, saved)
        _drive(machine, storage, progress, save_each_step=executor is not None)
        return conclude(machine)


def conclude(machine: Machine) -> Result:
    """The result, with one warning of whatever casts doubt on it."""
    oracle, phase = machine.oracle, machine.phase
    found = " ".join(oracle.doubts(phase.points, not isinstance(phase, Search)) + doubts(machine))
    exception = oracle.watch.first_exception
    found = found and f"{found} {exception}".strip()
    result = result_of(machine, Code.UNCONVERGED if found else Code.OK, found)
    oracle.watch.warn_if_flat()
    if found:
        warn(str(result.status))
    elif exception:
        warn(f"{oracle.failures} model runs failed, and each counted as a rejection. {exception}")
    return result


def _drive(machine: Machine, storage: Storage | None, progress: bool | None, save_each_step: bool) -> None:
    """Steps until the machine ends or the budget is spent. The clock decides only when to save.

    Overflow is how a trial step fails, and every phase checks for it, so NumPy's warnings must be off.
    """
    oracle, saved_at, sound = machine.oracle, time.perf_counter(), _Mark(machine)
    with progress_bar(progress, math.ceil(machine.min_ess), "ESS") as bar:
        try:
            while not machine.ended:
                oracle.watch.step = machine.totals.steps
                machine.step()
                _show(bar, machine)
                # A step whose last runs failed may hold the start of an outage, so it is not yet kept.
                if oracle.streak:
                    continue
                sound = sound if oracle.pure else _Mark(machine)
                if storage and (save_each_step or time.perf_counter() - saved_at > _SAVE_SECONDS):
                    storage.save(machine)
                    saved_at = time.perf_counter()
        except BudgetSpent:
            if machine.phase is None:
                raise ValueError(
                    f"`max_evaluations` is {oracle.budget}, too few even to start. Raise it."
                ) from None
        except NoStart:
            raise oracle.why_no_start() from oracle.watch.error
        except Halt as error:
            spent = oracle.snapshot()
            sound.return_to(machine)
            if storage:
                storage.save(machine)
            oracle.restore(spent)
            result = machine.phase and result_of(machine, Code.INTERRUPTED, str(error))
            raise SamplingError(str(error), result) from error.__cause__
    if storage:
        storage.save(machine)


class _Mark:
    """The machine between two steps. A step replaces its parts, and only ever appends to its log."""

    def __init__(self, machine: Machine):
        self._parts, self._rows, self._oracle = (
            dict(vars(machine)),
            len(machine.log),
            machine.oracle.snapshot(),
        )

    def return_to(self, machine: Machine) -> None:
        vars(machine).update(self._parts)
        del machine.log[self._rows :]
        machine.oracle.restore(self._oracle)


def _show(bar: Any, machine: Machine) -> None:
    """The bar fills with the ESS, as of the last check."""
    ess = min(machine.ess, machine.min_ess)
    bar.desc = f"{type(machine.phase).__name__.lower()}, {machine.oracle.evaluations:,} model runs"
    bar.miniters = 0
    bar.update(math.ceil(ess) - bar.n)


def _default_budget(min_ess: float) -> int:
    return int(4_000_000 + 500 * min_ess)
