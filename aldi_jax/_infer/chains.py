"""The course of the Markov chains: warm up, sample, check, and try again where they mix badly."""

import math

import numpy as np

from .._evaluation.oracle import Points
from . import device, jumps, sampling, stopping, warmup
from .kernel import ATTEMPTS
from .run import Run
from .sampling import Sampling
from .warmup import Warmup

# The ESS of short chains is too rough to forecast a run more than this many times as long.
_FARTHEST_FORECAST = 8
# Under plain jumps one particle that is held in a tail lowers the ESS, which soon recovers.
_MOST_GROWTH_WITH_JUMPS = 1.7


def warm_up(rng: np.random.Generator, run: Run, phase: Warmup) -> Warmup | Sampling:
    if len(run.log) < warmup.window_length(phase, run.oracle.gradient_free):
        phase, time = warmup.advance(rng, run.oracle, phase, len(run.log))
        run.log.append(np.column_stack(phase.points))
        run.add_time(time)
        return phase
    rows, dimension = np.stack(run.log), run.oracle.model.dimension
    history = Points(rows[..., :dimension], rows[..., dimension], rows[..., dimension + 1 :])
    run.log = []
    if phase.finished:
        splits = jumps.may_split(phase.kernel, len(phase.points.potential), run.oracle.gradient_free)
        jumper = jumps.split(rng, run.oracle, phase.kernel, history) if splits else None
        return sampling.begin(phase, run.min_ess, run.oracle.gradient_free, jumper)
    return warmup.refit(rng, run.oracle, phase, history)


def sample(rng: np.random.Generator, run: Run, phase: Sampling) -> Sampling:
    after, draws, time = sampling.advance(rng, run.oracle, phase)
    run.add_time(time)
    for step, draw in enumerate(draws, phase.steps + 1):
        if step % phase.thin == 0:
            run.log.append(run.keep(*draw))
    return after


def check(run: Run, phase: Sampling) -> Warmup | Sampling:
    kept, size = len(run.log), len(phase.streaks)
    verdict = _judge(run, phase)
    run.ess, shortfall = verdict.ess, verdict.shortfall
    if shortfall <= 1 and not phase.stuck and not phase.divergent:
        run.ended = True
        return phase
    # Chains that still disagree after this long have a poor kernel: a new warm-up beats waiting.
    patience = 200 * 3**phase.attempt * (5 if run.oracle.gradient_free else phase.period)
    sluggish = shortfall > 3 and verdict.ess < 0.05 * phase.steps * size
    slow = phase.steps >= patience and (phase.stuck or sluggish)
    if (slow or phase.divergent) and phase.attempt + 1 < ATTEMPTS:
        run.log, run.ess = [], 0.0
        return Warmup(phase.points, phase.kernel, phase.modes, phase.log_mass, phase.attempt + 1)
    if phase.divergent:
        run.ended = True
    else:
        growth = stopping.growth(verdict, kept * run.log[0].size)
        growth = min(growth, _MOST_GROWTH_WITH_JUMPS) if phase.period > 1 else growth
        next_check = math.ceil(kept * max(growth, 1.5 * bool(phase.stuck)))
        # Draws far closer than their autocorrelation time only fill memory.
        if kept > 1000 and verdict.ess < kept * size / 10:
            run.log, phase, next_check = (
                run.log[1::2],
                phase._replace(thin=2 * phase.thin),
                next_check // 2,
            )
        steps = phase.steps * min(max(shortfall - 1, 0), _FARTHEST_FORECAST)
        compiled = phase.compiled or (
            phase.period == 1 and device.repays(run.oracle, phase.kernel, size, steps)
        )
        phase = phase._replace(next_check=next_check, compiled=compiled)
    return phase


def _judge(run: Run, phase: Sampling) -> stopping.Verdict:
    return stopping.judge(run.log, max(run.min_ess, phase.suspect * stopping.THOROUGH_ESS))


def is_due(run: Run, phase: Sampling) -> bool:
    """Whether the next thing to do is a check."""
    return len(run.log) >= phase.next_check


def doubts(phase: Sampling) -> list[str]:
    """Each reason not to vouch for the chains, however long they are, with its remedy."""
    found = []
    if phase.divergent:
        found.append(
            f"{phase.divergences} trajectories diverged, {phase.cautious_divergences} of them with very "
            "small steps, so part of the posterior is out of reach, as in the neck of a funnel. "
            "Reparameterise the model; for a hierarchy, use the non-centred form."
        )
    if phase.unreached:
        found.append(
            "The neck of a funnel holds mass that the particles cannot reach. "
            "Reparameterise the model; for a hierarchy, use the non-centred form."
        )
    if phase.stuck:
        found.append(
            f"{phase.stuck} particles were stuck for a quarter of the run or more. Reparameterise the model."
        )
    return found


def shortcoming(run: Run, phase: Sampling) -> str:
    """What chains that were cut short still lack. Empty if they happen to be long enough."""
    verdict = _judge(run, phase)
    if verdict.shortfall <= 1:
        return ""
    return (
        f"with the worst ESS at {verdict.ess:.0f} of {verdict.min_ess:.0f}, "
        f"and R-hat at {verdict.r_hat:.3f} against {verdict.most_r_hat:.3f}"
    )


def notes(run: Run, phase: Sampling) -> dict[str, float]:
    """For the summary's last line."""
    return {
        "acceptance": phase.accepted / (phase.steps * len(phase.streaks)),
        "divergences": phase.divergences,
        "stuck particles": phase.stuck,
    }


def ensemble_size(min_ess: float, gradient_free: bool) -> int:
    """R-hat reaches 1.01 at about 100 effective draws a chain. Powers of two share compilations."""
    # Without gradients, a round should keep a pool of workers busy. With them, fewer rounds save time.
    fewest = 32 if gradient_free else 16 if min_ess < 800 else 32 if min_ess < 4000 else 64
    return int(np.clip(2 ** math.floor(math.log2(min_ess / 100)), fewest, 1024))
