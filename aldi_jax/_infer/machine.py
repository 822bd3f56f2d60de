"""The phases of `infer` as one machine, which takes a step at a time and can be saved between any two."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import chains, course, evidence, halo, importance, reshaping, subspace
from .importance import Importance
from .run import Run
from .sampling import Sampling
from .search import Search
from .tempering import Tempering
from .warmup import Warmup

# A phase is a named tuple with `points`. Its step gives the next phase, and alters no array in place.
STEPS: dict[type, Callable[[np.random.Generator, Run, Any], Any]] = {
    Search: course.searching,
    Tempering: course.tempered,
    Importance: importance.step,
    Warmup: chains.warm_up,
    Sampling: chains.sample,
    **subspace.STEPS,
    **reshaping.STEPS,
}


class Machine(Run):
    def __init__(self, key_data: np.ndarray, *arguments: Any):
        super().__init__(*arguments)
        self._seed = [int(word) for word in key_data]
        self.phase: Any = None
        self.sampled = False  # the chains are long enough, and only the evidence remains

    def step(self) -> None:
        """If the oracle raises, only its counts change. The key and the step's number fix the randomness."""
        mark, self.oracle.watch.step = Mark(self, with_oracle=False), self.totals.steps
        try:
            self._step(np.random.default_rng([*self._seed, self.totals.steps]), self.phase)
        except BaseException:
            mark.return_to(self)
            raise

    def _step(self, rng: np.random.Generator, before: Any) -> None:
        checking = isinstance(before, Sampling) and chains.is_due(self, before) and not self.sampled
        if self.sampled:
            evidence.weigh(rng, self, before)
            self.ended = not evidence.is_wanted(self)
        else:
            self.phase = self._next_phase(rng, before, checking)
            if checking and self.ended and not chains.doubts(self.phase) and evidence.is_wanted(self):
                self.sampled, self.ended = True, False
            checking |= self.ended and self.phase is before
        if self.ended and isinstance(self.phase, Sampling | Importance):
            evidence.rerun(self, self.phase.points)
        # A check draws nothing, so it takes no step number, and a finished run can be checked again.
        self.totals = self.totals._replace(steps=self.totals.steps + (not checking))

    def _next_phase(self, rng: np.random.Generator, before: Any, checking: bool) -> Any:
        if before is None:
            after = subspace.launch(rng, self) or course.launch(rng, self)
        else:
            after = chains.check(self, before) if checking else STEPS[type(before)](rng, self, before)
        after = (
            subspace.reconsider(self, before, after)
            or reshaping.reconsider(self, before, after)
            or course.reconsider(rng, self, before, after)
            or after
        )
        if isinstance(after, Sampling) and not isinstance(before, Sampling):
            return halo.widened(rng, self.oracle, after)
        return after


class Mark:
    """The machine between two steps. A step replaces its parts, and only ever appends to its log."""

    def __init__(self, machine: Machine, with_oracle: bool = True):
        self._parts, self._rows = dict(vars(machine)), len(machine.log)
        self._oracle = machine.oracle.snapshot() if with_oracle else {}

    def return_to(self, machine: Machine) -> None:
        vars(machine).update(self._parts)
        del machine.log[self._rows :]
        machine.oracle.restore(self._oracle)
