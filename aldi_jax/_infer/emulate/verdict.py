"""The check of an emulator: on fresh runs where it puts mass, and where it might be missing some."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._fit.mixture import squares
from ..._fit.weights import effective_size, from_logs
from ..run import Run
from .annealing import Ladder
from .design import Design, Role
from .emulator import Emulator, Guess, Traits, inputs_of

# Twins of a random simulator differ by this share of the emulator's squared error, or more.
_RANDOM_SHARE = 0.1
_REMEMBERED_TWINS = 24
_JUDGED_TWINS = 6
_MOST_INFLATION = 100.0


class Trial(NamedTuple):
    """A round of fresh runs, beside what the emulator had said of them."""

    design: Design
    guess: Guess
    log_likelihood: Float[np.ndarray, " M"]
    errors: Float[np.ndarray, "M Q"]  # of the residuals

    @property
    def worked(self) -> Bool[np.ndarray, " M"]:
        return np.isfinite(self.log_likelihood)

    def rows(self, *roles: Role) -> Bool[np.ndarray, " M"]:
        """Those that worked, as their partners did."""
        paired = ~np.isin(self.design.roles, [Role.TWIN, Role.VARIANT]) | self.worked[self.design.partners]
        return np.isin(self.design.roles, roles) & self.worked & paired


class Twins(NamedTuple):
    """For each pair so far: its difference over the emulator's error, and the log-likelihood's noise."""

    shares: Float[np.ndarray, " T"] = np.empty(0)
    variances: Float[np.ndarray, " T"] = np.empty(0)

    def added(self, trial: Trial) -> "Twins":
        rows = np.flatnonzero(trial.rows(Role.TWIN))
        if not len(rows):
            return self
        differences = (trial.errors[rows] - trial.errors[trial.design.partners[rows]]) / math.sqrt(2)
        draws = trial.rows(Role.DRAW)
        shares = squares(differences) / (np.median(squares(trial.errors[draws])) + 1e-6)
        variances = np.mean((differences @ trial.guess.slopes[draws].T) ** 2, axis=1)
        both = zip(self, (shares, variances), strict=True)
        return Twins(*(np.append(old, new)[-_REMEMBERED_TWINS:] for old, new in both))

    @property
    def differ(self) -> bool:
        return bool(len(self.shares) and np.median(self.shares[-_JUDGED_TWINS:]) > _RANDOM_SHARE)


class Verdict(NamedTuple):
    error: float = math.nan  # the sd of log(true / emulated density) over the draws
    offset: float = 0.0  # and the log of that ratio's mean
    draws: int = 0
    probes: int = 0
    failing: float = 0.0  # the share of the draws that failed, and not by chance
    missing: float = math.inf  # how far the optimistic posterior lies from the cautious one
    moved: float = math.inf  # and the one that was checked, from the one that then learned from the check

    def shortfall(self, run: Run) -> float:
        """At most one, if the check has passed."""
        settings = run.settings
        if self.draws < settings.fewest_fresh_draws:
            return math.inf
        shifts = max(self.missing, self.moved, self.failing) / settings.emulator_shift
        return max(self.error / settings.emulator_error, shifts)


def traits_after(trial: Trial, traits: Traits, twins: Twins, outputs: Float[np.ndarray, "M K"]) -> Traits:
    design = trial.design
    read = traits.read.copy()
    variants = np.flatnonzero(trial.rows(Role.VARIANT))
    partners = design.partners[variants]
    changed = design.white[variants] != design.white[partners]
    same = np.array(
        [np.array_equal(outputs[i], outputs[j], True) for i, j in zip(variants, partners, strict=True)], bool
    )
    read &= (changed[same].sum(axis=0) < 2) | changed[~same].any(axis=0)

    chance = traits.chance
    if chance or trial.rows(Role.RERUN).any():
        failed = ~trial.worked[design.roles != Role.RERUN]
        chance = float(np.clip(failed.mean(), 0.01, 0.9))

    rows = trial.rows(Role.DRAW, Role.PROBE)
    ratios = squares(trial.errors[rows]) / (trial.guess.variance[rows] + 1e-12)
    inflation = np.minimum(ratios, 10 * np.median(ratios)).mean() if rows.any() else traits.inflation
    inflation = float(np.clip(inflation, 1, _MOST_INFLATION))
    return Traits(read if read.any() else traits.read, twins.differ, chance, inflation)


def judge(
    run: Run, trial: Trial, twins: Twins, checked: Emulator, refitted: Emulator, ladder: Ladder
) -> Verdict:
    """The `ladder` is that of the `refitted` emulator."""
    draws = trial.rows(Role.DRAW)
    if draws.sum() < 2:
        return Verdict()
    traits = refitted.traits
    if traits.random:
        errors = np.sum(trial.guess.slopes * trial.errors, axis=1)[draws]
        noise = twins.variances.mean()
        # Noise hides all but a gross error. What it leaves of the mean, the process knows.
        uncertainty = noise * math.sqrt(2 / len(errors) + 2 / len(twins.variances))
        excess = errors.var(ddof=1) - noise - 2 * uncertainty
        error = math.sqrt(max(excess, 0) + _expected_variance(run, refitted, ladder.cautious.white))
        offset = 0.0
    else:
        errors = (trial.log_likelihood - trial.guess.cautious)[draws]
        error = float(errors.std(ddof=1))
        offset = float(np.logaddexp.reduce(errors) - math.log(len(errors)))
    failing = 0.0 if traits.chance else float(np.mean(~trial.worked[trial.design.roles == Role.DRAW]))
    optimistic, cautious = ladder.optimistic.likelihoods.T
    missing = _shift(run, ladder.optimistic.white, cautious - optimistic)
    white = ladder.cautious.white
    before = checked.guess(run, white)
    after = ladder.cautious.likelihoods[:, 1]
    moved = _shift(run, white, before.cautious - after)
    if not traits.random:
        offset += float(np.logaddexp.reduce(before.cautious - after) - math.log(len(white)))
    probes = int(trial.rows(Role.PROBE, Role.SCOUT).sum())
    return Verdict(error, offset, int(draws.sum()), probes, failing, missing, moved)


def _expected_variance(run: Run, emulator: Emulator, white: Float[np.ndarray, "M D"]) -> float:
    """Of the log-likelihood's error over these draws, by the process itself."""
    white = white[:: 1 + len(white) // 200]
    guess = emulator.guess(run, white)
    covariance = emulator.process.covariance(inputs_of(run.evaluate.model, emulator.traits, white))
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    directions = guess.slopes / np.sqrt(squares(guess.slopes) + 1e-300)[:, None]
    correlation = np.clip(covariance / np.outer(sds, sds), -1, 1) * (directions @ directions.T)
    return max(
        float(np.mean(guess.error**2) - guess.error @ correlation @ guess.error / len(white) ** 2), 0.0
    )


def _shift(run: Run, white: Float[np.ndarray, "M D"], log_weights: Float[np.ndarray, " M"]) -> float:
    """The most that these weights move a mean, in sds, or change the log of an sd."""
    weights = from_logs(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    if effective_size(weights) < 10:
        return math.inf
    model = run.evaluate.model
    values = inputs_of(model, Traits(np.ones(model.dimension, bool)), white)
    mean = np.average(values, axis=0, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    changes = np.concatenate([(values.mean(axis=0) - mean) / sd, np.log(values.std(axis=0) / sd)])
    return float(np.nan_to_num(np.abs(changes), nan=np.inf).max())
