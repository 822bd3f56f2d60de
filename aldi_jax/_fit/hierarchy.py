"""The map that undoes a centred hierarchy.

A few coordinates, the hubs, set the scale of the others, as a group's log sd does for its members. In a
suitable basis each of the others is then close to a Gaussian, given the hubs h, whose precision is the data's
plus the hierarchy's. With t(h) the log odds of the second against the first,

    precision ∝ 1 + exp(t),    mean = neck(h) + pull / (1 + exp(t)).

This is the non-centred form where the data are weak, the centred form where they are strong, and exact
between them for a Gaussian hierarchy. Beyond the particles t and neck are linear, as they are in a funnel.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import dot, namespace
from .mixture import log_volume

# A hub need not be the logarithm of a scale, so t may curl in it at these many standard deviations.
KNOTS = (-1.5, 0.0, 1.5)


class Basis(NamedTuple):
    """Linear coordinates that begin with the hubs."""

    centre: Float[Any, "1 D"]
    matrix: Float[Any, "D D"]
    inverse: Float[Any, "D D"]
    log_volume: Float[Any, ""]

    @classmethod
    def of(cls, centre: Float[np.ndarray, " D"], matrix: Float[np.ndarray, "D D"]) -> "Basis":
        units = np.abs(matrix).max(axis=1, keepdims=True)
        inverse = np.linalg.inv(matrix / units) / units.T
        return cls(centre[None], matrix, inverse, log_volume(inverse[None])[0])

    def flatten(self, positions: Float[Any, "N D"], gradient: Float[Any, "N D"]) -> tuple[Any, Any, Any]:
        return dot(positions - self.centre, self.matrix), dot(gradient, self.inverse.T), self.log_volume

    def restore(self, values: Float[Any, "N D"]) -> Float[Any, "N D"]:
        return self.centre + dot(values, self.inverse)


class Hierarchy(NamedTuple):
    """The first H coordinates are the hubs, whose own columns are zero. With none it is the identity."""

    odds: Float[Any, "1 D"]  # t where the hubs are zero
    slopes: Float[Any, "H D"]
    curls: Float[Any, "K 1 H"]
    necks: Float[Any, "1 D"]
    trends: Float[Any, "H D"]  # of the necks
    pulls: Float[Any, "1 D"]

    @classmethod
    def of(cls, odds: np.ndarray, slopes: np.ndarray, necks: np.ndarray, pulls: np.ndarray) -> "Hierarchy":
        """From the columns of the coordinates that follow the hubs."""
        count = len(slopes)
        odds, slopes, necks, pulls = (
            np.pad(np.atleast_2d(part), ((0, 0), (count, 0))) for part in (odds, slopes, necks, pulls)
        )
        return cls(odds, slopes, np.zeros((len(KNOTS), 1, count)), necks, np.zeros_like(slopes), pulls)

    @classmethod
    def flat(cls, dimension: int) -> "Hierarchy":
        zeros = np.zeros(dimension)
        return cls.of(zeros, np.zeros((0, dimension)), zeros, zeros)

    @property
    def hubs(self) -> int:
        return len(self.slopes)

    def resized(self, count: int) -> "Hierarchy":
        """With idle hubs added, or with those dropped again."""
        spare = (0, max(count - self.hubs, 0))
        slopes, trends = (np.pad(rows, (spare, (0, 0)))[:count] for rows in (self.slopes, self.trends))
        curls = np.pad(self.curls, ((0, 0), (0, 0), spare))[..., :count]
        return self._replace(slopes=slopes, curls=curls, trends=trends)

    def flatten(self, values: Float[Any, "N D"], gradient: Float[Any, "N D"]) -> tuple[Any, Any, Any]:
        """The standardised values, the gradient of their potential, and log |det d values / d them|."""
        if not self.hubs:
            return values, gradient, 0.0
        xp = namespace(self, values, gradient)
        mean, log_scale, informed, rates = self.given(values[:, : self.hubs])
        deviations, scale = values - mean, xp.exp(log_scale)
        through_odds = (1 - informed) * ((1 - gradient * deviations) / 2 - gradient * self.pulls * informed)
        on_hubs = dot(gradient, self.trends.T) + rates * dot(through_odds, self.slopes.T)
        gradient = gradient * scale
        gradient = xp.concatenate([gradient[:, : self.hubs] + on_hubs, gradient[:, self.hubs :]], axis=1)
        return deviations / scale, gradient, log_scale.sum(axis=1)

    def restore(self, standardised: Float[Any, "N D"]) -> tuple[Any, Any]:
        """The values, and the same determinant."""
        if not self.hubs:
            return standardised, 0.0
        mean, log_scale, _, _ = self.given(standardised[:, : self.hubs])
        return mean + standardised * namespace(log_scale).exp(log_scale), log_scale.sum(axis=1)

    def given(self, hubs: Float[Any, "N H"]) -> tuple[Any, Any, Any, Any]:
        """The mean, the log scale, the data's share of the precision, and the slope of each curled hub."""
        xp = namespace(self, hubs)
        knots = np.reshape(KNOTS, (-1, 1, 1)).astype(hubs.dtype)
        offsets = hubs[None] - knots
        radii = xp.sqrt(1 + offsets**2)
        curled = hubs + (self.curls * (radii - np.sqrt(1 + knots**2))).sum(axis=0)
        rates = 1 + (self.curls * offsets / radii).sum(axis=0)
        log_precision = _softplus(self.odds + dot(curled, self.slopes))
        informed = xp.exp(-log_precision)
        mean = self.necks + dot(hubs, self.trends) + self.pulls * informed
        return mean, (_softplus(self.odds) - log_precision) / 2, informed, rates


def _softplus(x: Any) -> Any:
    xp = namespace(x)
    # NumPy's own `logaddexp` is several times slower.
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))) if xp is np else xp.logaddexp(x, 0.0)
