"""The facts of a run, which hold whatever method produced them. docs/checkpoints.md gives their format."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._evaluation.points import Points
from .._fit.weights import effective_size, from_logs, resample

# Weighted draws are resampled into so many columns, which stand where chains would.
_COLUMNS = 32
# Unweighted draws for each effective one. More would only be copies, and fewer would waste runs.
_DRAWS_AN_EFFECTIVE = 2.5


class Draws(NamedTuple):
    """One ensemble of the chains, or a block of weighted draws."""

    values: Float[np.ndarray, "N P"]  # hidden positions; for chains with `observe`, its values
    potential: Float[np.ndarray, " N"]
    log_weights: Float[np.ndarray, " N"] | None = None  # of exp(-Φ) over the proposal's density
    tags: Float[np.ndarray, " N"] | None = None  # with `observe`, by which the log of runs finds the outputs


class Record(NamedTuple):
    size: int  # of the ensemble
    steps: int = 0
    time: float = 0.0
    points: Points | None = None  # the latest particles
    costs: dict[str, int] = {}  # noqa: RUF012 (model runs by stage; like all here, replaced and never altered)
    notes: dict[str, float] = {}  # noqa: RUF012 (of the chains, for the summary)
    offset: float = 0.5  # of the resampling of weighted draws
    doubts: tuple[str, ...] = ()  # each makes `ok` false
    cautions: tuple[str, ...] = ()  # each is a warning
    reruns: tuple[int, int] = (0, 0)  # of draws that had worked: how many, and how many then failed
    log_integral: tuple[float, float] = (math.nan, math.nan)  # of exp(-Φ), and its standard error
    min_ess: float = 0.0  # that was asked for
    passed: bool = False  # the draws have converged for it, and have passed every check
    finished: bool = False
    emulator_error: float = math.nan  # the sd of log(true / emulated density) over fresh runs
    emulation: str = ""  # for the status: that the draws are emulated, and what was checked


def are_weighted(draws: Sequence[Draws]) -> bool:
    return bool(draws) and draws[0].log_weights is not None


def log_weights_of(draws: Sequence[Draws]) -> Float[np.ndarray, " M"]:
    return np.concatenate([block.log_weights for block in draws if block.log_weights is not None])


def pooled(draws: Sequence[Draws]) -> Points:
    return Points(
        np.concatenate([block.values for block in draws]),
        np.concatenate([block.potential for block in draws]),
    )


def resampled(draws: Sequence[Draws], offset: float) -> list[Points]:
    """Unweighted ensembles. Copies follow each other in a column, so the usual ESS counts them rightly."""
    weights = from_logs(log_weights_of(draws))
    if not weights.any():
        return []
    length = math.ceil(_DRAWS_AN_EFFECTIVE * effective_size(weights) / _COLUMNS)
    points = pooled(draws)
    return [
        points.take(rows) for rows in resample(weights, _COLUMNS * length, offset).reshape(_COLUMNS, -1).T
    ]
