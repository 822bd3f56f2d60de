"""Exact posterior draws from one call."""

import math
import os
import time
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._algebra.arrays import is_traced
from .._drivers.plan import require_inverse_problem
from .._drivers.progress import progress_bar
from .._errors import SamplingError, warn
from .._evaluation.oracle import BudgetSpent, Oracle
from .._evaluation.precision import check_precision
from .._evaluation.workers import ExecutorDown
from .._results.result import Result
from .._results.status import Code
from .._storage.checkpoint import Checkpoint, digest, identify
from .._targets.inputs import as_choice, as_key_data, as_positive
from .._targets.start import read_position
from .._targets.targets import Target
from .chains import ensemble_size
from .machine import Machine
from .report import doubts, result_of
from .search import NoStart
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
    and needs only an `InverseProblem`'s forward runs, which an `executor` may make. `max_evaluations` bounds
    the model runs. With `checkpoint`, the same call resumes, and a larger `min_ess` or `max_evaluations`
    carries on.

    >>> result = aj.infer(jax.random.key(0), aj.LogDensity(lambda u: -0.5 * jnp.sum(u**2)), jnp.zeros(3))
    >>> bool(result.ok), result.draws.shape[1:]
    (True, (64, 3))
    """
    if is_traced(key, target, start):
        raise TypeError("`infer` runs on the host. Under `jit`, `vmap` or `grad`, use `sample`.")
    key_data, min_ess = np.asarray(as_key_data(key)), as_positive(min_ess, "min_ess")
    gradient_free = as_choice(gradient_free, "gradient_free", (False, True))
    model, position = read_position(target, start)
    if gradient_free:
        require_inverse_problem(model, "`gradient_free=True`")
    elif executor is not None:
        raise ValueError("An executor gives model outputs only, and no gradients. Set `gradient_free=True`.")
    check_precision(model)
    budget = (
        _default_budget(min_ess)
        if max_evaluations is None
        else int(as_positive(max_evaluations, "max_evaluations"))
    )

    store = saved = None
    if checkpoint is not None:
        settings = {
            "`gradient_free`": str(gradient_free),
            "`start`": digest(None if position is None else position.astype("f4")),
        }
        store = Checkpoint(checkpoint, identify("infer", key_data, target, model) | settings)
        saved = store.load()
    size = ensemble_size(min_ess, gradient_free) if saved is None else int(saved.arrays["totals.size"])
    oracle = Oracle(model, gradient_free, executor, size, budget)
    machine = Machine(
        key_data, oracle, None if position is None else np.asarray(position, float), min_ess, size
    )
    require_room(machine)
    storage = store and Storage(store)
    if storage is not None and saved is not None:
        storage.restore(machine, saved)

    _drive(machine, storage, progress)
    found = " ".join(doubts(machine))
    if found and oracle.workers is not None:
        found = f"{found} {oracle.workers.detail}".strip()
    result = result_of(machine, Code.UNCONVERGED if found else Code.OK, found)
    if found:
        warn(str(result.status))
    elif oracle.workers is not None and oracle.workers.error is not None:
        warn(f"{oracle.failures} model runs failed, and each counted as a rejection. {oracle.workers.detail}")
    return result


def _drive(machine: Machine, storage: Storage | None, progress: bool | None) -> None:
    """Steps until the machine ends or the budget is spent. The clock decides only when to save."""
    oracle, saved_at = machine.oracle, time.perf_counter()
    # Overflow is how a trial step fails, and every phase checks for it.
    with progress_bar(progress, math.ceil(machine.min_ess), "ESS") as bar, np.errstate(all="ignore"):
        try:
            while not machine.ended:
                machine.step()
                _show(bar, machine)
                if storage and (oracle.workers or time.perf_counter() - saved_at > _SAVE_SECONDS):
                    storage.save(machine)
                    saved_at = time.perf_counter()
        except BudgetSpent:
            if machine.phase is None:
                raise ValueError(
                    f"`max_evaluations` is {oracle.budget}, too few even to start. Raise it."
                ) from None
        except NoStart:
            detail = oracle.workers.detail if oracle.workers else ""
            raise SamplingError(
                f"The model failed, or gave no finite density, at all {oracle.evaluations} starting "
                f"positions. Check the model and its data, or give a `start` where it works. {detail}"
            ) from (oracle.workers and oracle.workers.error)
        except ExecutorDown as error:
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


def _default_budget(min_ess: float) -> int:
    return int(4_000_000 + 500 * min_ess)
