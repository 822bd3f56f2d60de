"""When to fit only the directions that the data inform, and the course of that path."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._evaluation.oracle import Points
from .._fit import low_rank
from .._fit.low_rank import LowRank
from .._fit.mixture import GAUSSIAN, Mixture
from .._storage.memory import host_memory
from .._targets.model import Model
from . import cooling, descent, groups, sampling, scatter, settling
from .cooling import Cooling
from .descent import Descent
from .kernel import Kernel
from .modes import MOST_MODES
from .run import Run, Totals
from .sampling import Sampling
from .settling import Settling
from .warmup import Warmup

# Up to here the dense search, at D runs a step, costs about as much as the draws, and it knows more tricks.
_ALWAYS_DENSE = 200
# Beyond this a dense fit is no way out: its warm-up alone takes some 30 D trajectories.
_MOST_DENSE = 1024
# R-hat needs about 100 effective draws in each chain, so few chains make few draws beyond those asked for.
CHAINS = 16
# Several modes suggest more, and so many starts miss one of eight equal basins once in 600 times.
_WIDER_SEARCH = 64
_MOST_ROUNDS = 60
# Without gradients each look at the model's slope takes D runs, and the fit needs hundreds of looks.
_MOST_WITHOUT_GRADIENTS = 1500
# Without residuals too, each look at its curvature takes D² / 2.
_MOST_WITHOUT_RESIDUALS = 300
# What R-hat asks of a run, at the least, when it is the worst of very many.
_FEWEST_DRAWS = 2500
# The worst of very many ESS is mostly noise, which longer chains lose, so it grows faster than they do.
# A forecast of their growth is raised to this power, though not below a growth that is worth a check.
_FORECAST_POWER, _LEAST_GROWTH = 0.65, 1.1

_IMPROPER = (
    "The density does not fall off in some direction, as far as {} can tell, so it seems improper. "
    "Give every parameter a proper prior, or one that the data constrain."
)
_TOO_MANY_MODES = (
    "{} starts ended in {} separate modes, and it can weigh {}. Break the model's symmetry, say by fixing a "
    "sign or an order, or narrow the prior."
)


def applies(model: Model, gradient_free: bool) -> bool:
    return not gradient_free and model.dimension > _ALWAYS_DENSE


def launch(rng: np.random.Generator, run: Run) -> Cooling | Descent | None:
    """The first phase for a problem with many unknowns, and None for any other."""
    if not applies(run.oracle.model, run.oracle.gradient_free):
        return None
    first = descent.begin(*scatter.first(rng, run.oracle, run.start, CHAINS))
    if run.oracle.model.prior is None:
        return first
    return cooling.begin(run.oracle.model, first, first.points.take(slice(int(run.start is not None))))


def _cool(rng: np.random.Generator, run: Run, phase: Cooling) -> Cooling | Descent:
    return cooling.advance(rng, run.oracle, phase)


def _descend(rng: np.random.Generator, run: Run, phase: Descent) -> Cooling | Descent | Settling | Warmup:
    if phase.doubt:
        return _give_up(run, phase, phase.doubt)
    model, size, several = run.oracle.model, len(phase.labels), phase.labels.max() > 0
    # A particle in a far tail looks like a mode, but not for long.
    arrived = phase.calm >= (2 if (phase.labels == 0).all() else 4) and (phase.agreed >= 2 or not several)
    if not arrived and phase.rounds < _MOST_ROUNDS:
        after = descent.advance(rng, run.oracle, phase)
        labels = (
            groups.find(run.oracle, after) if after.calm or after.rounds >= _MOST_ROUNDS else after.labels
        )
        agreed = phase.agreed + 1 if after.calm and (labels == phase.labels).all() else 0
        after = after._replace(labels=labels, agreed=agreed)
        return (
            _give_up(run, after, _IMPROPER.format(np.dtype(model.dtype)))
            if _escaped(model, after.fit)
            else after
        )
    if size < (wanted := _WIDER_SEARCH if several else CHAINS if model.prior is not None else 2 * CHAINS):
        if model.prior is not None:
            firsts = [np.argmax(phase.labels == k) for k in range(phase.labels.max() + 1)]
            wave = descent.begin(*scatter.first(rng, run.oracle, None, wanted))
            return cooling.begin(model, wave, phase.points.take(firsts))
        new = scatter.wider(rng, run.oracle, phase.points, phase.fit, wanted - size)
        points = Points(*map(np.concatenate, zip(phase.points, new, strict=True)))
        return descent.begin(points, phase.fit)._replace(probes=phase.probes, rounds=1)
    if phase.labels.max() >= MOST_MODES:
        return _give_up(run, phase, _TOO_MANY_MODES.format(size, phase.labels.max() + 1, MOST_MODES))
    return _settle(rng, run, phase)


def _settle(rng: np.random.Generator, run: Run, phase: Descent) -> Settling | Warmup:
    """Gives each mode a fit of its own, and an equal share of the chains."""
    members = [np.flatnonzero(phase.labels == k) for k in range(phase.labels.max() + 1)]
    fits = []
    for rows in members:
        fit, points = phase.fit, phase.points.take(rows)
        if len(members) > 1:
            filled = np.resize(rows, CHAINS)
            fit, _ = descent.probe(
                rng,
                run.oracle,
                run.oracle.model,
                phase.points.take(filled),
                phase.angles[filled],
                fit,
                phase.probes,
            )
        fits.append(low_rank.centred(fit, *(leaf.mean(axis=0)[None] for leaf in points[::2])))
    fit = low_rank.joined(fits, np.ones(len(fits)))
    size = CHAINS * 2 ** max(0, math.floor(math.log2(run.min_ess / 200 / CHAINS)), len(fits) > 2)
    size = min(size, 8 * CHAINS)
    points = phase.points.take(np.stack([np.resize(rows, size) for rows in members]).T.ravel()[:size])
    run.totals = run.totals._replace(size=size)
    dimension = run.oracle.model.dimension
    if dimension <= _MOST_DENSE and (phase.unexplained > descent.TOLERATED or fit.rank > dimension / 2):
        return _dense(points, fit)
    angle = float(np.clip(np.median(phase.angles) / 2, 0.01, 1))
    return Settling(points, Kernel(fit, angle=angle, freedom=GAUSSIAN))


def _warm_up(rng: np.random.Generator, run: Run, phase: Settling) -> Any:
    if phase.taken < settling.window_length(phase):
        after, time = settling.advance(rng, run.oracle, phase)
        if not phase.finished:
            run.log.append(np.column_stack(after.points))
        run.add_time(time)
        return after
    if phase.finished:
        done = Warmup(phase.points, phase.kernel, Totals(0).left_out, np.zeros(0), phase.attempt)
        return sampling.begin(done, run.min_ess, False)
    rows, dimension = np.concatenate(run.log), run.oracle.model.dimension
    run.log = []
    pool = Points(rows[:, :dimension], rows[:, dimension], rows[:, dimension + 1 :])
    return settling.refit(rng, run.oracle.model, phase, pool)


STEPS: dict[type, Callable[[np.random.Generator, Run, Any], Any]] = {
    Cooling: _cool,
    Descent: _descend,
    Settling: _warm_up,
}


def reconsider(run: Run, before: Any, after: Any) -> Any:
    """A phase to take in place of `after`, or None. It runs no model."""
    if not isinstance(after, Warmup | Sampling) or not isinstance(after.kernel.mixture, LowRank):
        return None
    if isinstance(after, Warmup):
        # The search found few directions, so the chains are slow for no reason that a dense fit would see.
        return Settling(after.points, after.kernel, after.attempt)
    if not isinstance(before, Sampling) or after.next_check == before.next_check:
        return None
    growth = after.next_check / len(run.log)
    growth = max(growth**_FORECAST_POWER, min(growth, _LEAST_GROWTH))
    return after._replace(next_check=math.ceil(len(run.log) * growth))


def _dense(points: Points, fit: LowRank) -> Warmup:
    identity = np.eye(fit.means.shape[1])
    roots = [fit.colour(identity, np.full(len(identity), k)) - mean for k, mean in enumerate(fit.means)]
    mixture = Mixture.of(fit.means, roots, fit.weights)
    return Warmup(points, Kernel(mixture), mixture, np.zeros(fit.size))


def _give_up(run: Run, phase: Descent, doubt: str) -> Descent:
    run.ended = True
    return phase._replace(doubt=doubt)


def doubts(run: Run, phase: Any) -> list[str]:
    """Why this path ended short of any draws, if it did."""
    return [phase.doubt] if isinstance(phase, Descent) and phase.doubt else []


def _escaped(model: Model, fit: LowRank) -> bool:
    """Wider than any scale that the model's precision can square, or resolve beside the others."""
    precision = np.finfo(model.dtype)
    widest = min(1e30, float(precision.max) ** 0.45)
    return model.prior is None and bool(
        fit.widths.max() > widest or fit.scales.max(initial=1) > float(precision.eps) ** -0.5
    )


def require_room(run: Run) -> None:
    """Refuses at once what would fail only after a long time."""
    model, dimension = run.oracle.model, run.oracle.model.dimension
    most = _MOST_WITHOUT_GRADIENTS if model.least_squares else _MOST_WITHOUT_RESIDUALS
    if run.oracle.gradient_free and dimension > most:
        runs = dimension if model.least_squares else dimension**2 // 2
        otherwise = (
            "For an approximate answer, use `run` with `EKI()` or `ALDI(gradient_free=True)`."
            if model.least_squares
            else f"An `InverseProblem` with constant noise may have {_MOST_WITHOUT_GRADIENTS:,}."
        )
        raise ValueError(
            f"Without gradients `infer` takes up to {most:,} unknowns for such a target, and this one has "
            f"{dimension:,}: each look at its shape would cost {runs:,} runs. Give it a model with gradients "
            "and leave out `gradient_free`: the cost then hardly grows with the unknowns. Or keep only the "
            f"leading modes of the field. {otherwise}"
        )
    # The result is a second copy of the draws.
    draws = 2 * max(2 * run.min_ess, _FEWEST_DRAWS) * np.dtype(model.dtype).itemsize
    draws *= 1 if run.observed else dimension
    rows = 8 * descent.most_rows(dimension) if applies(model, run.oracle.gradient_free) else 50 * dimension
    if draws + (fits := 8 * rows * dimension) > host_memory():
        remedy = (
            "Keep less of each draw with `observe`, or lower `min_ess`"
            if fits < host_memory()
            else "Use fewer unknowns, or `run` with `thin` and `observe`"
        )
        raise ValueError(
            f"`infer` would need about {(draws + fits) / 2**30:,.0f} GiB for {dimension:,} unknowns and "
            f"`min_ess={run.min_ess:g}`, but this machine has {host_memory() / 2**30:,.0f} GiB. {remedy}."
        )
