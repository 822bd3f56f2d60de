"""The last phase: with the kernel frozen, the particles are independent exact chains."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._evaluation.oracle import Oracle, Points
from .._fit.mixture import Mixture
from .._results.diagnostics import diagnose
from . import jumps
from .kernel import Kernel, transition
from .warmup import Warmup

MOST_R_HAT = 1.01
# The chains are alike and independent, so this many stand for the rest.
_CHECKED_CHAINS = 128
# A fine step that still diverges marks a region that no step reaches. Rare ones come from far tails.
_MOST_DIVERGENT = 2e-3


class Sampling(NamedTuple):
    points: Points
    kernel: Kernel
    modes: Mixture
    log_mass: Float[np.ndarray, " G"]
    attempt: int
    streaks: Int[np.ndarray, " N"]  # rejections in a row
    longest_streaks: Int[np.ndarray, " N"]
    next_check: int  # in kept draws
    period: int  # steps from one transition to the next
    thin: int = 1
    steps: int = 0
    accepted: int = 0
    divergences: int = 0
    cautious_moves: int = 0
    cautious_divergences: int = 0

    @property
    def stuck(self) -> int:
        return int(np.sum(self.longest_streaks >= max(50, self.steps // 4)))

    @property
    def divergent(self) -> bool:
        return self.cautious_divergences > 2 + _MOST_DIVERGENT * self.cautious_moves


class Verdict(NamedTuple):
    ess: float
    r_hat: float

    def shortfall(self, min_ess: float) -> float:
        """How many times longer the chains must be. R-hat² - 1 falls in inverse proportion to length."""
        return max(min_ess / self.ess, (self.r_hat**2 - 1) / (MOST_R_HAT**2 - 1))


def begin(warmup: Warmup, min_ess: float, gradient_free: bool) -> Sampling:
    size = len(warmup.points.potential)
    zeros, period = np.zeros(size, int), jumps.period(warmup.kernel, size, gradient_free)
    # A check that is bound to fail only costs time, and a rejected plain jump repeats a draw.
    first_check = max(60, math.ceil((1.1 if period == 1 else 1.4) * min_ess / size))
    points, kernel, modes, log_mass, attempt, *_ = warmup
    return Sampling(points, kernel, modes, log_mass, attempt, zeros, zeros, first_check, period)


def advance(
    rng: np.random.Generator, oracle: Oracle, state: Sampling
) -> tuple[Sampling, list[Float[np.ndarray, "N D"]], float]:
    """One transition, or the plain jumps before the next: the state, each step's ensemble, and the time."""
    if state.steps % state.period:
        jumped = jumps.take(rng, oracle, state.kernel, state.points, state.period - 1)
        # Once and for all: a choice of move that kept following the particles would bias them.
        state = state._replace(points=jumped.points, period=1 if jumped.stranded else state.period)
        return functools.reduce(_count_step, jumped.moved, state), jumped.ensembles, 0.0
    outcome, _, _, time, _ = transition(rng, oracle, state.kernel, state.points)
    state = state._replace(
        points=outcome.points,
        divergences=state.divergences + int(outcome.diverged.sum()),
        cautious_moves=state.cautious_moves + int(outcome.cautious.sum()),
        cautious_divergences=state.cautious_divergences + int((outcome.diverged & outcome.cautious).sum()),
    )
    return _count_step(state, outcome.accepted), [outcome.points.positions], time


def _count_step(state: Sampling, moved: Bool[np.ndarray, " N"]) -> Sampling:
    streaks = np.where(moved, 0, state.streaks + 1)
    return state._replace(
        streaks=streaks,
        longest_streaks=np.maximum(state.longest_streaks, streaks),
        steps=state.steps + 1,
        accepted=state.accepted + int(moved.sum()),
    )


def judge(draws: list[Float[np.ndarray, "N D"]]) -> Verdict:
    """The worst bulk or tail ESS, and the worst R-hat."""
    size = len(draws[0])
    checked = min(size, _CHECKED_CHAINS)
    bulk, tail, r_hat = diagnose(np.stack([draw[:checked] for draw in draws], axis=1))
    # A margin covers the error of scaling up from some of the chains.
    ess = np.minimum(bulk, tail).min() * size / checked * (1 if checked == size else 0.95)
    return Verdict(
        float(np.nan_to_num(ess, nan=1.0)), float(np.nan_to_num(r_hat.max(), nan=10.0, posinf=10.0))
    )
