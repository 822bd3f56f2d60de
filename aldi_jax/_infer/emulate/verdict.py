"""The check of an emulator: on fresh runs where it puts mass, and where it might be missing some."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._fit.mixture import squares
from ..._fit.weights import effective_size, from_logs, log_mean
from ..run import Run
from ..settings import Settings
from .design import Design, Role
from .emulator import Emulator, Guess, Traits
from .ladder import Ladder

# Twins of a random simulator differ by this share of the emulator's squared error, or more.
_RANDOM_SHARE = 0.1
_REMEMBERED_TWINS = 24
_JUDGED_TWINS = 6
_MOST_INFLATION = 100.0
_CUTTING = 0.03
# Of the log evidence. So few fresh runs could not show that such a share of the mass is missing.
_LEAST_ERROR = 0.04
# In predicted sds. A shift of three is then still within a quarter of the posterior's sd.
_LIKELY = 1.85


class Trial(NamedTuple):
    """A round of fresh runs, beside what the emulator had said of them."""

    design: Design
    guess: Guess
    log_likelihood: Float[np.ndarray, " M"]
    errors: Float[np.ndarray, "M Q"]  # of the residuals

    @property
    def worked(self) -> Bool[np.ndarray, " M"]:
        return np.isfinite(self.log_likelihood)

    @property
    def has_surprise(self) -> bool:
        """Whether a probe or a scout fits far better than the emulator allowed."""
        rows = self.rows(Role.PROBE, Role.SCOUT)
        best = self.log_likelihood.max()
        return bool(self.guess.belief.take(rows).are_surprising(self.log_likelihood[rows], best).any())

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
        residuals = trial.errors + trial.guess.residuals
        # Beside a jump it is the emulator that differs, and not the runs.
        differences[
            squares(residuals[rows] - residuals[trial.design.partners[rows]]) < squares(differences) / 10
        ] = 0
        usual = np.maximum(squares(trial.errors[rows]), np.median(squares(trial.errors[draws])))
        shares = squares(differences) / (usual + 1e-6)
        variances = np.mean((differences @ trial.guess.slopes[draws].T) ** 2, axis=1)
        both = zip(self, (shares, variances), strict=True)
        return Twins(*(np.append(old, new)[-_REMEMBERED_TWINS:] for old, new in both))

    @property
    def differ(self) -> bool:
        return bool(len(self.shares) and np.median(self.shares[-_JUDGED_TWINS:]) > _RANDOM_SHARE)


class Verdict(NamedTuple):
    draws: int = 0  # the fresh runs at draws
    probes: int = 0  # and elsewhere
    error: float = math.nan  # the sd of log(true / emulated density) over the draws
    offset: float = 0.0  # the log of that ratio's mean
    offset_error: float = math.inf
    failing: float = 0.0  # the share of the draws that failed, and not by chance
    missing: float = math.inf  # how far the optimistic posterior lies from the cautious one
    moved: float = math.inf  # and the one that was checked, from the one that then learned from the check
    unresolved: float = 1.0  # the worst share at any temperature
    cut: bool = False  # whether failures bound the posterior

    def excesses(self, settings: Settings) -> dict[str, float]:
        """Each test, by the words for its failure. It has passed at one or less."""
        return {
            "the fresh runs were too few": settings.fewest_fresh_draws / max(self.draws, 1),
            f"the error is above {settings.emulator_error}": self.error / settings.emulator_error,
            "runs at the draws fail": self.failing / settings.failing_share,
            "further runs still move the posterior": self.moved / settings.emulator_shift,
            "mass may lie where the emulator is unsure": self.missing / settings.emulator_shift,
            "the emulator is too rough to rule out another mode": self.unresolved / settings.unresolved_share,
        }

    def is_whole(self, settings: Settings) -> bool:
        """Whether no mass is missing, however rough the draws still are."""
        return self.missing <= settings.emulator_shift and self.unresolved <= settings.unresolved_share

    def passes(self, settings: Settings, lenience: float = 1.0) -> bool:
        return all(excess <= lenience for excess in self.excesses(settings).values())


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
    # A random simulator's ratio is mostly its noise's luck.
    inflation = float(np.clip(inflation / (1 + twins.differ / 2), 1, _MOST_INFLATION))
    read = read if read.any() else traits.read
    return traits._replace(read=read, random=twins.differ, chance=chance, inflation=inflation)


def judge(
    run: Run, trial: Trial, twins: Twins, checked: Emulator, refitted: Emulator, ladder: Ladder
) -> Verdict:
    """The `ladder` is that of the `refitted` emulator."""
    draws = trial.rows(Role.DRAW)
    if draws.sum() < 2:
        return Verdict()
    traits = refitted.traits
    white = ladder.cautious.white
    change = checked.guess(run, white).belief.cautious - ladder.cautious.belief.cautious
    moved = _shift(traits, white, change)
    if traits.random:
        errors = np.sum(trial.guess.slopes * trial.errors, axis=1)[draws]
        noise = twins.variances.mean()
        # Noise hides all but a gross error. What it leaves in the mean, the process knows.
        uncertainty = noise * math.sqrt(2 / len(errors) + 2 / len(twins.variances))
        variance, shift = _expected(run, refitted, white)
        error = math.sqrt(max(errors.var(ddof=1) - noise - 2 * uncertainty, 0) + variance)
        # One fit alone may pass by taking the outputs for smoother than they are.
        moved = max(moved, shift, _expected(run, checked, white)[1])
        offset = 0.0
        offset_error = float(np.mean(ladder.cautious.belief.error))
    else:
        errors = (trial.log_likelihood - trial.guess.belief.cautious)[draws]
        error = float(errors.std(ddof=1))
        offset = log_mean(errors)[0] + log_mean(change)[0]
        offset_error = log_mean(errors)[1] * min(1, error)
    failing = 0.0 if traits.chance else float(np.mean(~trial.worked[trial.design.roles == Role.DRAW]))
    belief = ladder.optimistic.belief
    missing = _shift(traits, ladder.optimistic.white, belief.cautious - belief.optimistic())
    probes = int(trial.rows(Role.PROBE, Role.SCOUT).sum())
    unresolved = float(ladder.unresolved.max())
    # The truth lies between the cautious evidence and the optimistic one.
    gap = -log_mean(belief.cautious - belief.optimistic())[0]
    offset += math.log1p(-failing) + gap / 2
    offset_error = math.hypot(offset_error, failing, gap / 2, _LEAST_ERROR)
    cut = refitted.working is not None and _is_cut(run, refitted, white)
    return Verdict(
        int(draws.sum()), probes, error, offset, offset_error, failing, missing, moved, unresolved, cut
    )


def _is_cut(run: Run, emulator: Emulator, white: Float[np.ndarray, "M D"]) -> bool:
    """Whether steps from draw to draw meet failures where the density is still high."""
    moved = white + (white - np.roll(white, len(white) // 3, axis=0)) / 4
    return bool(
        run.evaluate.failures and np.isinf(emulator.guess(run, moved).belief.cautious).mean() > _CUTTING
    )


def _expected(run: Run, emulator: Emulator, white: Float[np.ndarray, "M D"]) -> tuple[float, float]:
    """By the process itself: the variance of the log density's error, and the likely shift of a mean."""
    guess = emulator.guess(run, white)
    slopes = guess.slopes * (guess.belief.error / np.sqrt(squares(guess.slopes) + 1e-300))[:, None]
    covariance = emulator.process.correlation(emulator.traits.inputs(white)) * (slopes @ slopes.T)
    standard = (white - white.mean(axis=0)) / white.std(axis=0) / len(white)
    shifts = np.sum(standard * (covariance @ standard), axis=0)
    return max(np.diag(covariance).mean() - covariance.mean(), 0), _LIKELY * math.sqrt(max(shifts.max(), 0))


def _shift(traits: Traits, white: Float[np.ndarray, "M D"], log_weights: Float[np.ndarray, " M"]) -> float:
    """The most that these weights move a mean, in sds, or change the log of an sd."""
    weights = from_logs(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    if effective_size(weights) < 10:
        return math.inf
    values = traits._replace(read=np.ones_like(traits.read)).inputs(white)
    mean = np.average(values, axis=0, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    changes = np.concatenate([(values.mean(axis=0) - mean) / sd, np.log(values.std(axis=0) / sd)])
    return float(np.nan_to_num(np.abs(changes), nan=np.inf).max())
