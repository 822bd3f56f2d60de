"""The paper's one-dimensional Darcy problem."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._algebra.arrays import dot, namespace
from .._targets.inputs import as_count, as_floats, as_positive, require_finite
from .._targets.priors import Gaussian
from ._synthetic import Synthetic, as_field

# The weight that holds the field's mean near zero.
_MEAN_PENALTY = 100.0


class Darcy1D(Synthetic):
    """Finds the log-permeability u in -(exp(u) p')' = f, periodic on [0, 2π), from pressures at `sensors`.

    The defaults are the paper's: 50 cells, ten evenly spaced sensors, and noise of variance 1e-4.
    `u[i]` sits at `grid[i]`, midway between nodes i and i + 1. Sensors between nodes interpolate, and
    may be differentiated.

    >>> darcy = aj.problems.Darcy1D()
    >>> problem = darcy.problem(jax.random.key(0))
    >>> darcy.forward(darcy.truth).shape
    (10,)
    """

    grid_size: int = eqx.field(static=True)
    sensors: Float[Any, " K"]
    noise_variance: Any
    _weights: Float[Any, "D 2*K+2"]

    def __init__(
        self, grid_size: int = 50, *, sensors: ArrayLike | None = None, noise_variance: float = 1e-4
    ):
        self.grid_size = as_count(grid_size, "grid_size", 3)
        self.sensors = as_floats(2 * np.pi * np.arange(10) / 10 if sensors is None else sensors, "sensors")
        self.noise_variance = as_floats(as_positive(noise_variance, "noise_variance"), "noise_variance")
        if self.sensors.ndim != 1:
            raise ValueError(
                f"`sensors` has shape {self.sensors.shape}. Expected (K,), one place for each sensor."
            )
        require_finite(self.sensors, "sensors")
        self._weights = _sensor_weights(self.grid_size, self.sensors)

    @property
    def grid(self) -> Float[np.ndarray, " D"]:
        return (np.arange(self.grid_size) + 0.5) * 2 * np.pi / self.grid_size

    @property
    def truth(self) -> Float[np.ndarray, " D"]:
        return np.sin(self.grid) / 2

    @property
    def prior(self) -> Gaussian:
        """Mean zero and precision 4h (100/D 11ᵀ - Δ)², a dense D x D matrix."""
        spacing, identity = 2 * np.pi / self.grid_size, np.eye(self.grid_size)
        laplacian = (np.roll(identity, 1, axis=0) - 2 * identity + np.roll(identity, -1, axis=0)) / spacing**2
        root = _MEAN_PENALTY / self.grid_size - laplacian
        return Gaussian(np.zeros(self.grid_size), precision=4 * spacing * root @ root)

    def pressure(self, u: Float[ArrayLike, " D"]) -> Float[Array, " D"]:
        """The finite-difference pressure at the nodes, with mean zero, in O(D).

        The flux is a constant less the integral of f, and periodicity fixes the constant.
        """
        resistance = jnp.exp(-as_field(u, (self.grid_size,), "u"))
        inflow = jnp.asarray(_inflow(self.grid_size), resistance.dtype)
        flux = jnp.sum(inflow * resistance) / jnp.sum(resistance) - inflow
        rises = 2 * jnp.pi / self.grid_size * flux * resistance
        pressure = jnp.cumsum(rises) - rises
        return pressure - pressure.mean()

    def forward(self, u: Float[ArrayLike, " D"]) -> Float[Array, " K"]:
        """`pressure` at the sensors. Its sums are linear in exp(-u), so one O(DK) product gives them."""
        resistance = jnp.exp(-as_field(u, (self.grid_size,), "u"))
        sums = dot(resistance, jnp.asarray(self._weights, resistance.dtype))
        plain, weighted = jnp.split(sums, 2)
        return weighted[-1] / plain[-1] * plain[:-1] - weighted[:-1]


def _inflow(size: int) -> Float[np.ndarray, " D"]:
    """The integral of the forcing up to each cell."""
    spacing = 2 * np.pi / size
    forcing = np.exp(-((2 * spacing * np.arange(size) - 2 * np.pi) ** 2) / 40)
    return spacing * np.cumsum(forcing - forcing.mean())


def _sensor_weights(size: int, sensors: Float[Any, " K"]) -> Float[Any, "D 2*K+2"]:
    xp, spacing = namespace(sensors), 2 * np.pi / size
    cells, inflow = (
        xp.asarray(column[:, None], sensors.dtype) for column in (np.arange(size), _inflow(size))
    )
    # The share of each cell that lies before the sensor, less its mean over the nodes.
    places = sensors[None] % (2 * np.pi) / spacing
    before = xp.where(places < cells, 0, xp.where(places < cells + 1, places - cells, 1))
    plain = xp.hstack([spacing * (before - (size - 1 - cells) / size), xp.ones_like(cells)])
    return xp.hstack([plain, plain * inflow])
