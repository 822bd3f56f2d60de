"""The place at which a hierarchy is probed, and how far the probes go."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit.approximation import Approximation
from ..._fit.curves import NODES, Curves
from ..._fit.field_prior import Measured
from ..._targets.model import Model

# Of a difference, in the fit's sds.
STEP = 0.3
# A curve follows a precision for this many factors of e on either side, and twice as far into a neck.
DEPTH = 8.0
# But for at least so many sds of the posterior, and for no more than so many of the posterior or of a prior.
_LEAST_REACH = 4.0
_MOST_REACH = 1000.0
_MOST_PRIOR_REACH = 5.0
# A member that has no prior of its own gets a stand-in, so many times as wide as its posterior.
STAND_IN = 10.0


class Site(NamedTuple):
    centre: Float[np.ndarray, " D"]
    spread: Float[np.ndarray, " D"]
    fit: Approximation

    @classmethod
    def among(cls, rng: np.random.Generator, particles: Points, fit: Approximation) -> "Site":
        low, centre, high = np.quantile(particles.positions, [0.16, 0.5, 0.84], axis=0)
        site = cls(centre, centre, fit)
        return site._replace(spread=np.maximum((high - low) / 2, site.steps(rng, 32).std(axis=0) / STEP))

    def steps(self, rng: np.random.Generator, count: int, held: Any = ()) -> Float[np.ndarray, "M D"]:
        """Short ones, in the shape of the fit, which leave the `held` coordinates alone."""
        white = STEP * rng.standard_normal((count + 1, len(self.centre)))
        white[0] = 0
        white[:, list(held)] = 0
        ends = self.fit.colour(white, np.zeros(count + 1, int))
        ends[:, list(held)] = 0
        return ends[1:] - ends[:1]

    def reach(self, model: Model, coordinate: int, rate: float) -> float:
        """Of a curve, on its wide side. `rate` is the slope of a log precision."""
        spread = self.spread[coordinate]
        reach = np.clip(DEPTH / abs(rate), _LEAST_REACH * spread, _MOST_REACH * spread)
        return float(min(reach, _farthest(model, coordinate)))

    def depth(self, model: Model, coordinate: int, rate: float) -> Float[np.ndarray, " 1"]:
        """The offset of a probe into the narrow side."""
        return np.sign([rate]) * self.reach(model, coordinate, rate)

    def nodes(self, model: Model, coordinate: int, rate: float) -> Float[np.ndarray, " J"]:
        """The offsets at which to measure a curve."""
        reach = self.reach(model, coordinate, rate)
        return np.sign(rate) * np.linspace(-reach, min(2 * reach, _farthest(model, coordinate)), NODES)

    def centred_prior(
        self,
        members: Int[np.ndarray, " L"],
        locations: Int[np.ndarray, " J"],
        means: Float[np.ndarray, "1+J L"],
        log_scales: Curves,
    ) -> Measured:
        """`means` has those at the centre and their trends, in units of the spread about the centre."""
        spread = self.spread[members]
        trends = means[1:] * spread / self.spread[locations, None]
        mean = self.centre[members] + means[0] * spread - self.centre[locations] @ trends
        return Measured(members, True, mean[None], locations, trends, log_scales)


def _farthest(model: Model, coordinate: int) -> float:
    if model.prior is None:
        return np.inf
    return _MOST_PRIOR_REACH * float(np.broadcast_to(model.prior.covariance.std, model.dimension)[coordinate])


def moved(
    positions: Float[np.ndarray, "B D"], coordinate: int, offsets: Float[np.ndarray, " J"]
) -> Float[np.ndarray, "J B D"]:
    copies = np.tile(positions, (len(offsets), 1, 1))
    copies[:, :, coordinate] += np.reshape(offsets, (-1, 1))
    return copies


def gradients(evaluate: Evaluator, positions: Float[np.ndarray, "*batch D"]) -> Float[np.ndarray, "*batch D"]:
    """NaN where the model fails."""
    points = evaluate(positions.reshape(-1, positions.shape[-1]))
    return np.where(np.isfinite(points.potential)[:, None], points.slopes, np.nan).reshape(positions.shape)
