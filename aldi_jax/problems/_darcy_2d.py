"""The two-dimensional Darcy problem of Garbuno-Inigo, Hoffmann, Li and Stuart (arXiv:1903.08866)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._algebra.arrays import dot, namespace
from .._targets.inputs import as_count, as_floats, as_positive, require_finite
from .._targets.priors import Gaussian
from ._synthetic import Synthetic, as_field

_INVERSE_LENGTH = 3.0
_FORCING = 100.0
_MOST_ITERATIONS = 500


class Darcy2D(Synthetic):
    """Finds the field a in -div(a ∇p) = 100 on the unit square, with p = 0 on its edge, from pressures.

    The unknowns u are the standard normal coefficients of the first `num_modes` Karhunen-Loève modes of the
    log-permeability log a, whose covariance is (9 - Δ)⁻² on fields of mean zero. `grid_size` is the number
    of cells along a side. `sensors` has shape (K, 2), and defaults to a 7 x 7 lattice.

    >>> darcy = aj.problems.Darcy2D(num_modes=64, grid_size=64)
    >>> darcy.pressure(darcy.truth).shape
    (65, 65)
    """

    num_modes: int = eqx.field(static=True)
    grid_size: int = eqx.field(static=True)
    sensors: Float[Any, "K 2"]
    noise_variance: Any

    def __init__(
        self,
        grid_size: int = 64,
        *,
        num_modes: int = 64,
        sensors: ArrayLike | None = None,
        noise_variance: float = 1e-2,
    ):
        self.grid_size = as_count(grid_size, "grid_size", 2)
        self.num_modes = as_count(num_modes, "num_modes", 1)
        lattice = (np.indices((7, 7)).reshape(2, -1).T + 1) / 8
        self.sensors = as_floats(lattice if sensors is None else sensors, "sensors")
        self.noise_variance = as_floats(as_positive(noise_variance, "noise_variance"), "noise_variance")
        if self.sensors.ndim != 2 or self.sensors.shape[1] != 2:
            raise ValueError(
                f"`sensors` has shape {self.sensors.shape}. Expected (K, 2), one row for each sensor."
            )
        require_finite(self.sensors, "sensors")
        if namespace(self.sensors) is np and (np.abs(self.sensors - 0.5) > 0.5).any():
            raise ValueError("`sensors` must lie in the unit square.")

    @property
    def grid(self) -> Float[np.ndarray, " nodes"]:
        """The nodes along either axis. Fields are indexed [x, y]."""
        return np.linspace(0, 1, self.grid_size + 1)

    @property
    def truth(self) -> Float[np.ndarray, " D"]:
        """A fixed, irregular set of coefficients with the prior's variance."""
        return np.sqrt(2) * np.sin(np.arange(1, self.num_modes + 1) ** 2)

    @property
    def prior(self) -> Gaussian:
        return Gaussian(np.zeros(self.num_modes), std=1.0)

    def log_permeability(self, u: Float[ArrayLike, " D"]) -> Float[Array, "nodes nodes"]:
        u = as_field(u, (self.num_modes,), "u")
        reach = 2 * math.isqrt(self.num_modes) + 2
        waves = np.indices((reach, reach)).reshape(2, -1)
        waves = waves[:, np.argsort((waves**2).sum(axis=0), kind="stable")[1 : self.num_modes + 1]]
        orders = np.arange(waves.max() + 1)
        std = 1 / (np.pi**2 * (waves**2).sum(axis=0) + _INVERSE_LENGTH**2)
        cosines = np.where(orders, np.sqrt(2), 1) * np.cos(np.pi * np.outer(self.grid, orders))
        table = jnp.zeros((len(orders),) * 2, u.dtype).at[tuple(waves)].set(u * jnp.asarray(std, u.dtype))
        return _both_axes(jnp.asarray(cosines, u.dtype), table)

    def solve(
        self, log_permeability: Float[ArrayLike, "nodes nodes"], forcing: Float[ArrayLike, "nodes nodes"]
    ) -> Float[Array, "nodes nodes"]:
        """The pressure for any nodal fields, by second-order finite differences; NaN if the solve fails."""
        shape = (self.grid_size + 1,) * 2
        field = as_field(log_permeability, shape, "log_permeability")
        return _solve(field, as_field(forcing, shape, "forcing").astype(field.dtype))

    def pressure(self, u: Float[ArrayLike, " D"]) -> Float[Array, "nodes nodes"]:
        field = self.log_permeability(u)
        return self.solve(field, jnp.full_like(field, _FORCING))

    def forward(self, u: Float[ArrayLike, " D"]) -> Float[Array, " K"]:
        """`pressure` at the sensors, interpolated between the nodes."""
        pressure = self.pressure(u)
        places = jnp.asarray(self.sensors.T * self.grid_size, pressure.dtype)
        with jax.numpy_dtype_promotion("standard"):
            return jax.scipy.ndimage.map_coordinates(pressure, list(places), order=1)


def _both_axes(matrix: Array, field: Array) -> Array:
    return dot(dot(matrix, field), matrix.T)


def _solve(
    field: Float[Array, "nodes nodes"], forcing: Float[Array, "nodes nodes"]
) -> Float[Array, "nodes nodes"]:
    """JAX's conjugate gradients, which differentiates by a second solve.

    With a geometric mean of a on each edge, q = √a p turns the equations into (-Δ + V) q = f/√a. The sine
    transform inverts -Δ, and as the preconditioner it leaves a number of iterations that no grid changes.
    """
    cells, root = len(field) - 1, jnp.exp(field / 2)
    orders = np.arange(1, cells)
    sines = jnp.asarray(np.sqrt(2 / cells) * np.sin(np.pi * np.outer(orders, orders) / cells), field.dtype)
    line = 4 * np.sin(np.pi * orders / (2 * cells)) ** 2
    eigenvalues = jnp.asarray(line[:, None] + line[None], field.dtype)
    inner = root[1:-1, 1:-1]
    potential = (root[2:, 1:-1] + root[:-2, 1:-1] + root[1:-1, 2:] + root[1:-1, :-2]) / inner - 4

    # In the sine basis, scaled by (-Δ)^(1/2), the operator is the identity plus a compact part.
    def to_modes(values: Array) -> Array:
        return _both_axes(sines, values) / jnp.sqrt(eigenvalues)

    def to_nodes(modes: Array) -> Array:
        return _both_axes(sines, modes / jnp.sqrt(eigenvalues))

    def operator(modes: Array) -> Array:
        return modes + to_modes(potential * to_nodes(modes))

    right = to_modes(forcing[1:-1, 1:-1] / inner / cells**2)
    tolerance = float(jnp.finfo(field.dtype).eps) ** 0.75
    modes, _ = jax.scipy.sparse.linalg.cg(operator, right, tol=tolerance, maxiter=_MOST_ITERATIONS)
    converged = jnp.linalg.norm(operator(modes) - right) <= tolerance**0.5 * jnp.linalg.norm(right)
    return jnp.pad(jnp.where(converged, to_nodes(modes) / inner, jnp.nan), 1)
