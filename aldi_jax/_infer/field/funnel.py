"""The funnel that an unknown noise makes: the lower the noise, the more finely the data fix the field.

A move along it keeps the field's white position under a linear model, as the non-centred half of Yu and
Meng's interweaving (2011) does. The trajectories are the centred half.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .emulator import Emulator


class Funnel(NamedTuple):
    """Along each of `directions`, the linear model is `slopes` times the coordinate, and observes `data`."""

    axis: Float[np.ndarray, " S"]  # along which the noise changes, at right angles to the directions
    depths: Float[np.ndarray, " T"]  # along the axis
    log_variances: Float[np.ndarray, " T"]  # of the noise there
    directions: Float[np.ndarray, "J S"]
    slopes: Float[np.ndarray, " J"]
    data: Float[np.ndarray, " J"]
    error_variances: Float[np.ndarray, " J"]  # of the emulator

    @classmethod
    def of(cls, emulator: Emulator, coordinates: Float[np.ndarray, "N S"], power: float) -> "Funnel | None":
        """Linearised at a particle of low noise, since a wider place can bear more error."""
        noise = emulator.noise
        if noise is None:
            return None
        place = coordinates[np.argsort(emulator.noise_levels(coordinates))[len(coordinates) // 10]]
        axis = noise.ridge.jacobian(place) @ (noise.components @ noise.shares)
        if not np.linalg.norm(axis) > 1e-6:
            return None
        axis /= np.linalg.norm(axis)
        depths = np.linspace(-8, 8, 65)
        levels = emulator.noise_levels(place + np.outer(depths - place @ axis, axis))
        log_variances = noise.ridge.linearise(place[None])[0][0] @ noise.components
        usual = log_variances - log_variances @ noise.shares + noise.usual_level
        whiten = noise.error_components * np.exp(-usual / 2)
        jacobian = emulator.ridge.jacobian(place) @ whiten
        jacobian -= np.outer(axis, axis @ jacobian)
        left, slopes, right = np.linalg.svd(jacobian, full_matrices=False)
        informed = slopes > 1e-6 * slopes[0]
        directions = left.T[informed]
        residuals = emulator.ridge.linearise(place[None])[0][0] @ whiten
        data = slopes[informed] * (directions @ place) - right[informed] @ residuals
        errors = (right[informed] @ emulator.error_axes.T) ** 2 @ emulator.error_variances
        levels = levels - noise.usual_level - np.log(power)
        return cls(axis, depths, levels, directions, slopes[informed], data, errors / power)

    def shifted(
        self, coordinates: Float[np.ndarray, "M S"], steps: Float[np.ndarray, " M"]
    ) -> tuple[Float[np.ndarray, "M S"], Float[np.ndarray, " M"]]:
        """So far along the axis, with the log determinant. The opposite steps lead back."""
        depths = coordinates @ self.axis
        mean, width = self._conditional(depths)
        new_mean, new_width = self._conditional(depths + steps)
        along = coordinates @ self.directions.T
        change = new_mean + new_width / width * (along - mean) - along
        moved = coordinates + np.outer(steps, self.axis) + change @ self.directions
        return moved, np.log(new_width / width).sum(axis=1)

    def _conditional(
        self, depths: Float[np.ndarray, " M"]
    ) -> tuple[Float[np.ndarray, "M J"], Float[np.ndarray, "M J"]]:
        variances = np.exp(np.interp(depths, self.depths, self.log_variances))[:, None] + self.error_variances
        total = variances + self.slopes**2
        return self.slopes * self.data / total, np.sqrt(variances / total)
