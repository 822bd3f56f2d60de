"""Calling a user's function as plain Python, here or on a `concurrent.futures.Executor`."""

import contextlib
import copy
import dataclasses
import os
import pickle
import threading
import traceback
import types
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._errors import warn

# A wrapped program may end its failure with `sys.exit`.
RUN_ERRORS = (Exception, SystemExit)
_turns = threading.RLock()


class Halt(Exception):
    """Something around the model has stopped, so the missing results say nothing about the model."""


class ExecutorDown(Halt):
    """The executor itself has stopped."""


class RemoteError(Exception):
    """Stands in for an exception that cannot travel from a worker."""


def from_signal(error: BaseException) -> bool:
    """Whether a signal handler raised it. Only a handler is passed the very frame that it interrupts."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for caller, frame in zip(frames, frames[1:], strict=False):
        values = list(frame.f_locals.values())
        values += [item for value in values if type(value) is tuple for item in value[:3]]
        given_frame = any(value is caller for value in values if type(value) is types.FrameType)
        if given_frame and any(isinstance(value, int) for value in values):
            return True
    return False


def unmask(outputs: PyTree) -> PyTree:
    """Masked entries, as netCDF readers give them, as NaN. A plain conversion would drop the mask."""

    def fill(leaf: Any) -> Any:
        return np.ma.filled(leaf.astype(float), np.nan) if isinstance(leaf, np.ma.MaskedArray) else leaf

    masked = any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(outputs))
    return jax.tree.map(fill, outputs) if masked else outputs


class Caller:
    """Calls `function` at positions that are its own to write to. `calls` counts them."""

    def __init__(self, function: Callable[[Any], Any], executor: Executor | None):
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"`executor` must be a `concurrent.futures.Executor`, but is {type(executor).__name__}."
            )
        self._task, self._executor, self.calls = _Task(function, os.getpid()), executor, 0
        self._constants: dict[int, Any] = {}

    def each(self, count: int, position: Callable[[int], PyTree]) -> list[Any]:
        """For each `position(i)`, which must be made anew, a copy of the output or else the exception."""
        runs = self._round(map(position, range(count)))
        if not self._task.in_turn and self._raced(runs, position):
            warn(
                "The model returns the same array from several threads, which overwrite each other's outputs "
                "in that buffer. Its runs now take turns. To run them side by side, return a new array."
            )
            self._task = dataclasses.replace(self._task, in_turn=True)
            runs = self._round(map(position, range(count)))
        return [run.output if isinstance(run, _Run) else run for run in runs]

    def _raced(self, runs: list["_Run | BaseException"], position: Callable[[int], PyTree]) -> bool:
        """Whether threads gave one array that the model writes to. A constant, say a fill value, is safe."""
        for address, uses in _shared_arrays(runs).items():
            if not all(use.is_intact() for use in uses):
                return True
            if address not in self._constants and np.isfinite(uses[0].copy).all():
                # Every thread may have copied the last one's output, which runs on their own would show.
                for use in (uses[0], uses[-1]):
                    self._round([position(use.row)])
                    if not use.is_intact():
                        return True
                self._constants[address] = uses[0].original
        return False

    def _round(self, positions: Iterable[PyTree]) -> list["_Run | BaseException"]:
        runs = self._here(positions) if self._executor is None else self._elsewhere(self._executor, positions)
        self.calls += len(runs)
        return runs

    def _here(self, positions: Iterable[PyTree]) -> list["_Run | BaseException"]:
        runs: list[_Run | BaseException] = []
        for position in positions:
            try:
                runs.append(self._task(position))
            except RUN_ERRORS as error:
                runs.append(_as_failure(error))
        return runs

    def _elsewhere(self, executor: Executor, positions: Iterable[PyTree]) -> list["_Run | BaseException"]:
        futures: list[Future[Any]] = []
        try:
            for position in positions:
                futures.append(_submit(executor, self._task, position))
            # What is raised during the wait is ours, as from a signal handler. The model's is returned.
            return [
                future.result() if (error := future.exception()) is None else _as_failure(error)
                for future in futures
            ]
        except BaseException as error:
            for future in futures:
                future.cancel()
            if isinstance(error, BrokenExecutor | CancelledError):
                raise _down(error) from error
            raise


class _Run(NamedTuple):
    output: Any
    original: Any = None  # kept alive, so that no other output can take its address
    thread: int = 0


@dataclasses.dataclass(frozen=True)
class _Task:
    """What a worker runs."""

    function: Callable[[Any], Any]
    home: int  # the caller's process
    in_turn: bool = False

    def __call__(self, position: PyTree) -> _Run:
        at_home = os.getpid() == self.home
        try:
            with _turns if self.in_turn else contextlib.nullcontext():
                original = self.function(position)
                output = original.copy() if type(original) is np.ndarray else _copied(original)
        except Exception as error:
            # One that cannot be unpickled would break a whole process pool.
            if at_home or _can_travel(error):
                raise
            stand_in = RemoteError(f"{type(error).__name__}: {error}")
        else:
            return _Run(output, original, threading.get_ident()) if at_home else _Run(output)
        # With no cause or context, which Dask would pickle too.
        raise stand_in


def _copied(output: PyTree) -> PyTree:
    if isinstance(output, float):
        return output
    # A simulator may write its next output into the same array.
    return jax.tree.map(lambda leaf: copy.deepcopy(leaf) if _is_buffer(leaf) else leaf, unmask(output))


def _is_buffer(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic)


class _Use(NamedTuple):
    row: int
    thread: int
    original: np.ndarray
    copy: np.ndarray

    def is_intact(self) -> bool:
        return np.array_equal(self.original, self.copy, equal_nan=True)


def _shared_arrays(runs: list[_Run | BaseException]) -> dict[int, list[_Use]]:
    """The output arrays that more than one thread gave, by address."""
    done = {row: run for row, run in enumerate(runs) if isinstance(run, _Run)}
    uses: dict[int, list[_Use]] = {}
    for row, run in done.items() if len({run.thread for run in done.values()}) > 1 else ():
        for original, copied in zip(jax.tree.leaves(run.original), jax.tree.leaves(run.output), strict=False):
            if _is_buffer(original) and (array := np.asarray(original)).dtype.kind == "f" and array.size:
                use = _Use(row, run.thread, array, np.asarray(copied))
                uses.setdefault(array.ctypes.data, []).append(use)
    return {address: found for address, found in uses.items() if len({use.thread for use in found}) > 1}


def _can_travel(error: BaseException) -> bool:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _as_failure(error: BaseException) -> BaseException:
    if isinstance(error, BrokenExecutor | CancelledError) or not isinstance(error, RUN_ERRORS):
        raise error
    if from_signal(error):
        raise error
    return error


def _submit(executor: Executor, task: _Task, position: PyTree) -> "Future[Any]":
    try:
        return executor.submit(task, position)
    except Exception as error:
        # Dask's error for a closed client has no standard base class.
        closed = isinstance(error, RuntimeError) or type(error).__name__ == "ClosedClientError"
        if closed and not from_signal(error):
            raise _down(error) from error
        raise


def _down(error: BaseException) -> ExecutorDown:
    return ExecutorDown(
        f"The executor stopped working ({type(error).__name__}: {error}). Start a new one; with "
        "`checkpoint` the run carries on. If the model can kill its process, call it through "
        "`subprocess`, or use Dask."
    )
