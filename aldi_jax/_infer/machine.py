"""The phases of `infer` as one machine, which takes a step at a time and can be saved between any two."""

import math
from typing import NamedTuple

import numpy as np

from .._evaluation.oracle import Oracle, Points
from .._fit.mixture import Mixture
from . import modes, sampling, search, warmup
from .kernel import ATTEMPTS
from .sampling import Sampling, Verdict
from .search import Search
from .warmup import Warmup

Phase = Search | Warmup | Sampling


class Totals(NamedTuple):
    size: int
    steps: int = 0
    time: float = 0.0
    left_out: Mixture = Mixture(*[np.empty(0)] * 5)


class Machine:
    """`log` holds the draws, or in warm-up the window's evaluated ensembles, one flat row each.

    It is only ever appended to or replaced, which is all that a checkpoint can do cheaply.
    """

    def __init__(
        self, key_data: np.ndarray, oracle: Oracle, start: np.ndarray | None, min_ess: float, size: int
    ):
        self.oracle, self.min_ess = oracle, min_ess
        self._seed, self._start = [int(word) for word in key_data], start
        self.phase: Phase | None = None
        self.totals = Totals(size)
        self.log: list[np.ndarray] = []
        self.verdict: Verdict | None = None
        self.ended = False

    def step(self) -> None:
        """If the oracle raises, nothing has changed. The key and the step's number fix its randomness."""
        rng, phase = np.random.default_rng([*self._seed, self.totals.steps]), self.phase
        if phase is None:
            self.phase = search.launch(rng, self.oracle, self._start)
        elif isinstance(phase, Search):
            self._search(rng, phase)
        elif isinstance(phase, Warmup):
            self._warm_up(rng, phase)
        elif len(self.log) < phase.next_check:
            self._sample(rng, phase)
        else:
            # A check draws nothing, so it takes no step number, and a finished run can be checked again.
            return self._check(phase)
        self.totals = self.totals._replace(steps=self.totals.steps + 1)

    def _search(self, rng: np.random.Generator, phase: Search) -> None:
        if phase.running.any():
            self.phase = search.advance(rng, self.oracle, phase)
            return
        if modes.is_improper(self.oracle.model, phase):
            self.ended = True
            return
        found = modes.find(self.oracle.model, phase)
        if phase.widened:
            self.phase = warmup.begin(rng, self.oracle, found.kept, self.totals.size)
            self.totals = self.totals._replace(left_out=found.left_out)
        else:
            self.phase = search.widen(rng, self.oracle, phase, found.kept, found.num_important > 1)

    def _warm_up(self, rng: np.random.Generator, phase: Warmup) -> None:
        if len(self.log) < warmup.window_length(phase, self.oracle.gradient_free):
            self.phase, time = warmup.advance(rng, self.oracle, phase, len(self.log))
            self.log.append(np.column_stack(self.phase.points))
            self.totals = self.totals._replace(time=self.totals.time + time)
            return
        rows, dimension = np.stack(self.log), self.oracle.model.dimension
        history = Points(rows[..., :dimension], rows[..., dimension], rows[..., dimension + 1 :])
        self.log = []
        if phase.finished:
            self.phase = sampling.begin(phase, self.min_ess, self.oracle.gradient_free)
        else:
            self.phase = warmup.refit(rng, self.oracle, phase, history)

    def _sample(self, rng: np.random.Generator, phase: Sampling) -> None:
        self.phase, ensembles, time = sampling.advance(rng, self.oracle, phase)
        self.totals = self.totals._replace(time=self.totals.time + time)
        for step, positions in enumerate(ensembles, phase.steps + 1):
            if step % phase.thin == 0:
                self.log.append(positions.astype(self.oracle.model.dtype, copy=False))

    def _check(self, phase: Sampling) -> None:
        kept = len(self.log)
        self.verdict = sampling.judge(self.log)
        shortfall = self.verdict.shortfall(self.min_ess)
        if shortfall <= 1 and not phase.stuck and not phase.divergent:
            self.ended = True
            return
        # Chains that still disagree after this long have a poor kernel: a new warm-up beats waiting.
        patience = 200 * 3**phase.attempt * (5 if self.oracle.gradient_free else 1)
        sluggish = shortfall > 3 and self.verdict.ess < 0.05 * phase.steps * self.totals.size
        slow = phase.steps >= patience and (phase.stuck or sluggish)
        if (slow or phase.divergent) and phase.attempt + 1 < ATTEMPTS:
            self.phase = Warmup(phase.points, phase.kernel, phase.modes, phase.log_mass, phase.attempt + 1)
            self.log, self.verdict = [], None
        elif phase.divergent:
            self.ended = True
        else:
            next_check = math.ceil(kept * np.clip(1.05 * shortfall, 1.5 if phase.stuck else 1.1, 3))
            # Draws far closer than their autocorrelation time only fill memory.
            if kept > 1000 and self.verdict.ess < kept * self.totals.size / 10:
                self.log, phase, next_check = (
                    self.log[1::2],
                    phase._replace(thin=2 * phase.thin),
                    next_check // 2,
                )
            self.phase = phase._replace(next_check=next_check)
