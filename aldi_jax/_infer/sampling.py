"""The last phase: with the kernel frozen, the particles are independent exact chains."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._evaluation.oracle import Oracle, Points
from .._fit.mixture import Mixture
from .._samplers.moves import MOST_DIVERGENT, too_divergent
from . import device, jumps, stopping
from .kernel import Kernel, transition
from .warmup import Warmup

Draw = tuple[Float[np.ndarray, "N D"], Float[np.ndarray, " N"]]  # positions and their potentials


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
    compiled: bool = False  # whether the run is long enough for compiled transitions
    jumper: Kernel | None = None  # for the plain jumps, where that differs from `kernel`
    unreached: bool = False  # the warm-up found mass in a neck that the kernel cannot enter

    @property
    def stuck(self) -> int:
        return int(np.sum(self.longest_streaks >= max(50 * self.period, self.steps // 4)))

    @property
    def divergent(self) -> bool:
        return too_divergent(self.cautious_divergences, self.cautious_moves)

    @property
    def suspect(self) -> bool:
        """Whether there is a hint of a region out of reach, which only a longer run can settle."""
        moves = self.steps * len(self.streaks)
        return self.cautious_divergences > 0 or self.divergences > 1 + MOST_DIVERGENT * moves


def begin(warmup: Warmup, min_ess: float, gradient_free: bool, jumper: Kernel | None = None) -> Sampling:
    points, kernel, modes, log_mass, attempt, *_ = warmup
    size, acceptance = len(points.potential), (jumper or kernel).jump_acceptance
    zeros, period = np.zeros(size, int), 1
    if jumps.are_possible(kernel, size, gradient_free):
        period = jumps.period(jumper or kernel)
    first_check = stopping.first_check(min_ess, size, acceptance if period > 1 else None)
    return Sampling(
        points, kernel, modes, log_mass, attempt, zeros, zeros, first_check, period, jumper=jumper
    )


def advance(rng: np.random.Generator, oracle: Oracle, state: Sampling) -> tuple[Sampling, list[Draw], float]:
    """One transition, or the plain jumps before the next: the state, each step's draw, and the time."""
    if state.steps % state.period:
        jumped = jumps.take(rng, oracle, state.jumper or state.kernel, state.points, state.period - 1)
        # Once and for all: a choice of move that kept following the particles would bias them.
        state = state._replace(points=jumped.points, period=1 if jumped.stranded else state.period)
        draws = list(zip(jumped.ensembles, jumped.potentials, strict=True))
        return _counted(state, jumped.moved), draws, 0.0
    if state.compiled and device.is_possible(oracle):
        left = max(1, state.next_check * state.thin - state.steps)
        points, stretch, time = device.advance(rng, oracle, state.kernel, state.points, left)
    else:
        outcome, _, _, time, _ = transition(
            rng, oracle, state.kernel, state.points, may_jump=state.period == 1
        )
        points, row = outcome.points, (outcome.accepted, outcome.cautious, outcome.diverged)
        stretch = device.Stretch(*(leaf[None] for leaf in (*points[:2], *row)))
    state = state._replace(
        points=points,
        divergences=state.divergences + int(stretch.diverged.sum()),
        cautious_moves=state.cautious_moves + int(stretch.cautious.sum()),
        cautious_divergences=state.cautious_divergences + int((stretch.diverged & stretch.cautious).sum()),
    )
    draws = list(zip(stretch.positions, stretch.potential, strict=True))
    return _counted(state, stretch.accepted), draws, time


def _counted(state: Sampling, moved: Bool[np.ndarray, "steps N"]) -> Sampling:
    streaks, longest = state.streaks, state.longest_streaks
    for row in moved:
        streaks = np.where(row, 0, streaks + 1)
        longest = np.maximum(longest, streaks)
    return state._replace(
        streaks=streaks,
        longest_streaks=longest,
        steps=state.steps + len(moved),
        accepted=state.accepted + int(np.count_nonzero(moved)),
    )
