"""The emulated misfit. It depends on a few hundred directions, and leaves the rest to the prior.

The emulator's own error is added to the noise, as in the approximation error approach of Kaipio and
Somersalo (2007). So an output that it cannot yet predict constrains nothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._fit.mixture import squares
from ..._fit.ridge import Fitted, Ridge
from .training import Training

# In variances of the noise.
_MOST_CAUTION = 0.5


class Noise(NamedTuple):
    """Noise that is a function, and so is emulated too."""

    ridge: Ridge  # of the scores of the log variances
    components: Float[np.ndarray, "B K"]  # of those
    error_components: Float[np.ndarray, "C K"]
    shares: Float[np.ndarray, " K"]  # of each output in the noise's level, which is its mean log variance
    usual_level: float


class Emulator(NamedTuple):
    """Its methods take coordinates along `directions`, which are standard normal under the prior."""

    directions: Float[np.ndarray, "S L"]  # orthonormal, among the leading white coordinates
    ridge: Ridge  # of the scores of the errors
    error_axes: Float[np.ndarray, "J K"]  # of its own error, in standard deviations of the usual noise
    error_variances: Float[np.ndarray, " J"]
    noise: Noise | None

    @classmethod
    def of(
        cls, training: Training, errors: Fitted, noise: Fitted | None, present: Bool[np.ndarray, " K"] | None
    ) -> "Emulator":
        ridges = [fitted.ridge for fitted in (errors, noise) if fitted is not None]
        directions = _span(np.hstack([part for ridge in ridges for part in (ridge.slopes, ridge.axes)]))
        root = _shrunk_root(errors.errors)
        varying = None
        if noise is not None and training.log_variances is not None:
            scores, components = training.log_variances
            usual = np.median(scores[-len(noise.errors) :], axis=0) @ components
            counted = np.ones(len(usual)) if present is None else np.asarray(present, float)
            shares = counted / counted.sum()
            ridge = noise.ridge.within(directions)
            varying = Noise(ridge, components, training.errors.components, shares, float(usual @ shares))
            root = root @ varying.error_components * np.exp(-usual / 2)
        _, spreads, axes = np.linalg.svd(root, full_matrices=False)
        return cls(directions, errors.ridge.within(directions), axes, spreads**2, varying)

    @property
    def dimension(self) -> int:
        return len(self.directions)

    @property
    def operations(self) -> int:
        """About the arithmetic of one `misfit`, for one position."""
        ridges = [self.ridge] if self.noise is None else [self.ridge, self.noise.ridge]
        outputs = 0 if self.noise is None else self.noise.error_components.size
        sizes = (ridge.centres.size + ridge.weights.size for ridge in ridges)
        return 4 * (sum(sizes) + outputs + self.error_axes.size + 2 * self.dimension**2)

    def cautious(self) -> "Emulator":
        """With twice its error, where that is small beside the noise. No true weight is then very heavy."""
        added = np.minimum(3 * self.error_variances, _MOST_CAUTION)
        return self._replace(error_variances=self.error_variances + added)

    def coordinates(self, white: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M S"]:
        return white[:, : self.directions.shape[1]] @ self.directions.T

    def placed(
        self, white: Float[np.ndarray, "M D"], coordinates: Float[np.ndarray, "M S"]
    ) -> Float[np.ndarray, "M D"]:
        """`white` with these coordinates in the place of its own."""
        placed = white.copy()
        placed[:, : self.directions.shape[1]] += (coordinates - self.coordinates(white)) @ self.directions
        return placed

    def misfit(
        self, coordinates: Float[np.ndarray, "M S"]
    ) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, "M S"]]:
        """The negative log-likelihood up to a constant, and its gradient."""
        scores, pull_back = self.ridge.linearise(coordinates)
        noise = self.noise
        if noise is None:
            weighted = self._weighted(scores, self.error_variances)
            return np.sum(scores * weighted, axis=1) / 2, pull_back(weighted)

        noise_scores, pull_back_noise = noise.ridge.linearise(coordinates)
        log_variances = noise_scores @ noise.components
        scales = np.exp(-log_variances / 2)
        residuals = scores @ noise.error_components * scales
        # The lower the noise, the larger the emulator's error beside it.
        ratios = self.error_variances * np.exp(noise.usual_level - log_variances @ noise.shares)[:, None]
        weighted = self._weighted(residuals, ratios)
        misfit = np.sum(residuals * weighted + log_variances, axis=1) + np.log1p(ratios).sum(axis=1)
        along = residuals @ self.error_axes.T
        by_level = np.sum(ratios / (1 + ratios) * (along**2 / (1 + ratios) - 1), axis=1, keepdims=True)
        by_variances = (1 - residuals * weighted + by_level * noise.shares) / 2
        gradient = pull_back((weighted * scales) @ noise.error_components.T)
        return misfit / 2, gradient + pull_back_noise(by_variances @ noise.components.T)

    def information(self, coordinates: Float[np.ndarray, "M S"]) -> Float[np.ndarray, "S S"]:
        """Fisher's, on average over these places: the Gauss-Newton curvature of the misfit."""
        total = np.zeros((self.dimension, self.dimension))
        for place in coordinates:
            slopes = self.ridge.jacobian(place)
            ratios = self.error_variances
            if (noise := self.noise) is not None:
                log_variances = noise.ridge.linearise(place[None])[0][0] @ noise.components
                slopes = slopes @ (noise.error_components * np.exp(-log_variances / 2))
                ratios = ratios * np.exp(noise.usual_level - log_variances @ noise.shares)
                noise_slopes = noise.ridge.jacobian(place)
                total += noise_slopes @ noise_slopes.T / 2
            total += self._weighted(slopes, ratios) @ slopes.T
        return total / len(coordinates)

    def noise_levels(self, coordinates: Float[np.ndarray, "M S"]) -> Float[np.ndarray, " M"]:
        assert self.noise is not None
        return self.noise.ridge.linearise(coordinates)[0] @ (self.noise.components @ self.noise.shares)

    def _weighted(
        self, residuals: Float[np.ndarray, "M K"], ratios: Float[np.ndarray, "#M J"]
    ) -> Float[np.ndarray, "M K"]:
        """Times the precision of the noise and the emulator's error together."""
        return residuals - (residuals @ self.error_axes.T * ratios / (1 + ratios)) @ self.error_axes


def _span(columns: Float[np.ndarray, "L M"]) -> Float[np.ndarray, "S L"]:
    units = columns / np.sqrt(squares(columns.T)).clip(1e-300)
    axes, sizes, _ = np.linalg.svd(units, full_matrices=False)
    return axes.T[sizes > 1e-6 * sizes[0]]


def _shrunk_root(errors: Float[np.ndarray, "M C"]) -> Float[np.ndarray, "M+C C"]:
    """Of their second moment, shrunk to its diagonal, since a few errors leave out most directions."""
    count, width = errors.shape
    return np.vstack([errors, np.diag(np.sqrt(width * np.mean(errors**2, axis=0)))]) / (count + width) ** 0.5
