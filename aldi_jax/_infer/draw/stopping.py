"""When the chains are long enough, by ESS and R-hat (Vehtari and others, arXiv:1903.08008)."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from ..._results.diagnostics import diagnose

# The usual limit on R-hat. Sound chains meet it only at about this many effective draws in each.
_STRICT_R_HAT = 1.01
_STRICT_ESS = 60
# With this many effective draws in all, the usual limit holds for the usual ensemble.
_STRICT_TOTAL = 3000
# Of the draws of each chain, for any verdict.
FEWEST = 20
# Up to this many chains are long enough to keep under the R-hat at which the summary sees disagreement.
_FEW_CHAINS = 32
_LENIENT_R_HAT = 1.05
# Chains that never move have an ESS of one each.
_LEAST_ESS_A_CHAIN = 5
# The chains are alike and independent, so in a wide ensemble some pick the worst of many quantities.
_WIDE = 128
CHECKED_CHAINS = 64
# All chains then judge the worst quantities, unless the ESS is under this share of what is wanted.
_RECHECKED_AT_ONCE = 2
_MOST_RECHECKED = 6
_HOPELESS = 0.2
# A verdict on more values than this takes longer than some spare draws do.
_COSTLY_VALUES = 10**6
_MANY_QUANTITIES = 64


class Verdict(NamedTuple):
    ess: float
    r_hat: float
    min_ess: float
    most_r_hat: float

    @property
    def shortfall(self) -> float:
        """How many times longer the chains must be. R-hat² - 1 falls in inverse proportion to length."""
        return max(self.min_ess / self.ess, (self.r_hat**2 - 1) / (self.most_r_hat**2 - 1))


def most_r_hat(size: int, width: int, min_ess: float) -> float:
    """The worst R-hat that `width` quantities show by chance, in chains that agree and have this ESS."""
    if min_ess >= max(_STRICT_TOTAL, _STRICT_ESS * size):
        return _STRICT_R_HAT
    # The variance of the half-chains' means is χ², and each quantity has a bulk and a folded R-hat.
    degrees = 2 * size - 1
    chance = math.sqrt(1 + scipy.special.chdtri(degrees, 0.05 / (2 * width)) / min_ess)
    return max(_STRICT_R_HAT, min(chance, _LENIENT_R_HAT) if size <= _FEW_CHAINS else chance)


def judge(draws: list[Float[np.ndarray, "N P"]], min_ess: float) -> Verdict:
    """The worst bulk or tail ESS, and the worst R-hat, with what each should be."""
    size, width = draws[0].shape
    min_ess = max(min_ess, _LEAST_ESS_A_CHAIN * size)
    checked = size if size <= _WIDE or width <= 2 * _RECHECKED_AT_ONCE else CHECKED_CHAINS
    chains = np.stack([draw[:checked] for draw in draws], axis=1)
    ess, r_hat = _diagnose(chains)
    limit = most_r_hat(size, width, min_ess)

    def worst(columns: Any) -> Verdict:
        return Verdict(float(ess[columns].min()), float(r_hat[columns].max()), min_ess, limit)

    ess *= size / checked
    if checked == size or ess.min() < _HOPELESS * min_ess:
        return worst(slice(None))
    # A margin covers the error of scaling up.
    ess *= 0.97
    # Among a few chains one slow particle counts many times over, so all chains judge the suspects.
    suspects = np.argsort([-worst([column]).shortfall for column in range(width)])[:_MOST_RECHECKED]
    for stop in range(_RECHECKED_AT_ONCE, len(suspects) + _RECHECKED_AT_ONCE, _RECHECKED_AT_ONCE):
        columns = suspects[stop - _RECHECKED_AT_ONCE : stop]
        ess[columns], r_hat[columns] = _diagnose(np.stack([draw[:, columns] for draw in draws], axis=1))
        if worst(suspects[:stop]).shortfall > 1:
            return worst(suspects[:stop])
        if worst(slice(None)).shortfall <= 1:
            break
    return worst(slice(None))


def _diagnose(chains: Float[np.ndarray, "chain draw P"]) -> tuple[np.ndarray, np.ndarray]:
    bulk, tail, r_hat = diagnose(chains)
    ess = np.nan_to_num(np.fmin(bulk, tail), nan=1.0)
    r_hat = np.nan_to_num(r_hat, nan=10.0, posinf=10.0)
    # An observed quantity may be a constant, which says nothing about the chains.
    unknown = np.flatnonzero(np.isnan(bulk))
    constant = unknown[(chains[:, :, unknown] == chains[:1, :1, unknown]).all(axis=(0, 1))]
    if len(constant) < len(ess):
        ess[constant] = np.inf
        r_hat[constant] = 1
    return ess, r_hat


def first_verdict(min_ess: float, size: int, acceptance: float | None) -> int:
    """In kept draws. An earlier one is bound to fail. `acceptance` is that of independence proposals."""
    repeats = 1 if acceptance is None else 1.12 * (2 - acceptance) / acceptance
    return max(FEWEST, math.ceil(1.05 * repeats * min_ess / size))


def growth(verdict: Verdict, rows: int, width: int) -> float:
    """By what factor to lengthen chains of so many `rows` of `width` quantities, before the next verdict."""
    if rows * width > _COSTLY_VALUES:
        factor = float(np.clip(1.1 * verdict.shortfall, 1.1, 4))
    else:
        # Aiming short by the error of the ESS keeps the last stretch from overshooting.
        factor = float(np.clip(verdict.shortfall * max(0.7, 1.12 - 6 / math.sqrt(verdict.ess)), 1.05, 4))
    # The worst of very many ESS is mostly noise, which longer chains lose, so it grows faster than they do.
    return max(factor**0.65, min(factor, 1.1)) if width >= _MANY_QUANTITIES else factor
