"""ALDI with a local covariance for each particle."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._algebra.arrays import dot, select
from .._algebra.ensemble import centre, whiten
from .._algebra.noise import increments
from .._evaluation.points import Points
from .._targets.inputs import as_choice, as_positive
from .aldi import LONGEST_STEP
from .base import Context, Needs, Proposal, Sampler, as_step_size, posterior_forces
from .step_size import adapt

# A particle is stranded once the others have held less than this share of its weight for this long.
_ISOLATED_WEIGHT = 1e-3
_ISOLATED_TIME = 1.0


class _Memory(NamedTuple):
    ceiling: Float[Array, ""]
    isolated_for: Float[Array, " N"]


class LocalizedALDI(Sampler):
    """ALDI with local covariances (Reich and Weissmann), for posteriors with several modes:

        du_i = (-C_i ∇Φ(u_i) + div C_i) dt + √(2 C_i) dW

    C_i weighs particle j by exp(-d² / (2 bandwidth)), where d is its distance from i in the metric of the
    whole ensemble. An infinite bandwidth gives `ALDI`. It needs N > D. A particle with no neighbours cannot
    move, so after one unit of time alone it rejoins the nearest.

    >>> sampler = aj.LocalizedALDI(0.01, bandwidth=0.05, gradient_free=True)
    """

    step_size: Any
    bandwidth: Any
    gradient_free: bool = eqx.field(static=True)

    _chaotic: ClassVar[bool] = True

    def __init__(self, step_size: float | None = None, *, bandwidth: float, gradient_free: bool = False):
        self.step_size = as_step_size(step_size)
        self.bandwidth = as_positive(bandwidth, "bandwidth", allow_infinite=True)
        self.gradient_free = as_choice(gradient_free, "gradient_free", (False, True))

    def _needs(self) -> Needs:
        return Needs(gradient=not self.gradient_free, residuals=self.gradient_free)

    def _check(self, size: int, dimension: int) -> None:
        if size <= dimension:
            raise ValueError(
                f"`LocalizedALDI` inverts the ensemble's covariance, so it needs N > D, but `initial` has "
                f"{size} particles in {dimension} dimensions. Use more particles, or `ALDI`."
            )

    def _init(self, key: PRNGKeyArray, particles: Points) -> _Memory:
        return _Memory(jnp.zeros((), particles.potential.dtype), jnp.zeros_like(particles.potential))

    def _stalled(self, memory: _Memory) -> Bool[Array, ""]:
        return _mostly(memory.isolated_for >= _ISOLATED_TIME)

    def _propose(self, context: Context) -> Proposal:
        positions = context.particles.positions
        size, deviations = len(positions), centre(positions)
        white = whiten(deviations)
        distances = squared_distances(white)
        log_weights = jax.nn.log_softmax(-distances / (2 * self.bandwidth), axis=1)
        weights = jnp.exp(log_weights)
        forces = posterior_forces(context, deviations)
        pull = sum(_local_products(force.values, force.responses, weights) for force in forces)

        step_size, ceiling = self.step_size, context.memory.ceiling
        if step_size is None:
            # Keep each move within the local spread. Near equilibrium that also bounds the local curvature.
            speed = jnp.sqrt(jnp.max(jnp.sum(weights * pull**2, axis=1)) + 1e-12)
            step_size, ceiling = adapt(LONGEST_STEP, 0.5 / speed, ceiling, context.adapting)

        noise = increments(context.key, size, size, "rademacher", positions.dtype)
        coefficients = step_size * (divergence(white, weights, self.bandwidth) - weights * pull)
        coefficients += jnp.sqrt(2 * step_size) * jnp.exp(log_weights / 2) * noise
        moved = positions + combine(coefficients, weights, deviations)

        isolated = jnp.diag(weights) > 1 - _ISOLATED_WEIGHT
        isolated_for = jnp.where(isolated, context.memory.isolated_for + step_size, 0)
        rescued = (isolated_for >= _ISOLATED_TIME) & ~_mostly(isolated)
        nearest = jnp.argmin(jnp.where(isolated[None], jnp.inf, distances), axis=1)
        # Halfway along its neighbour's move, so that the two do not coincide.
        moved = select(rescued, (positions[nearest] + moved[nearest]) / 2, moved)
        return Proposal(moved, step_size, _Memory(ceiling, isolated_for))


def _mostly(flags: Bool[Array, " N"]) -> Bool[Array, ""]:
    return 2 * flags.sum() > len(flags)


def squared_distances(white: Float[Array, "N D"]) -> Float[Array, "N N"]:
    gram = dot(white, white.T)
    return jnp.diag(gram)[:, None] + jnp.diag(gram)[None] - 2 * gram


def _local_products(
    left: Float[Array, "N M"], right: Float[Array, "N M"], weights: Float[Array, "N N"]
) -> Float[Array, "N N"]:
    """left_i · (right_j - its local mean at i)."""
    products = dot(left, right.T)
    return products - jnp.sum(weights * products, axis=1, keepdims=True)


def combine(
    coefficients: Float[Array, "N N"], weights: Float[Array, "N N"], deviations: Float[Array, "N D"]
) -> Float[Array, "N D"]:
    """Σ_j c_ij δ_ij, where δ_ij is u_j less the local mean at i. No N x N x D array is formed."""
    return dot(coefficients - coefficients.sum(axis=1, keepdims=True) * weights, deviations)


def divergence(
    white: Float[Array, "N D"], weights: Float[Array, "N N"], bandwidth: Float[Array, ""]
) -> Float[Array, "N N"]:
    """The coefficients on δ_ij of div C_i = (D + 1) w_ii δ_ii + Σ_j w_ij δ_ij δ_ijᵀ(v_ij - mean v_i).

    In white coordinates v_ij = a_ij (z_j - z_i), the gradient in u_i of the exponent of w_ij.
    """
    size, dimension = white.shape
    gram = dot(white, white.T)
    squares = jnp.diag(gram)
    slopes = (1 + (gram - squares[:, None]) / size) / bandwidth
    towards_mean = dot(dot(weights, white), white.T)
    along = slopes * (squares[None] - gram - towards_mean + jnp.diag(towards_mean)[:, None])
    weighted = weights * slopes
    mean_slope = dot(weighted, white) - weighted.sum(axis=1, keepdims=True) * white
    own = (dimension + 1) * jnp.eye(size, dtype=white.dtype)
    return weights * (own + along - _local_products(mean_slope, white, weights))
