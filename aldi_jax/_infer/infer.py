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
from .._errors import ON_THE_HOST, SamplingError
from .._evaluation.audit import Contradiction
from .._evaluation.evaluator import BudgetSpent
from .._evaluation.opening import open_model
from .._evaluation.points import Points
from .._evaluation.probes import Outage
from .._evaluation.python import Halt
from .._results.result import Result
from .._results.runs import Runs
from .._results.status import Code
from .._targets.targets import Target
from . import engine, forecast, given, outputs, report, storage
from .arguments import Arguments, observer_of
from .engine import Mark
from .explore.starts import NoStart
from .run import Run, name_of
from .storage import Storage
from .update.earlier import as_start

_SAVE_SECONDS = 1.0
# Saves of long outputs are spaced out, to take no more than this share of the time.
_SHARE_SAVING = 0.2


def infer(
    key: PRNGKeyArray,
    target: Target,
    start: PyTree | Result | None = None,
    *,
    min_ess: float = 1000,
    gradient_free: bool = False,
    batch_size: int | None = None,
    max_evaluations: int | None = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    emulate: bool = False,
    runs: Runs | None = None,
    coarse: Callable[[PyTree], PyTree] | None = None,
) -> Result:
    """Exact posterior draws, with nothing to tune.

    It explores to find the mass, adapts an approximation to it, and draws from that with an exact
    correction, until the worst bulk and tail ESS reach `min_ess` and the chains agree. Where it cannot
    vouch for the draws it warns, and returns them with `ok` false. With a prior it also gives the evidence.

    `start` is one position, needed only where there is no prior. It may be an earlier `Result`, for new data
    or another prior: that saves runs, and the answer is exact all the same.

    With `gradient_free` the model may be plain Python, which an `executor` may run, at most `batch_size` at a
    time. `max_evaluations` bounds the model runs. `observe` is a function of the particles, with a value for
    each, that is kept in their place. With `checkpoint`, the same call resumes, and a larger `min_ess` or
    `max_evaluations` carries on.

    For a costly model, `emulate` draws from an emulator instead, which it trains in rounds of `batch_size`
    and checks on fresh runs. `runs` are runs of the same model that are already paid for, such as those of
    an earlier result. `coarse` is a cheap, rough `forward`, whose runs are not counted.

    >>> result = aj.infer(jax.random.key(0), aj.LogDensity(lambda u: -0.5 * jnp.sum(u**2)), jnp.zeros(3))
    >>> bool(result.ok), result.draws.shape[1:]
    (True, (32, 3))
    """
    if is_traced(key, target, start):
        raise TypeError(f"`infer` {ON_THE_HOST}")
    arguments = Arguments.of(
        key, target, min_ess, gradient_free, batch_size, max_evaluations, emulate, runs, coarse
    )
    opened = open_model(target, as_start(start), arguments.gradient_free, executor)
    observer = observer_of(observe, opened)
    rows = given.read_runs(runs, target, opened.snapshot.model)
    directory = arguments.checkpoint(checkpoint, target, opened, observer)
    with contextlib.ExitStack() as stack:
        # Overflow is how a trial step fails, and every stage checks for it.
        stack.enter_context(np.errstate(all="ignore"))
        if directory is not None:
            stack.enter_context(directory.held())
        saved = directory and storage.load(directory)
        run = arguments.run(opened, saved, observer)
        store = directory and Storage(directory, run)
        if store is not None and saved is not None:
            store.restore(saved, rows is not None)
        given.take(run, rows)
        del saved, rows
        # A model in NumPy keeps its own threads.
        if opened.workers is None:
            stack.enter_context(one_blas_thread(run.evaluate.model.dimension))
        with progress_bar(progress, math.ceil(run.min_ess), "ESS") as bar:
            rough = _Driver(arguments.key_data, run, store, executor is not None or run.emulate).drive(bar)
        return report.conclude(run, rough)


class _Driver:
    """Steps until the run ends or the budget is spent. The clock decides only when to save."""

    def __init__(self, key_data: np.ndarray, run: Run, store: Storage | None, save_each_step: bool):
        self._key_data = key_data
        self._run = run
        self._store = store
        self._save_each_step = save_each_step
        self._sound = Mark.of(run)  # the last state that is known to hold no part of an outage
        self._next_save = time.perf_counter() + _SAVE_SECONDS

    def drive(self, bar: Any) -> list[Points]:
        """Gives rough draws, if the budget was too small for any others."""
        run = self._run
        evaluate = run.evaluate
        evaluate.on_progress = self._save_if_due
        try:
            rough = self._steps(bar)
        except NoStart:
            raise evaluate.why_no_start() from evaluate.watch.error
        except Contradiction as error:
            error.runs = outputs.as_runs(evaluate.model, evaluate.runs.own())
            if self._store is not None:
                self._store.save_contradicted(self._sound, {})
            raise
        except Halt as error:
            self._sound.restore(run)
            sound = evaluate.runs.before_any_outage()
            evaluate.runs.discard()
            # The checkpoint takes no run of an outage's step, but the result has those that worked.
            if self._store is not None:
                self._store.save(self._sound, sound[:0] if isinstance(error, Outage) else sound)
            evaluate.runs.add(sound)
            result = run.record.points and report.result_of(run, Code.INTERRUPTED, str(error))
            raise SamplingError(str(error), result) from error.__cause__
        except BaseException:
            # Ctrl-C, or what a signal handler raises. A second fault in saving must not hide it.
            if evaluate.runs.has_pending and evaluate.replays:
                with contextlib.suppress(OSError):
                    self._save()
            raise
        finally:
            evaluate.on_progress = lambda: None
        if self._store is not None:
            self._store.save(self._sound, evaluate.runs.pending)
        return rough

    def _steps(self, bar: Any) -> list[Points]:
        run = self._run
        latest = self._sound
        while not run.record.finished:
            try:
                engine.step(self._key_data, run)
            except BudgetSpent:
                latest.restore(run)
                return engine.cut_short(self._key_data, run)
            latest = Mark.of(run)
            _show(bar, run)
            # A step whose last runs failed may hold the start of an outage, so it is not yet kept.
            if run.record.finished or not run.evaluate.streak:
                run.evaluate.runs.commit()
                self._sound = latest
                self._save_if_due(self._save_each_step)
        return []

    def _save_if_due(self, at_once: bool = False) -> None:
        if self._store is not None and (at_once or time.perf_counter() > self._next_save):
            self._save()

    def _save(self) -> None:
        if self._store is not None:
            began = time.perf_counter()
            self._store.save(self._sound, self._run.evaluate.runs.before_any_outage())
            now = time.perf_counter()
            self._next_save = now + max(_SAVE_SECONDS, (now - began) / _SHARE_SAVING)


def _show(bar: Any, run: Run) -> None:
    """The bar fills with the ESS, as last judged."""
    assert run.stage is not None
    if bar.disable:
        return
    needed = forecast.runs_needed(run)
    outlook = f", about {needed:,} to go" if needed else ""
    bar.desc = f"{name_of(run.stage)}, {run.evaluate.evaluations:,} model runs{outlook}"
    bar.miniters = 0
    bar.update(math.ceil(min(run.ess, run.min_ess)) - bar.n)
