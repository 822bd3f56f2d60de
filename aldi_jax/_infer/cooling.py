"""The way down from a prior over many unknowns: the likelihood is raised to a power that grows to one.

Precise data make a narrow, curved valley. Particles that fell straight into it would land far apart, and
crawl along it. These gather while it is still wide.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Oracle, Points
from .._fit.low_rank import LowRank
from .._fit.mixture import squares
from .._targets.model import Model
from . import descent, leaps
from .descent import Descent

# The first power makes the typical start this much less likely than the best, in its log.
_FIRST_SPREAD = 10.0
# The factor from one power to the next, and the factor where the longest steps were smooth.
_GROWTH, _GAUSSIAN_GROWTH = 3.0, 20.0
_STEPS = 16


class Cooling(NamedTuple):
    descent: Descent
    power: float  # of the likelihood in the next round
    waiting: Points  # known already, and too good to be heated

    @property
    def points(self) -> Points:
        return self.descent.points


def begin(model: Model, first: Descent, waiting: Points) -> Cooling | Descent:
    misfits = first.points.potential - _prior(model, first.fit, first.points.positions).potential
    power = _FIRST_SPREAD / max(np.median(misfits) - misfits.min(), _FIRST_SPREAD)
    return _ended(Cooling(first, float(power), waiting))


def advance(rng: np.random.Generator, oracle: Oracle, cooling: Cooling) -> Cooling | Descent:
    """One power: a new fit, and a glide under it."""
    (old, power, waiting), model = cooling, oracle.model

    def evaluate(positions: Float[np.ndarray, "M D"], near: object = None) -> Points:
        return _raised(model, old.fit, oracle(positions), power)

    points = _raised(model, old.fit, old.points, power)
    fit, unexplained = descent.probe(rng, evaluate, model, points, old.angles, old.fit, old.probes)
    points, angles = leaps.glide(rng, evaluate, fit, points, 2 * old.angles, _STEPS)
    probes = old.probes * (2 if unexplained > descent.TOLERATED else 1)
    new = old._replace(
        points=_raised(model, fit, points, 1 / power),
        fit=fit,
        angles=angles,
        probes=min(probes, descent.most_rows(model.dimension)),
    )
    gaussian = np.quantile(angles, 0.25) == leaps.WIDEST_GLIDE
    return _ended(Cooling(new, power * (_GAUSSIAN_GROWTH if gaussian else _GROWTH), waiting))


def _ended(cooling: Cooling) -> Cooling | Descent:
    if cooling.power < 1:
        return cooling
    rows = np.flatnonzero(cooling.waiting.potential < cooling.points.potential.max())
    return cooling.descent._replace(points=cooling.points.replaced(rows, cooling.waiting.take(rows)))


def _raised(model: Model, fit: LowRank, points: Points, power: float) -> Points:
    _, potential, gradient = _prior(model, fit, points.positions)
    return Points(
        points.positions,
        potential + power * (points.potential - potential),
        gradient + power * (points.response - gradient),
    )


def _prior(model: Model, fit: LowRank, positions: Float[np.ndarray, "M D"]) -> Points:
    """Φ and ∇Φ of the prior alone, which is the base of `fit`."""
    assert model.prior is not None
    white, inverse = fit.base_steps(positions - np.asarray(model.prior.mean, float)), fit.inverse_root
    return Points(positions, squares(white) / 2, white @ inverse.T if inverse.ndim == 2 else white * inverse)
