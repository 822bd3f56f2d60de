"""Which map to take at the end of a window: the last one trained further, a new hierarchy, or an atlas."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Oracle, Points
from .._fit import training
from .._fit.base import Fit
from .._fit.hierarchy import Hierarchy
from .._fit.learned import Learned
from . import hubs, survey

# A map looks this much better on the particles that it was learned from than on new ones.
FLATTERY = 1.3
# After a look for hubs in vain, the next waits for this many times the reach.
_NEW_EVIDENCE = 1.5
# Beyond this misfit an atlas is tried. It is renewed if it covers less than this share of the particles.
_POOR, _COVERED, _MOST_TABLES = 0.45, 0.995, 4


class Findings(NamedTuple):
    """What the windows so far have shown."""

    strengths: Float[np.ndarray, " D"]  # of the hubs, as `hubs.strengths` gives them
    refuted: float = 0.0  # no reach up to this is a hub's
    tables: int = 0  # measured for an atlas
    alarms: int = 0  # how often a neck was out of reach when the learning would have finished
    unreached: bool = False  # as of the last look


def choose(
    rng: np.random.Generator,
    oracle: Oracle,
    old: Fit,
    findings: Findings,
    pool: Points,
    influence: Float[np.ndarray, "D 2 D"],
) -> tuple[Learned, Findings]:
    """`pool` holds one mode's particles, and the result has one component."""
    last = old if isinstance(old, Learned) else training.untrained(*hubs.none(pool), pool)
    reach, strengths = hubs.reach(influence).max(), hubs.strengths(influence)
    strengths = np.where(strengths != 0, strengths, findings.strengths)
    # An atlas that was taken for the sake of a neck must not be lost for a slight gain in the bulk.
    looks = (last.is_hub.any() or reach > findings.refuted) and not (findings.alarms and last.atlas)
    found = hubs.find(oracle, pool, strengths) if looks else None
    fit = training.train(rng, last, pool)
    new = found and training.train(rng, training.untrained(found.basis, found.hierarchy, pool), pool)
    if new and training.misfit(new, pool) < training.misfit(fit, pool):
        fit, findings = new, findings._replace(strengths=strengths * new.is_hub)
    elif looks:
        findings = findings._replace(refuted=_NEW_EVIDENCE * reach)
    return fit, findings


def tabulated(
    rng: np.random.Generator, oracle: Oracle, fit: Learned, findings: Findings, pool: Points
) -> tuple[Learned, Findings]:
    """A map with a new atlas, where `fit` is poor without one or has outgrown its own, and that is better."""
    if not fit.is_hub.any() or findings.tables >= _MOST_TABLES + findings.alarms:
        return fit, findings
    misfit, values = training.misfit(fit, pool), fit.basis.flatten(pool.positions, pool.response)[0]
    adequate = fit.atlas.covers(values) >= _COVERED if fit.atlas else misfit < _POOR
    if adequate and not findings.unreached:
        return fit, findings
    found = survey.tabulate(oracle, pool, fit.is_hub)
    if found is not None:
        new = training.untrained(found[0], Hierarchy.flat(values.shape[1]), pool, found[1])
        new = training.train(rng, new, pool)
        # A sound hierarchy follows a neck to any depth, so it gives way only to a clear gain.
        allowance = FLATTERY if fit.atlas or findings.unreached else 1 / FLATTERY
        if training.misfit(new, pool) < allowance * misfit:
            return new, findings._replace(tables=findings.tables + 1)
    # A table in vain counts double.
    return fit, findings._replace(tables=findings.tables + 2)
