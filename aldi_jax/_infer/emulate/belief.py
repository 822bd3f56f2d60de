"""What an emulator believes of the log-likelihood, and the densities that follow from that."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# The optimistic density takes the emulator's errors to be so many times their predicted size.
_OPTIMISM = 2.0
# No error is allowed for beyond so many predicted sds, as in history matching (Craig and others, 1997).
_IMPLAUSIBLE = 3.0


class Belief(NamedTuple):
    mean: Float[np.ndarray, " M"]  # at the predicted outputs
    error: Float[np.ndarray, " M"]  # its predicted sd
    reach: Float[np.ndarray, " M"]  # the most that it may rise
    informed: Float[np.ndarray, " M"]  # the directions that the data may inform
    cautious: Float[np.ndarray, " M"]  # lower where the emulator is unsure. The answer follows this.

    @classmethod
    def of(
        cls,
        mean: Float[np.ndarray, " M"],
        error: Float[np.ndarray, " M"],
        misfit: Float[np.ndarray, " M"],
        penalty: Float[np.ndarray, " M"],
        cap: float,
        informed: int,
    ) -> "Belief":
        """`misfit` is half of χ². No rise above `cap` counts: among many data it would outweigh any doubt."""
        known = np.isfinite(mean + error + misfit)
        linear = np.minimum(_IMPLAUSIBLE * error, 2 * misfit)
        reach = np.minimum(linear - linear**2 / (4 * misfit + 1e-300), np.maximum(cap - mean, 0))
        cautious = mean - np.minimum(penalty, error)
        leaves = [mean, error, reach, np.full(len(mean), informed), cautious]
        return cls(*np.where(known, leaves, [[-np.inf], [0], [0], [0], [-np.inf]]))

    def take(self, rows: Any) -> "Belief":
        return Belief(*(leaf[rows] for leaf in self))

    def are_surprising(self, log_likelihood: Float[np.ndarray, " M"], best: float) -> Bool[np.ndarray, " M"]:
        """The runs that fit far better than it allows."""
        return 2 * (best - log_likelihood + 1) < best - self.mean - self.reach

    def hedged(self) -> Float[np.ndarray, " M"]:
        """For a proposal: higher where the emulator is unsure, but with no spike that would rule a fit."""
        return np.minimum(self.optimistic(), self.cautious + 1)

    def optimistic(self, power: Any = 1.0) -> Float[np.ndarray, "*batch M"]:
        """The log of the likelihood's mean over the errors, at this power, by Laplace's method."""
        spread = (_OPTIMISM * power * self.error) ** 2 + 1e-300
        rise = np.minimum(power * self.reach, spread)
        # Where the errors are far above the noise, a good fit could fill only a small part of the place.
        ratio = power * self.error / (1 + np.sqrt(self.informed))
        narrowness = self.informed / 2 * np.log(np.maximum(ratio, 1))
        return power * self.mean + np.maximum(rise - rise**2 / (2 * spread) - narrowness, 0)
