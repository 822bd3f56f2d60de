"""`infer` for models that the caller runs."""

import os

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from .._drivers import ask_tell
from .._errors import SamplingError
from .._evaluation.opening import open_elsewhere
from .._evaluation.oracle import BudgetSpent
from .._evaluation.probes import Outage
from .._evaluation.told import Told, Wanted, is_unusable, read_outputs
from .._results.result import Result
from .._targets.targets import Target
from .machine import Mark
from .report import conclude, require_start
from .search import NoStart
from .setting import Setting
from .storage import Storage

# In a smaller round, every run may well fail because of where it is.
_TELLING_ROUND = 8


class AskTell(ask_tell.AskTell):
    __doc__ = ask_tell.AskTell.__doc__

    @staticmethod
    def infer(
        key: PRNGKeyArray,
        target: Target,
        start: PyTree | None = None,
        *,
        min_ess: float = 1000,
        batch_size: int | None = None,
        max_evaluations: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "AskTell":
        """An `AskTell` that follows the path of gradient-free `infer`, and so gives exact draws.

        `ask` gives at most `batch_size` positions, and `tell` takes an output or a log-likelihood for each.
        The target's function may be None. It is `done` when `infer` would return.

        >>> target = aj.LogLikelihood(None, prior=aj.Uniform([-5, -5], [5, 5]))
        >>> loop = aj.AskTell.infer(jax.random.key(0), target, batch_size=500)
        >>> while not loop.done:
        ...     loop.tell(-0.5 * np.sum(loop.ask() ** 2, axis=1))
        >>> bool(loop.result().ok)
        True
        """
        return _Inference(
            Setting.of(key, min_ess, True, batch_size, max_evaluations), target, start, checkpoint
        )


class _Inference(AskTell):
    """The machine always rests between two steps, and `_asked` is the round that its next one lacks."""

    def __init__(
        self,
        setting: Setting,
        target: Target,
        start: PyTree | None,
        checkpoint: str | os.PathLike[str] | None,
    ):
        opened = open_elsewhere(target, start)
        self._model = opened.snapshot.model
        self._told, store = Told(self._model), setting.checkpoint(checkpoint, target, opened)
        saved = store and store.load()
        self._machine = setting.machine(opened._replace(workers=self._told), saved)
        self._storage = store and Storage(store)
        if self._storage is not None and saved is not None:
            self._storage.restore(self._machine, saved)
            self._told.restore(saved.arrays)
        self._asked = self._advance()

    @property
    def particles(self) -> PyTree:
        """The latest particles, or before there are any the positions of `ask`."""
        if self._machine.phase is None:
            return self._model.space.layout.unflatten(self.ask())
        return self._model.space.position(self._machine.phase.points.positions.astype(self._model.dtype))

    @property
    def done(self) -> bool:
        return self._asked is None

    def ask(self) -> Float[np.ndarray, "N D"]:
        if self._asked is None:
            raise RuntimeError("The run is done. Take its `result()`.")
        return self._asked.copy()

    def tell(self, outputs: Float[ArrayLike, "N K"]) -> None:
        asked, oracle = self.ask(), self._machine.oracle
        rows = read_outputs(self._model, outputs, len(asked))
        if len(rows) >= min(_TELLING_ROUND, max(2, oracle.batch_size or len(rows))) and is_unusable(
            self._model, rows
        ):
            raise SamplingError(
                f"All {len(rows)} runs failed. Nothing has changed, and `ask` gives the same positions. "
                "If the model is sound and has no value at any of them, tell minus infinity for each."
            )
        mark, told = Mark(self._machine), self._told.snapshot()
        try:
            self._told.add(asked, rows)
            asked, outage = self._advance_or_go_back()
            if self._storage is not None:
                self._storage.save(self._machine, self._told.snapshot())
        except BaseException:
            mark.return_to(self._machine)
            self._told.restore(told)
            raise
        self._asked = asked
        if outage:
            raise SamplingError(f"{outage} `ask` goes back to the start of that step.")

    def result(self) -> Result:
        if not self._machine.oracle.evaluations:
            raise RuntimeError("There is no result yet: `tell` more rounds first.")
        with np.errstate(all="ignore"):
            return conclude(self._machine, waiting=not self.done)

    def _advance_or_go_back(self) -> tuple[Float[np.ndarray, "N D"] | None, str]:
        """After an outage, the rounds of its step must be run again."""
        try:
            return self._advance(), ""
        except Outage as error:
            self._told.forget_all()
            return self._advance(), str(error)

    def _advance(self) -> Float[np.ndarray, "N D"] | None:
        """Steps as far as the told outputs reach."""
        machine, oracle = self._machine, self._machine.oracle
        while not machine.ended:
            counts, self._told.used = oracle.snapshot(), 0
            try:
                with np.errstate(all="ignore"):
                    machine.step()
            except Wanted as wanted:
                oracle.restore(counts)
                return wanted.physical
            except Outage:
                oracle.restore(counts)
                raise
            except BudgetSpent:
                require_start(machine)
                oracle.restore(counts)
                return None
            except NoStart:
                raise oracle.why_no_start() from None
            self._told.forget_used()
        return None
