"""The stage in which, with the kernel frozen, the particles are independent exact Markov chains."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._evaluation.points import Points
from ..._fit.approximation import Approximation
from ..._samplers.moves import MOST_DIVERGENT, too_divergent
from .. import doubts, independence
from ..kernel import Kernel, transition
from ..run import Run
from . import device, stopping

# The ESS of short chains is too rough to forecast a run more than this many times as long.
_FARTHEST_FORECAST = 8
# Under independence proposals one particle that is held in a tail lowers the ESS, which soon recovers.
_MOST_INDEPENDENT_GROWTH = 1.7
# The checks and the evidence get up to so many of the positions, and so many numbers.
_SAMPLE_ROWS = 4096
_SAMPLE_VALUES = 2**22


class Chains(NamedTuple):
    """It ends as "converged"; as "stalled"; or as "slow", where a better fit might save many runs.

    It can be taken up again after any of them.
    """

    points: Points
    kernel: Kernel
    proposal: Kernel | None  # for the independence proposals between transitions, where that differs
    attempt: int
    streaks: Int[np.ndarray, " N"]  # rejections in a row
    longest_streaks: Int[np.ndarray, " N"]
    next_verdict: int  # in kept draws
    period: int  # steps from one transition to the next
    sample: tuple[Points, ...] = ()  # every `stride`th ensemble
    stride: int = 1
    thin: int = 1
    steps: int = 0
    accepted: int = 0
    divergences: int = 0
    cautious_moves: int = 0
    cautious_divergences: int = 0
    compiled: bool = False  # whether the run is long enough for compiled transitions
    least_ess: float = 0.0  # where the checks want more than the user does
    reported: tuple[str, ...] = ()  # outcomes that it has had, and was told to go on from
    outcome: str = ""

    @classmethod
    def begin(
        cls, run: Run, points: Points, kernel: Kernel, proposal: Kernel | None, attempt: int
    ) -> "Chains":
        period = independence.period(proposal or kernel) if independence.are_possible(kernel, points) else 1
        acceptance = (proposal or kernel).acceptance if period > 1 else None
        first = max(
            stopping.first_verdict(run.min_ess, points.size, acceptance), len(run.draws) + stopping.FEWEST
        )
        zeros = np.zeros(points.size, int)
        return cls(points, kernel, proposal, attempt, zeros, zeros, first, period)

    def resumed(self, least_ess: float = 0.0) -> "Chains":
        reported = (*self.reported, self.outcome)
        return self._replace(least_ess=max(self.least_ess, least_ess), reported=reported, outcome="")

    @property
    def fit(self) -> Approximation:
        return self.kernel.fit

    @property
    def stuck(self) -> int:
        return int(np.sum(self.longest_streaks >= max(50 * self.period, self.steps // 4)))

    @property
    def divergent(self) -> bool:
        return too_divergent(self.cautious_divergences, self.cautious_moves)

    @property
    def doubts(self) -> list[str]:
        """Each reason not to vouch for these chains, however long they are."""
        divergent = doubts.DIVERGENT.format(count=self.divergences, cautious=self.cautious_divergences)
        return [divergent] * self.divergent + [doubts.STUCK.format(count=self.stuck)] * bool(self.stuck)

    def step(self, rng: np.random.Generator, run: Run) -> "Chains":
        if len(run.draws) >= self.next_verdict:
            return self._judge(run)
        after, ensembles, moved = self._move(rng, run)
        sample = self.sample
        stride = self.stride
        streaks = self.streaks
        longest = self.longest_streaks
        chains = np.arange(min(len(streaks), stopping.CHECKED_CHAINS))
        most = max(16, min(_SAMPLE_ROWS, _SAMPLE_VALUES // self.points.positions.shape[1]) // len(chains))
        for step, (points, row) in enumerate(zip(ensembles, moved, strict=True), self.steps + 1):
            streaks = np.where(row, 0, streaks + 1)
            longest = np.maximum(longest, streaks)
            if step % self.thin == 0:
                run.draws.append(run.kept(points))
            if step % stride == 0:
                sample = (*sample, points.take(chains))
            if len(sample) >= most // 2 * 2:
                sample = sample[1::2]
                stride *= 2
        return after._replace(
            sample=sample,
            stride=stride,
            streaks=streaks,
            longest_streaks=longest,
            steps=self.steps + len(moved),
            accepted=self.accepted + int(np.count_nonzero(moved)),
        )

    def _move(
        self, rng: np.random.Generator, run: Run
    ) -> tuple["Chains", list[Points], Bool[np.ndarray, "T N"]]:
        """Transitions, or the independence proposals before the next: each step's ensemble, and who moved."""
        evaluate = run.evaluate
        if self.steps % self.period:
            taken = independence.take(
                rng, evaluate, (self.proposal or self.kernel).fit, self.points, self.period - 1
            )
            # Once and for all: a choice of move that kept following the particles would bias them.
            after = self._replace(points=taken.points, period=1 if taken.stranded else self.period)
            return after, taken.ensembles, taken.moved
        if self.compiled and device.is_possible(evaluate):
            left = max(1, (self.next_verdict - len(run.draws)) * self.thin)
            points, stretch, time = device.advance(rng, evaluate, self.kernel, self.points, left)
        else:
            outcome, _, _, time, _ = transition(
                rng, evaluate, self.kernel, self.points, only_local=self.period > 1
            )
            points = outcome.points
            row = points.positions, points.potential, outcome.accepted, outcome.cautious, outcome.diverged
            stretch = device.Stretch(*(leaf[None] for leaf in row))
        run.add_time(time)
        after = self._replace(
            points=points,
            divergences=self.divergences + int(stretch.diverged.sum()),
            cautious_moves=self.cautious_moves + int(stretch.cautious.sum()),
            cautious_divergences=self.cautious_divergences + int((stretch.diverged & stretch.cautious).sum()),
        )
        return after, list(map(Points, stretch.positions, stretch.potential)), stretch.accepted

    def wanted_ess(self, run: Run) -> float:
        # A hint of a region out of reach, which only a longer run can settle.
        suspect = (
            self.cautious_divergences > 0
            or self.divergences > 1 + MOST_DIVERGENT * self.steps * self.points.size
        )
        return max(run.min_ess, self.least_ess, suspect * run.settings.thorough_ess)

    def runs_needed(self, run: Run) -> float:
        """At the cost of a kept draw so far, to the next verdict or as far as the last one points."""
        kept = len(run.draws)
        wanted = max(self.next_verdict, kept + 1, kept * self.wanted_ess(run) / run.ess if run.ess else 0)
        spent = run.record.costs.get("chains", 0)
        each = spent * self.thin / self.steps if self.steps and not self.attempt else 0
        rounds = 1 if run.evaluate.gradient_free else 1 + self.kernel.length / self.kernel.angle
        return (wanted - kept) * (each or self.thin * self.points.size * rounds)

    def _judge(self, run: Run) -> "Chains":
        moves = self.steps * self.points.size
        verdict = stopping.judge(run.quantities(run.draws), self.wanted_ess(run))
        run.ess = verdict.ess
        run.note(notes=self.notes)
        if verdict.shortfall <= 1 and not self.doubts:
            return self._replace(outcome="converged")
        # Chains that still disagree after this long have a poor kernel: a new warm-up beats waiting.
        patience = 200 * 3**self.attempt * (5 if run.evaluate.gradient_free else self.period)
        sluggish = verdict.shortfall > 3 and verdict.ess < 0.05 * moves
        stalled = self.steps >= patience and (self.stuck or sluggish) and "stalled" not in self.reported
        if stalled or self.divergent:
            return self._replace(outcome="stalled")
        each = moves * self.kernel.length / self.kernel.angle / max(verdict.ess, 1)
        slow = each > run.settings.costly_draw and each * (run.min_ess - verdict.ess) > run.settings.long_way
        if slow and not run.evaluate.gradient_free and "slow" not in self.reported:
            return self._replace(outcome="slow")
        return self._extended(run, verdict)

    @property
    def notes(self) -> dict[str, float]:
        """For the summary."""
        return {
            "acceptance": self.accepted / max(1, self.steps * self.points.size),
            "divergences": self.divergences,
            "stuck particles": self.stuck,
        }

    def _extended(self, run: Run, verdict: stopping.Verdict) -> "Chains":
        """With a plan for the next stretch."""
        kept = len(run.draws)
        size = self.points.size
        growth = stopping.growth(verdict, kept * size, run.draws[0].values.shape[1])
        growth = min(growth, _MOST_INDEPENDENT_GROWTH) if self.period > 1 else growth
        next_verdict = math.ceil(kept * max(growth, 1.5 * bool(self.stuck)))
        thin = self.thin
        # Draws far closer than their autocorrelation time only fill memory.
        if kept > 1000 and verdict.ess < kept * size / 10:
            run.draws = run.draws[1::2]
            next_verdict //= 2
            thin *= 2
        steps = self.steps * min(max(verdict.shortfall - 1, 0), _FARTHEST_FORECAST)
        compiled = self.compiled or (self.period == 1 and device.repays(run, self.kernel, size, steps))
        return self._replace(next_verdict=next_verdict, thin=thin, compiled=compiled)


def ensemble_size(min_ess: float, gradient_free: bool, dimension: int, many: bool) -> int:
    """R-hat reaches 1.01 at about 100 effective draws a chain. Powers of two share compilations."""
    # Without gradients, a round should keep a pool of workers busy. With them, fewer rounds save time, unless
    # the unknowns are so `many` that the warm-up of each chain is what counts.
    fewest = 32 if gradient_free else 16 if many or min_ess < 800 else 32 if min_ess < 4000 else 64
    wanted = min(min_ess / (200 if many else 100), 2**21 / dimension)
    return int(np.clip(2 ** math.floor(math.log2(wanted)), fewest, 1024))
