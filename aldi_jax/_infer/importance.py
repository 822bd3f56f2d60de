"""The last phase after tempering: fresh draws from the frozen proposal give the posterior and the evidence.

The runs that shaped the proposal are left out of both, since their weights flatter it.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Points
from .._fit.mixture import Mixture, squares
from .._fit.weights import effective_size, from_logs, is_heavy_tailed, log_mean, pareto_k, resample
from . import stopping, tempering
from .run import Run
from .tempering import Tempering

_CHAINS = 32
# Fewer effective draws could not show a heavy tail of the weights.
_LEAST_ESS = 400
# Below this share of effective draws, a refit should gain more than the discarded runs lose. Each failed
# attempt lowers it.
_POOR_EFFICIENCY, _LENIENCE = 0.15, 1.6
# Likewise where the runs that it still lacks are so many times those that the bulk took.
_MOST_LACKING = 4
# Unweighted draws for each effective one. More would only be copies, and fewer would waste runs.
_DRAWS_AN_EFFECTIVE = 2.5


class Importance(NamedTuple):
    """The log holds a row for each draw: its white position, log-likelihood, log weight and chance."""

    points: Points
    tempered: Tempering
    offset: float  # of the resampling
    level: float = 0.0  # the mean of the screen's


class Weighted(NamedTuple):
    positions: Float[np.ndarray, "M D"]
    log_likelihood: Float[np.ndarray, " M"]
    log_weights: Float[np.ndarray, " M"]
    chance: Float[np.ndarray, " M"]

    @classmethod
    def of(cls, log: list[np.ndarray]) -> "Weighted":
        rows = np.concatenate(log)
        return cls(rows[:, :-3], *rows[:, -3:].T)


def begin(rng: np.random.Generator, run: Run, state: Tempering) -> Importance:
    run.log = []
    return Importance(
        state.points, state._replace(drawn=state.drawn[:0], log_likelihood=np.empty(0)), rng.random()
    )


def step(rng: np.random.Generator, run: Run, phase: Importance) -> Importance | Tempering:
    state, width = phase.tempered, tempering.round_width(run.oracle)
    if len(run.log) * width >= state.wanted:
        weights = from_logs(Weighted.of(run.log).log_weights)
        run.ess, enough = float(effective_size(weights)), max(run.min_ess, _LEAST_ESS)
        poor = run.ess < _POOR_EFFICIENCY / _LENIENCE**state.attempt * len(weights)
        # With more than half of the draws in hand, finishing costs less than beginning again.
        if poor and run.ess < enough / 2:
            return _back(run, phase)
        if run.ess >= enough:
            shortfall, heavy = _verdict(run, phase).shortfall, is_heavy_tailed(weights)
            run.ended = shortfall <= 1 and not heavy
            if run.ended:
                return phase
            # A few heavy weights in a tail make it worth far fewer draws than the bulk.
            lacking = (shortfall - 1) * run.ess / enough
            if lacking > _MOST_LACKING * _LENIENCE**state.attempt or (heavy and run.ess > 1.5 * enough):
                return _back(run, phase)

    blocks = 1 if run.oracle.batch_size else 1 + len(run.log) // 10
    main, draws = state.main.draw(rng, blocks * width)
    log_likelihood = tempering.evaluate(
        run.oracle, state.prior, draws.positions, float(np.median(phase.points.potential))
    )[1]
    log_weights = log_likelihood - squares(draws.positions) / 2 - draws.log_density
    rows = np.column_stack([draws.positions, log_likelihood, log_weights, draws.chance])
    run.log.extend(rows.reshape(blocks, width, -1))
    level = 0.0 if main.screen is None else main.screen.level
    return phase._replace(level=phase.level + (level - phase.level) * blocks / len(run.log))


def _back(run: Run, phase: Importance) -> Tempering:
    """The draws join the pool, for a better proposal."""
    state, found = phase.tempered, Weighted.of(run.log)
    screen = state.main.screen and state.main.screen._replace(level=phase.level)
    efficiency, run.log, run.ess = run.ess / len(found.chance), [], 0.0
    return state._replace(
        main=state.main._replace(screen=screen),
        drawn=found.positions,
        num_scouts=0,
        log_likelihood=found.log_likelihood,
        attempt=state.attempt + 1,
        efficiency=efficiency,
        ready=False,
    )


def draws(run: Run, phase: Importance) -> list[Points]:
    """Unweighted ensembles. Copies follow each other in a chain, so its ESS counts them rightly."""
    found = Weighted.of(run.log)
    weights = from_logs(found.log_weights)
    if not weights.any():
        return [phase.points]
    length = math.ceil(_DRAWS_AN_EFFECTIVE * effective_size(weights) / _CHAINS)
    rows = resample(weights, _CHAINS * length, phase.offset).reshape(_CHAINS, length).T
    prior = phase.tempered.prior
    return [tempering.particles(prior, found.positions[row], found.log_likelihood[row]) for row in rows]


def shortcoming(run: Run, phase: Importance) -> str:
    """What the draws still lack, if anything."""
    weights = from_logs(Weighted.of(run.log).log_weights)
    if is_heavy_tailed(weights):
        return f"with too heavy a tail of the importance weights (Pareto k is {pareto_k(weights):.2f})"
    if effective_size(weights) < _LEAST_ESS:
        return (
            f"with an ESS of {effective_size(weights):.0f}, where it takes {_LEAST_ESS} to see a heavy tail"
        )
    verdict = _verdict(run, phase)
    return "" if verdict.shortfall <= 1 else f"with the worst ESS at {verdict.ess:.0f} of {run.min_ess:.0f}"


def _verdict(run: Run, phase: Importance) -> stopping.Verdict:
    return stopping.judge([run.keep(*points[:2]) for points in draws(run, phase)], run.min_ess)


def evidence(run: Run, phase: Importance) -> tuple[float, float]:
    found, state = Weighted.of(run.log), phase.tempered
    log_integral, error = log_mean(found.log_weights)
    # The draws of one round share their candidates' luck.
    candidates = 1 if state.main.screen is None else state.main.screen.candidates
    shared = max(found.chance.mean() - 1 / candidates, 0) / len(found.chance)
    log_volume = state.prior.log_volumes[0] + found.positions.shape[1] / 2 * math.log(2 * math.pi)
    return log_integral + log_volume + run.oracle.model.log_constant, math.sqrt(error**2 + shared)


def notes(run: Run) -> dict[str, float]:
    weights = from_logs(Weighted.of(run.log).log_weights)
    return {
        "efficiency": float(effective_size(weights)) / len(weights),
        "Pareto k": float(np.clip(pareto_k(weights), -9, 9)),
    }


def pieces(state: Tempering) -> Mixture:
    """The fitted mixture, in the model's coordinates."""
    mixture, prior = state.main.mixture, state.prior
    return Mixture.of(
        prior.means + mixture.means @ prior.roots[0], mixture.roots @ prior.roots[0], mixture.weights
    )
