"""The membrane benchmark of Aristoff and Bangerth (arXiv:2102.07263)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._algebra.arrays import dot
from .._targets.inputs import as_floats, as_positive, require_finite
from .._targets.priors import Gaussian
from .._targets.targets import InverseProblem
from ._dissection import CELLS, ELEMENTS, solve
from ._synthetic import Synthetic, as_field

_FORCING = 10.0
_SENSORS = 13  # along a side


class Membrane(Synthetic):
    """Finds the stiffness a in -div(a ∇p) = 10 on the unit square, with p = 0 on its edge, from deflections.

    The unknowns are u = log a on 8 x 8 cells: `u[i + 8 * j]` is in column i along x and row j along y. The
    deflection p is measured on a 13 x 13 lattice, in the order of `sensors`. Without `measurements`,
    `problem` makes synthetic ones from `truth`.

    >>> membrane = aj.problems.Membrane()
    >>> problem = membrane.problem(jax.random.key(0))
    >>> membrane.forward(membrane.truth).shape
    (169,)
    """

    measurements: Float[Any, " 169"] | None
    noise_variance: Any

    def __init__(self, measurements: ArrayLike | None = None, *, noise_variance: float = 0.05**2):
        self.measurements = None if measurements is None else as_floats(measurements, "measurements")
        self.noise_variance = as_floats(as_positive(noise_variance, "noise_variance"), "noise_variance")
        if self.measurements is not None:
            if self.measurements.shape != (_SENSORS**2,):
                raise ValueError(
                    f"`measurements` has shape {self.measurements.shape}. Expected ({_SENSORS**2},), "
                    "in the order of `sensors`."
                )
            require_finite(self.measurements, "measurements")

    @property
    def grid(self) -> Float[np.ndarray, " 33"]:
        """The nodes along either axis."""
        return np.linspace(0, 1, ELEMENTS + 1)

    @property
    def sensors(self) -> Float[np.ndarray, "169 2"]:
        return (np.indices((_SENSORS, _SENSORS)).reshape(2, -1).T + 1) / (_SENSORS + 1)

    @property
    def truth(self) -> Float[np.ndarray, " 64"]:
        """A membrane of stiffness 1, with one patch ten times softer and one ten times stiffer."""
        field = np.zeros((CELLS, CELLS))
        field[1:3, 1:3], field[5:7, 5:7] = -np.log(10), np.log(10)
        return field.ravel()

    @property
    def prior(self) -> Gaussian:
        """The benchmark's density exp(-(log a)² / 8) is one in a, so in u its mean is 4."""
        return Gaussian(np.full(CELLS**2, 4.0), std=2.0)

    def deflection(self, u: Float[ArrayLike, " 64"]) -> Float[Array, "33 33"]:
        """p at the nodes, indexed [x, y], by bilinear elements."""
        return _FORCING * solve(jnp.exp(as_field(u, (CELLS**2,), "u")).reshape(CELLS, CELLS).T)

    def forward(self, u: Float[ArrayLike, " 64"]) -> Float[Array, " 169"]:
        """`deflection` at the sensors."""
        deflection = self.deflection(u)
        distances = np.abs(self.sensors[:_SENSORS, 1:] - self.grid[None]) * ELEMENTS
        hats = jnp.asarray(np.maximum(1 - distances, 0), deflection.dtype)
        return dot(dot(hats, deflection), hats.T).ravel()

    def problem(self, key: PRNGKeyArray | None = None) -> InverseProblem:
        """The posterior given `measurements`, or else the truth's outputs with noise if there is a key."""
        if self.measurements is None:
            return super().problem(key)
        if key is not None:
            raise ValueError(
                "`key` draws synthetic noise, but this membrane has `measurements`. Leave it out."
            )
        return InverseProblem(
            self.forward, self.measurements, noise_covariance=self.noise_variance, prior=self.prior
        )
