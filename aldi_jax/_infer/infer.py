"""Exact posterior draws from one call."""

import contextlib
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._algebra.arrays import is_traced
from .._algebra.threads import one_blas_thread
from .._drivers.progress import progress_bar
from .._errors import SamplingError
from .._evaluation.opening import open_model
from .._evaluation.oracle import BudgetSpent
from .._evaluation.python import Halt
from .._results.result import Result
from .._results.status import Code
from .._targets.targets import Target
from .machine import Machine, Mark
from .report import conclude, require_start, result_of
from .search import NoStart
from .setting import Setting, observer_of
from .storage import Storage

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
    observe: Callable[[PyTree], PyTree] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Exact posterior draws, with nothing to tune.

    It tempers from the prior or searches for the modes, fits what it finds, and draws from that fit with an
    exact correction, until the worst bulk and tail ESS reach `min_ess` and the chains agree. Where it cannot
    vouch for the draws it warns, and returns them with `ok` false. With a prior it also gives the evidence.

    `start` is one position, needed only where there is no prior. With `gradient_free` the model may be plain
    Python, which an `executor` may run, at most `batch_size` at a time. `max_evaluations` bounds the model
    runs. `observe` is a function of the particles, with a value for each, that is kept in their place. With
    `checkpoint`, the same call resumes, and a larger `min_ess` or `max_evaluations` carries on.

    >>> result = aj.infer(jax.random.key(0), aj.LogDensity(lambda u: -0.5 * jnp.sum(u**2)), jnp.zeros(3))
    >>> bool(result.ok), result.draws.shape[1:]
    (True, (32, 3))
    """
    if is_traced(key, target, start):
        raise TypeError("`infer` runs on the host. Under `jit`, `vmap` or `grad`, use `sample`.")
    setting = Setting.of(key, min_ess, gradient_free, batch_size, max_evaluations)
    opened = open_model(target, start, setting.gradient_free, executor)
    observer = observer_of(observe, opened)
    store = setting.checkpoint(checkpoint, target, opened, observer)
    with contextlib.nullcontext() if store is None else store.held(), np.errstate(all="ignore"):
        saved = store and store.load()
        machine, storage = setting.machine(opened, saved, observer), store and Storage(store)
        if storage is not None and saved is not None:
            storage.restore(machine, saved)
        # A model in NumPy keeps its own threads.
        with (
            one_blas_thread(machine.oracle.model.dimension)
            if opened.workers is None
            else contextlib.nullcontext()
        ):
            _drive(machine, storage, progress, save_each_step=executor is not None)
        return conclude(machine)


def _drive(machine: Machine, storage: Storage | None, progress: bool | None, save_each_step: bool) -> None:
    """Steps until the machine ends or the budget is spent. The clock decides only when to save.

    Overflow is how a trial step fails, and every phase checks for it, so NumPy's warnings must be off.
    """
    oracle, saved_at, sound = machine.oracle, time.perf_counter(), Mark(machine)
    with progress_bar(progress, math.ceil(machine.min_ess), "ESS") as bar:
        try:
            while not machine.ended:
                machine.step()
                _show(bar, machine)
                # A step whose last runs failed may hold the start of an outage, so it is not yet kept.
                if oracle.streak:
                    continue
                sound = sound if oracle.pure else Mark(machine)
                if storage and (save_each_step or time.perf_counter() - saved_at > _SAVE_SECONDS):
                    storage.save(machine)
                    saved_at = time.perf_counter()
        except BudgetSpent:
            require_start(machine)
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


def _show(bar: Any, machine: Machine) -> None:
    """The bar fills with the ESS, as of the last check."""
    ess = min(machine.ess, machine.min_ess)
    bar.desc = f"{type(machine.phase).__name__.lower()}, {machine.oracle.evaluations:,} model runs"
    bar.miniters = 0
    bar.update(math.ceil(ess) - bar.n)
