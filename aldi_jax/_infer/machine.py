"""The phases of `infer` as one machine, which takes a step at a time and can be saved between any two."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._evaluation.oracle import Oracle
from . import chains, modes, reshaping, search, subspace, warmup
from .run import Run
from .sampling import Sampling
from .search import Search
from .warmup import Warmup


def _search(rng: np.random.Generator, run: Run, phase: Search) -> Search | Warmup:
    if phase.running.any():
        return search.advance(rng, run.oracle, phase)
    if modes.is_improper(run.oracle.model, phase):
        run.ended = True
        return phase
    found = modes.find(run.oracle.model, phase)
    if not phase.widened:
        return search.widen(rng, run.oracle, phase, found.kept, found.num_important > 1)
    begun = warmup.begin(rng, run.oracle, found.kept, run.totals.size)
    run.totals = run.totals._replace(left_out=found.left_out)
    return begun


# A phase is a named tuple with `points`. Its step gives the next phase, and changes `run` only after its
# last model run.
STEPS: dict[type, Callable[[np.random.Generator, Run, Any], Any]] = {
    Search: _search,
    Warmup: chains.warm_up,
    Sampling: chains.sample,
    **subspace.STEPS,
    **reshaping.STEPS,
}


class Machine(Run):
    def __init__(
        self, key_data: np.ndarray, oracle: Oracle, start: np.ndarray | None, min_ess: float, size: int
    ):
        super().__init__(oracle, start, min_ess, size)
        self._seed = [int(word) for word in key_data]
        self.phase: Any = None

    def step(self) -> None:
        """If the oracle raises, nothing has changed. The key and the step's number fix its randomness."""
        rng, before = np.random.default_rng([*self._seed, self.totals.steps]), self.phase
        # A check draws nothing, so it takes no step number, and a finished run can be checked again.
        checking = isinstance(before, Sampling) and chains.is_due(self, before)
        if before is None:
            after = subspace.launch(rng, self) or search.launch(rng, self.oracle, self.start)
        else:
            after = chains.check(self, before) if checking else STEPS[type(before)](rng, self, before)
        self.phase = (
            subspace.reconsider(self, before, after) or reshaping.reconsider(self, before, after) or after
        )
        self.totals = self.totals._replace(steps=self.totals.steps + (not checking))
