"""One run of a method on a target, and its verdict."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.stats
from jaxtyping import Float

import aldi_jax as aj

from ..scoreboard import MEAN_TOLERANCE, PREAMBLE, SD_TOLERANCE, Timeout, cpu_limit, shorten
from .targets import Target

MIN_ESS = 400
# The share of exact runs that chance alone may call wrong.
FALSE_ALARMS = 0.01


class Limits(NamedTuple):
    gradients: int = 1_000_000
    seconds: int = 300  # of CPU time


class Outcome(NamedTuple):
    verdict: str  # right, wrong, not ok, or unfinished: out of time, or for a rival out of gradients
    gradients: float | None = None
    mean_error: float | None = None  # the worst, in true sds
    sd_error: float | None = None  # the worst, relative
    cause: str = ""
    details: str = ""


def judge(target: Target, draws: Float[np.ndarray, "*batch D"], gradients: float, details: str) -> Outcome:
    """By the scoreboard's tolerances, or by the Monte Carlo error at `MIN_ESS` where that is more.

    That error is counted as often as Bonferroni's bound asks, for a mean and an sd of every quantity.
    """
    values, truth = target.quantities(draws), target.truth
    shifts = (values.mean(axis=0) - truth.mean) / truth.sd
    stretches = values.std(axis=0) / truth.sd - 1
    z = scipy.stats.norm.isf(FALSE_ALARMS / (4 * truth.mean.size))
    kurtosis = scipy.stats.kurtosis(values, fisher=False)
    mean_limit = np.fmax(MEAN_TOLERANCE, z * np.hypot(MIN_ESS**-0.5, truth.error / truth.sd))
    sd_limit = np.fmax(SD_TOLERANCE, z * np.sqrt((kurtosis - 1) / (4 * MIN_ESS)))
    excess = np.abs([shifts / mean_limit, stretches / sd_limit])
    errors = float(np.max(np.abs(shifts))), float(np.max(np.abs(stretches)))
    if np.all(excess <= 1):
        return Outcome("right", gradients, *errors, details=details)
    worst = np.argmax(excess.max(axis=0))
    cause = f"{truth.names[worst]}: mean {shifts[worst]:+.2f} sd, sd {stretches[worst]:+.0%}"
    return Outcome("wrong", gradients, *errors, cause, details)


def infer(target: Target, key: int, limits: Limits) -> Outcome:
    try:
        with warnings.catch_warnings(), cpu_limit(limits.seconds):
            warnings.simplefilter("ignore", aj.SamplingWarning)
            result = aj.infer(
                jax.random.key(key),
                aj.LogDensity(target.log_density),
                target.start,
                min_ess=MIN_ESS,
                max_evaluations=limits.gradients,
                progress=False,
            )
    except Timeout:
        return Outcome("unfinished", cause=f"over {limits.seconds} CPU seconds")
    except aj.SamplingError as error:
        return Outcome("not ok", cause=shorten(str(error)))
    stages = ", ".join(f"{stage} {runs:,}" for stage, runs in result._costs().items())
    outcome = judge(target, np.asarray(result.draws), float(result.num_evaluations), stages)
    if result.ok:
        return outcome
    return outcome._replace(verdict="not ok", cause=shorten(str(result.status).removeprefix(PREAMBLE)))
