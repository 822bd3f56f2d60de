"""What a check is given, and what it may find."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.points import Points
from ..._fit.approximation import Approximation
from ..._fit.mixture import Mixture


class Sample(NamedTuple):
    """Some of the draws, unweighted, as hidden positions."""

    points: Points
    chains: Int[np.ndarray, " M"]  # that each is from. Independent draws have one each.
    fit: Approximation
    converged: bool  # if not, the checks look for the reason
    left_out: Mixture | None  # modes that were found, and that the fit had no room for
    is_field: bool = False  # then a check may spend neither a run for each unknown nor many narrow rounds

    def distinct(self) -> "Sample":
        rows = self.points.distinct_rows()
        return self._replace(points=self.points.take(rows), chains=self.chains[rows])


class Slice(NamedTuple):
    """The other unknowns, at one value of a scale parameter."""

    depth: float  # that value, with the sign that makes it grow outwards
    log_density: float  # of the marginal, up to a constant
    narrowing: float  # since the first slice, in the log of a width
    draws: Float[np.ndarray, "M D"]


class Neck(NamedTuple):
    mass: float  # that the draws miss
    coordinate: int  # the scale parameter
    side: int  # on which it is narrow
    spread: Float[np.ndarray, " D"]  # of the posterior's draws
    draws: Float[np.ndarray, "slice M D"]  # along it

    @property
    def gaussians(self) -> Mixture:
        """One for each slice, which reaches halfway to the next."""
        count, size, dimension = self.draws.shape
        means = self.draws.mean(axis=1)
        reach = np.zeros((count, 1, dimension))
        # Other scale parameters were held, and would have no width.
        held = np.ptp(self.draws, axis=1).max(axis=0) == 0
        reach[:, 0, self.coordinate] = np.gradient(means[:, self.coordinate]) / 2
        others = np.diag(self.spread * (held & (np.arange(dimension) != self.coordinate)))
        rows = [(self.draws - means[:, None]) / size**0.5, reach, np.tile(others, (count, 1, 1))]
        return Mixture.of(means, np.linalg.qr(np.concatenate(rows, axis=1), mode="r"), np.ones(count))


class Finding(NamedTuple):
    """`route` knows the remedy for each kind. Where there is none, the message makes `ok` false."""

    kind: str
    message: str
    neck: Neck | None = None
