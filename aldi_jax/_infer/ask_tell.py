"""`infer` for models that the caller runs."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from .._drivers import ask_tell
from .._drivers.rounds import Rounds, match
from .._errors import SamplingError
from .._evaluation.audit import Contradiction
from .._evaluation.evaluator import BudgetSpent
from .._evaluation.opening import open_elsewhere
from .._evaluation.points import Points
from .._evaluation.probes import Outage
from .._evaluation.told import Told, Wanted, is_unusable, read_outputs
from .._results.result import Result
from .._results.runs import Runs
from .._results.status import Code
from .._targets.targets import Target
from . import engine, given, report, storage
from .arguments import Arguments
from .engine import Mark
from .explore.starts import NoStart
from .outputs import as_runs
from .storage import Storage
from .update.earlier import as_start

# In a smaller round, every run may well fail because of where it is.
_TELLING_ROUND = 8
_OWN = ("asked", "told.digests")


class AskTell(ask_tell.AskTell):
    __doc__ = ask_tell.AskTell.__doc__

    @staticmethod
    def infer(
        key: PRNGKeyArray,
        target: Target,
        start: PyTree | Result | None = None,
        *,
        min_ess: float = 1000,
        batch_size: int | None = None,
        max_evaluations: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        emulate: bool = False,
        runs: Runs | None = None,
        coarse: Callable[[PyTree], PyTree] | None = None,
    ) -> "AskTell":
        """An `AskTell` that follows the path of gradient-free `infer`, and so gives exact draws.

        `ask` gives at most `batch_size` positions, and `tell` takes an output or a log-likelihood for each.
        The target's function may be None. It is `done` when `infer` would return. `start`, `emulate`,
        `runs` and `coarse` are as for `infer`.

        >>> target = aj.LogLikelihood(None, prior=aj.Uniform([-5, -5], [5, 5]))
        >>> loop = aj.AskTell.infer(jax.random.key(0), target, batch_size=500)
        >>> while not loop.done:
        ...     loop.tell(-0.5 * np.sum(loop.ask() ** 2, axis=1))
        >>> bool(loop.result().ok)
        True
        """
        arguments = Arguments.of(
            key, target, min_ess, True, batch_size, max_evaluations, emulate, runs, coarse
        )
        return _Inference(arguments, target, as_start(start), checkpoint)


class _Inference(AskTell):
    """The run rests between two steps, and `_asked` is the round that its next one lacks.

    `_owed` is the round that the caller was last given. It differs where another release, or other arguments,
    wrote the checkpoint: then it is that round, or empty if the checkpoint does not say.
    """

    def __init__(
        self,
        arguments: Arguments,
        target: Target,
        start: PyTree | None,
        checkpoint: str | os.PathLike[str] | None,
    ):
        opened = open_elsewhere(target, start)
        self._key_data = arguments.key_data
        self._model = opened.snapshot.model
        rows = given.read_runs(arguments.runs, target, self._model)
        self._directory = arguments.checkpoint(checkpoint, target, opened)
        saved = self._directory and storage.load(self._directory)
        self._run = arguments.run(opened._replace(workers=Told()), saved)
        self._store = self._directory and Storage(self._directory, self._run)
        if self._store is not None and saved is not None:
            self._store.restore(saved, rows is not None)
        given.take(self._run, rows)
        is_new = saved is None
        # The rest may be long, and is no longer needed.
        arrays = {name: saved.arrays[name] for name in _OWN if name in saved.arrays} if saved else {}
        del saved, rows
        self._rounds = Rounds(self._model, self._directory, arrays)
        self._told = {name: arrays[name] for name in ("told.digests",) if name in arrays}
        self._rough: list[Points] = []
        self._resting = Mark.of(self._run)
        self._contradiction: Contradiction | None = None
        self._asked = self._advance()
        self._owed = self._asked if is_new else arrays.get("asked", np.empty((0, 0)))
        if self._asked is None and not self._has_begun:
            raise report.too_few_runs(self._run)
        if self._asked is not None and self._owed is not None and _begin_alike(self._owed, self._asked):
            # With another `batch_size` the same runs are cut into other rounds.
            self._asked = self._owed
        if self._store is not None and self._store.lacks_given:
            # The next job may leave them out.
            self._save(self._owed if self._owed is not None and len(self._owed) else None, self._told)

    @property
    def particles(self) -> PyTree:
        """The latest particles, or before there are any the positions of `ask`."""
        points = self._rough[-1] if self._rough else self._run.record.points
        if points is None:
            return self._model.space.layout.unflatten(self._round())
        return self._model.space.position(points.positions.astype(self._model.dtype))

    @property
    def done(self) -> bool:
        return self._asked is None

    def ask(self) -> Float[np.ndarray, "N D"]:
        asked = self._round()
        if not self._is_owed(asked):
            self._save(asked, self._told)
            self._owed = asked
        self._rounds.just_asked = True
        return self._rounds.lacking(asked)[: self._run.evaluate.at_once]

    def tell(
        self, outputs: Float[ArrayLike, "N K"], positions: Float[ArrayLike, "N D"] | None = None
    ) -> None:
        asked = self._round()
        with contextlib.nullcontext() if self._directory is None else self._directory.held():
            if not self._is_owed(asked) and not self._includes(asked, positions):
                return self._tell_another_round(asked, outputs, positions)
            rows = self._rounds.collect(asked, outputs, positions, self._run.evaluate.at_once)
            if rows is not None:
                self._take(asked, rows)

    def result(self) -> Result:
        if self._contradiction is not None:
            raise self._contradiction
        if not self._has_begun:
            raise RuntimeError("There is no result yet: `tell` more rounds first.")
        with np.errstate(all="ignore"):
            if self.done:
                return report.conclude(self._run, self._rough)
            return report.result_of(
                self._run, Code.UNCONVERGED, "It is not done: `ask` and `tell` further rounds."
            )

    @property
    def _has_begun(self) -> bool:
        return self._run.evaluate.evaluations > 0 or report.has_answer(self._run, self._rough)

    def _round(self) -> Float[np.ndarray, "N D"]:
        if self._contradiction is not None:
            raise self._contradiction
        if self._asked is None:
            raise RuntimeError("The run is done. Take its `result()`.")
        return self._asked.copy()

    def _is_owed(self, asked: Float[np.ndarray, "N D"]) -> bool:
        owed = self._owed
        return owed is not None and len(owed) == len(asked) and _begin_alike(owed, asked)

    def _includes(self, asked: Float[np.ndarray, "N D"], positions: ArrayLike | None) -> bool:
        if positions is None:
            return False
        positions = self._rounds.read_positions(positions)
        try:
            match(asked, np.zeros(len(asked), bool), positions)
        except ValueError:
            return False
        return True

    def _take(self, asked: Float[np.ndarray, "N D"], outputs: Float[np.ndarray, "N K"]) -> None:
        evaluate = self._run.evaluate
        telling = len(outputs) >= min(_TELLING_ROUND, max(2, evaluate.batch_size or len(outputs)))
        if telling and is_unusable(self._model, outputs):
            raise SamplingError(
                f"All {len(outputs)} runs failed. Nothing has changed, and `ask` gives the same positions. "
                "If the model is sound and has no value at any of them, tell minus infinity for each."
            )
        told = self._rounds.arrays(asked, outputs)
        outage = None
        with self._undone_on_error():
            evaluate.runs.add(np.hstack([asked, outputs], dtype=float))
            try:
                following = self._advance()
            except Outage as error:
                # The rounds of its step must be run again.
                outage = error
                evaluate.runs.discard()
                following = self._advance()
            self._save(following, told)
        self._rounds.close(told)
        self._told = told
        self._asked = self._owed = following
        if outage:
            raise SamplingError(f"{outage} `ask` goes back to the start of that step.")

    def _tell_another_round(
        self, asked: Float[np.ndarray, "N D"], outputs: Float[ArrayLike, "M K"], positions: ArrayLike | None
    ) -> None:
        """Runs that the next step does not want still go into the log, and count."""
        assert self._owed is not None
        if positions is None and not len(self._owed):
            raise ValueError(
                "The checkpoint does not say which round was last asked for, as when an earlier release "
                "wrote it, and the next round may be another. Nothing has changed. Give `positions` with the "
                "outputs, or call `ask` again and run the model there."
            )
        physical = self._owed if positions is None else self._rounds.read_positions(positions)
        if len(self._owed):
            match(self._owed, np.zeros(len(self._owed), bool), physical)
        rows = np.hstack([physical, read_outputs(self._model, outputs, len(physical))], dtype=float)
        with self._undone_on_error():
            self._run.evaluate.runs.set_aside(rows)
            # A bare `tell` is never again taken to mean that round.
            self._save(None, self._told)
        self._owed = np.empty((0, 0))

    @contextlib.contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        evaluate = self._run.evaluate
        resting = self._resting
        runs = evaluate.runs.copy()
        try:
            yield
        except BaseException:
            self._resting = resting
            self._rough = []
            self._return()
            evaluate.runs = runs
            raise

    def _save(self, asked: Float[np.ndarray, "N D"] | None, told: dict[str, Any]) -> None:
        if self._store is not None:
            self._store.checkpoint.require_current()
            extra = told | ({} if asked is None else {"asked": asked})
            self._store.save(self._resting, self._run.evaluate.runs.pending, extra)

    def _return(self) -> None:
        self._resting.restore(self._run)
        self._run.evaluate.return_to(self._resting.tally)

    def _advance(self) -> Float[np.ndarray, "N D"] | None:
        """Steps as far as the told outputs reach."""
        run = self._run
        run.evaluate.runs.rewind()
        try:
            with np.errstate(all="ignore"):
                while not run.record.finished:
                    try:
                        engine.step(self._key_data, run)
                    except BudgetSpent:
                        self._resting.restore(run)
                        self._rough = engine.cut_short(self._key_data, run)
                        break
                    run.evaluate.runs.commit()
                    self._resting = Mark.of(run)
        except Wanted as wanted:
            self._return()
            return wanted.physical
        except Outage:
            self._return()
            raise
        except Contradiction as error:
            error.runs = as_runs(self._model, run.evaluate.runs.own())
            if self._store is not None:
                self._store.checkpoint.require_current()
                self._store.save_contradicted(self._resting, self._told)
            self._contradiction = error
            raise
        except NoStart:
            raise run.evaluate.why_no_start() from None
        return None


def _begin_alike(owed: Float[np.ndarray, "M D"], asked: Float[np.ndarray, "N D"]) -> bool:
    """Whether one round is the other, or the first part of it."""
    count = min(len(owed), len(asked))
    rounding = 1e-6 * np.ptp(asked, axis=0) + 1e-9 * np.abs(asked[:count])
    same_width = count > 0 and owed.shape[1:] == asked.shape[1:]
    return same_width and bool((np.abs(owed[:count] - asked[:count]) <= rounding).all())
