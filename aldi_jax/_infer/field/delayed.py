"""The stage of exact chains whose proposals are long moves on the frozen emulator.

Those moves are reversible, so one run corrects any number of them: Liu's surrogate transitions (2001), or
delayed acceptance (Christen and Fox, 2005). Outside the emulator's directions they are Crank-Nicolson steps
(Cui, Law and Marzouk, arXiv:1411.3688). A wide round serves a few long chains, each with many proposals
about one centre (Tjelmeland, 2004).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Points, concatenate
from ..._fit.approximation import Approximation
from ..._fit.mixture import squares
from ..._samplers.moves import metropolis
from ..check.finding import Sample
from ..draw import stopping
from ..kernel import QUARTER_TURN
from ..record import Draws
from ..run import Run
from . import dynamics, mixing
from .basis import Basis
from .dynamics import Dynamics
from .emulator import Emulator
from .regress import WORST, as_fit, emulated_draws, log_weights
from .tempering import Tempered, temper

# Independent proposals that are accepted less often than this hold chains too long at a heavy weight.
_LEAST_INDEPENDENT = 0.3
_LOCAL_ACCEPTANCE = 0.35
# A jump is no local move, and is seldom accepted where those are needed.
_LOCAL_JUMPING = 0.03
_FEW_CHAINS = range(40, 19, -1)
_USUAL_TRAJECTORIES = 3
_MOST_TRAJECTORIES = 48
# The arithmetic that one proposal may take.
_OPERATIONS = 4e8
_WATCHED = 32
# The correlation that the trajectories of an independent proposal may leave.
_REMEMBERED = 0.2
# In relaxation times, over each of which a chain forgets its start by a factor of e.
_WARMUP = 3.0
_KEPT_EVERY = 0.2
# Chains that have had so many times their usual length, and still disagree, will not come to agree.
_PATIENCE = 6
# Effective draws for each relaxation time of a chain, in the worst quantity: a quarter of what is usual.
_SLUGGISH = 0.05
# If the budget ends with fewer exact draws than this, a good emulator gives the better answer.
_FEWEST_SHOWN = 600
_SAMPLE_VALUES = 2**22
# What a verdict asks of each chain at the least.
_ESS_A_CHAIN = 5

_EMULATED = "The draws are emulated, since the exact chains had only just begun."
_EXACT = "Among so many unknowns the emulator only proposes: a run has tested each draw, so they are exact."


class Proposal(NamedTuple):
    basis: Basis
    emulator: Emulator
    dynamics: Dynamics
    trajectories: int  # of an independent proposal
    angle: float | None  # of a local one, if that is the kind

    def __call__(
        self, rng: np.random.Generator, white: Float[np.ndarray, "M D"], angles: Float[np.ndarray, " M"]
    ) -> Float[np.ndarray, "M D"]:
        target = dynamics.posterior(self.emulator)
        points = target(self.emulator.coordinates(white))
        if self.angle is None:
            for _ in range(self.trajectories):
                points = self.dynamics.move(rng, target, points)
        else:
            count = max(1, self.trajectories // _USUAL_TRAJECTORIES)
            for _ in range(count):
                points = self.dynamics.move(rng, target, points, angles, _LOCAL_JUMPING / count)
        turned = np.cos(angles)[:, None] * white + np.sin(angles)[:, None] * rng.standard_normal(white.shape)
        return self.emulator.placed(turned, points.positions)

    def angles(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, " M"]:
        """Local ones vary, since the emulator is poorer in some places than in others."""
        if self.angle is None:
            return np.full(count, QUARTER_TURN)
        return np.minimum(self.angle * 2 ** rng.triangular(-2, 0.5, 0.5, count), QUARTER_TURN)


class Delayed(NamedTuple):
    """It ends as "converged", and can then be taken up again; or as "stalled", with its `doubt`."""

    points: Points
    fit: Approximation
    proposal: Proposal
    warmup: tuple[Float[np.ndarray, " N"], ...] | None = ()  # each step's log weights, until it has ended
    steps: int = 0  # of each chain, in the warm-up or since
    accepted: Float[np.ndarray, " #N"] = np.zeros(1)  # of those
    relaxed: float = 0.0  # the relaxation times that they come to
    thin: int = 1
    next_verdict: int = 0  # in kept draws
    sample: tuple[Points, ...] = ()  # every `stride`th ensemble
    stride: int = 1
    withheld: tuple[Draws, ...] = ()
    doubt: str = ""
    outcome: str = ""

    @classmethod
    def begin(
        cls, rng: np.random.Generator, run: Run, points: Points, basis: Basis, emulator: Emulator
    ) -> "Delayed":
        """With independent proposals, until the warm-up shows that too few are accepted."""
        model = run.evaluate.model
        emulator = emulator.cautious()
        tempered = temper(rng, emulator)
        proposal = Proposal(basis, emulator, tempered.dynamics, _trajectories(rng, emulator, tempered), None)
        width = run.evaluate.round_width
        size = max(_FEW_CHAINS, key=lambda size: width // size * size)
        white = basis.white(model, points.positions)
        rows = mixing.plausible(points.potential - squares(white) / 2)
        rows = rows[mixing.spread_out(emulator.coordinates(white[rows]), size)]
        return cls(points.take(rows), as_fit(model, basis, emulator, tempered.dynamics.gaussians), proposal)

    def resumed(self) -> "Delayed":
        return self._replace(outcome="")

    def for_checks(self) -> Sample:
        chains = np.tile(np.arange(self.points.size), len(self.sample))
        return Sample(concatenate(self.sample), chains, self.fit, True, None, is_field=True)

    def rough(self, rng: np.random.Generator, run: Run) -> list[Points]:
        """Where the moves are local the emulator is poor, and chains that are half warmed up do better."""
        if self.proposal.angle is not None and (self.warmup is None or self.relaxed > _WARMUP / 2):
            return [self.points]
        run.note(emulation=_EMULATED)
        return emulated_draws(rng, run, self.proposal.basis, self.proposal.emulator)

    def runs_needed(self, run: Run) -> int:
        size = self.points.size
        if self.warmup is None and run.ess:
            steps = self.steps * max(self._wanted_ess(run) / run.ess - 1, 0)
        else:
            rate = max(self.relaxed / self.steps, 1e-9) if self.steps else 0.5
            left = self._usual_length(run) + _WARMUP * (self.warmup is not None) - self.relaxed
            steps = max(left, 0) / rate
        return int(steps * size) + run.evaluate.round_width

    def step(self, rng: np.random.Generator, run: Run) -> "Delayed":
        if self.warmup is None and len(run.draws) >= self.next_verdict:
            return self._judge(rng, run)
        after, ensembles, weights = self._move(rng, run)
        if self.warmup is not None:
            return after._replace(warmup=(*self.warmup, weights))._adapt(run, self)
        sample = self.sample
        stride = self.stride
        kept = list(self.withheld)
        most = int(np.clip(_SAMPLE_VALUES // self.points.positions.size // 2 * 2, 8, 64))
        for step, points in enumerate(ensembles, self.steps + 1):
            if step % self.thin == 0:
                kept.append(run.kept(points))
            if step % stride == 0:
                sample = (*sample, points)
            if len(sample) >= most:
                sample = sample[1::2]
                stride *= 2
        if run.draws or self.proposal.angle is not None or len(kept) * self.points.size >= _FEWEST_SHOWN:
            run.draws.extend(kept)
            kept = []
        return after._replace(sample=sample, stride=stride, withheld=tuple(kept))

    def _move(
        self, rng: np.random.Generator, run: Run
    ) -> tuple["Delayed", list[Points], Float[np.ndarray, " N"]]:
        """One round: the ensemble after each of its steps, and the log weights of the last."""
        model = run.evaluate.model
        proposal = self.proposal
        points = self.points
        count = max(1, run.evaluate.round_width // points.size)
        run.evaluate.require(count * points.size)
        white = proposal.basis.white(model, points.positions)
        weights = log_weights(proposal.emulator, white, points)
        angles = proposal.angles(rng, points.size)
        # Given a centre, the present position is one more draw of the proposals' distribution.
        centres = proposal(rng, white, angles) if count > 1 else white
        moved = proposal(rng, np.tile(centres, (count, 1)), np.tile(angles, count))
        fresh = run.evaluate(
            proposal.basis.positions(model, moved), np.tile(points.potential, count)
        ).values()
        fresh_weights = log_weights(proposal.emulator, moved, fresh)
        ensembles = []
        taken = np.zeros(points.size)
        for rows in np.arange(fresh.size).reshape(count, -1):
            accepted, _ = metropolis(rng.random(points.size), fresh_weights[rows] - weights)
            points = points.where(accepted, fresh.take(rows))
            weights = np.where(accepted, fresh_weights[rows], weights)
            taken += accepted
            ensembles.append(points)
        after = self._replace(
            points=points,
            steps=self.steps + count,
            accepted=self.accepted + taken,
            relaxed=self.relaxed + float(np.mean(taken * (1 - np.cos(angles)))),
        )
        return after, ensembles, weights

    def _adapt(self, run: Run, before: "Delayed") -> "Delayed":
        """After a round of the warm-up."""
        assert self.warmup is not None
        angle = self.proposal.angle
        if angle is None and self.steps >= 4 and self.accepted.mean() < _LEAST_INDEPENDENT * self.steps:
            return self._local(run)
        after = self
        if angle is not None:
            error = np.mean(self.accepted - before.accepted) / (self.steps - before.steps) - _LOCAL_ACCEPTANCE
            angle *= math.exp(3 * error / len(self.warmup) ** 0.3)
            after = self._replace(proposal=self.proposal._replace(angle=min(angle, QUARTER_TURN)))
        if self.relaxed < _WARMUP or (angle is not None and mixing.drifts(self.warmup)):
            return after
        white = self.proposal.basis.white(run.evaluate.model, self.points.positions)
        rows = mixing.plausible(self.points.potential - squares(white) / 2)
        if len(rows) < self.points.size:
            return Delayed(self.points.take(np.resize(rows, self.points.size)), self.fit, after.proposal)
        if run.draws and len(run.draws[0].potential) != self.points.size:
            run.drop_draws()
        if run.emulate:
            run.note(emulation=_EXACT)
        rate = self.relaxed / self.steps
        thin = max(1, int(_KEPT_EVERY / rate))
        first = len(run.draws) + max(stopping.FEWEST, int(0.5 * self._usual_length(run) / rate / thin))
        return Delayed(self.points, self.fit, after.proposal, None, thin=thin, next_verdict=first)

    def _local(self, run: Run) -> "Delayed":
        """A new warm-up, with a chain for each run of a round."""
        run.drop_draws()
        rows = np.resize(np.arange(self.points.size), run.evaluate.round_width)
        return Delayed(self.points.take(rows), self.fit, self.proposal._replace(angle=1.0))

    def _wanted_ess(self, run: Run) -> float:
        return max(run.min_ess, _ESS_A_CHAIN * self.points.size)

    def _usual_length(self, run: Run) -> float:
        """In relaxation times, of which an effective draw takes up to two."""
        size = self.points.size
        return (1 if self.proposal.angle is None else 1.3) * WORST * self._wanted_ess(run) / size

    def _judge(self, rng: np.random.Generator, run: Run) -> "Delayed":
        model = run.evaluate.model
        emulator = self.proposal.emulator
        verdict = stopping.judge(run.quantities(run.draws), run.min_ess)
        run.ess = verdict.ess
        run.note(notes={"acceptance": float(self.accepted.mean()) / max(1, self.steps)})
        white = np.array([self.proposal.basis.white(model, points.positions) for points in self.sample])
        apart = mixing.stay_apart(white)
        shallow = not apart and verdict.shortfall <= 1 and mixing.miss_low_noise(rng, emulator, white)
        if verdict.shortfall <= 1 and not apart and not shallow:
            return self._replace(outcome="converged")
        overdue = self.relaxed > _PATIENCE * self._usual_length(run)
        most = _most_trajectories(emulator, self.proposal.dynamics)
        sluggish = verdict.ess < _SLUGGISH * self.relaxed * self.points.size
        if sluggish and self.proposal.trajectories < most / 2:
            # The proposals are accepted, but go too short a way. Longer ones cost no runs.
            run.drop_draws()
            longer = self.proposal._replace(trajectories=min(most, 6 * self.proposal.trajectories))
            return Delayed(self.points, self.fit, longer)
        if overdue and apart:
            return self._replace(doubt=mixing.APART, outcome="stalled")
        held = overdue and verdict.shortfall > 1.5 and self.accepted.min() < np.median(self.accepted) / 3
        if self.proposal.angle is None and (shallow or held):
            return self._local(run)
        if overdue and shallow:
            return self._replace(doubt=mixing.LOW_NOISE, outcome="stalled")
        kept = len(run.draws)
        growth = stopping.growth(verdict, 0, run.draws[0].values.shape[1])
        next_verdict = math.ceil(kept * (max(growth, 1.5) if apart or shallow else min(growth, 1.7)))
        if kept * self.points.size > 12 * verdict.min_ess and kept > 4 * stopping.FEWEST:
            # Draws far closer than their autocorrelation time only fill memory.
            run.draws = run.draws[1::2]
            return self._replace(next_verdict=next_verdict // 2, thin=2 * self.thin)
        return self._replace(next_verdict=next_verdict)


def _most_trajectories(emulator: Emulator, moves: Dynamics) -> int:
    return int(np.clip(_OPERATIONS / (moves.evaluations * emulator.operations), 2, _MOST_TRAJECTORIES))


def _trajectories(rng: np.random.Generator, emulator: Emulator, tempered: Tempered) -> int:
    """How many it takes to forget the start: in Φ, the leading unknowns and the particles' widest axes."""
    target = dynamics.posterior(emulator)
    start = points = target(tempered.draws(rng, emulator, tempered.points.size))
    axes = np.hstack([emulator.directions[:, :_WATCHED], mixing.widest_axes(start.positions, 3)])
    before = np.column_stack([start.positions @ axes, start.potential])
    most = _most_trajectories(emulator, tempered.dynamics)
    for count in range(1, most):
        points = tempered.dynamics.move(rng, target, points)
        after = np.column_stack([points.positions @ axes, points.potential])
        if count > 1 and mixing.correlations(before, after).max() < _REMEMBERED:
            return count
    return most
