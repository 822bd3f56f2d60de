"""Covariance products. The only place that chooses between the N x N way and the D x D way."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .arrays import dot
from .noise import Noise, increments

# Above this many particles the N x N noise is drawn a block of rows at a time, to bound its memory.
_NOISE_ROWS = 1024


def centre(rows: Float[Array, "N M"]) -> Float[Array, "N M"]:
    return rows - rows.mean(axis=0, keepdims=True)


class Force(NamedTuple):
    """The drift -Cov(u, s) f_i of particle i, from its force f_i and the ensemble's responses s.

    With s = u and f = ∇Φ it is -C ∇Φ. With s = f = the whitened residuals it is -𝒟 R⁻¹(G(u) - y).
    """

    values: Float[Array, "N M"]
    responses: Float[Array, "N M"]  # centred


def displacement(
    deviations: Float[Array, "N D"],
    forces: Sequence[Force],
    step_size: Float[Array, ""],
    key: PRNGKeyArray | None = None,
    noise: Noise = "gaussian",
) -> Float[Array, "N D"]:
    """h times the drift of `forces`, plus √(2h/N) U'ξ if a key is given."""
    size, dimension = deviations.shape
    width = sum(force.values.shape[1] for force in forces)
    rate, amplitude = step_size / size, jnp.sqrt(2 * step_size / size)
    # The N x N way shares its last product with the noise, which makes that product free.
    shared = key is not None and size <= _NOISE_ROWS
    if size <= dimension or size * (width + (0 if shared else dimension)) <= 2 * width * dimension:
        coefficients = -rate * sum(dot(force.values, force.responses.T) for force in forces)
        if key is not None and shared:
            return dot(coefficients + amplitude * increments(key, size, size, noise, rate.dtype), deviations)
        drift = dot(coefficients, deviations)
    else:
        # Stacking stores the transposes, which spares a CPU the slow kernel for a transposed operand.
        cross = dot(jnp.vstack([force.responses.T for force in forces]), deviations)
        drift = -rate * dot(jnp.hstack([force.values for force in forces]), cross)
    return drift if key is None else drift + amplitude * _mix(key, deviations, noise)


def _mix(key: PRNGKeyArray, deviations: Float[Array, "N D"], noise: Noise) -> Float[Array, "N D"]:
    """A random combination of the deviations for each particle."""
    size, dimension = deviations.shape
    if size <= _NOISE_ROWS:
        return dot(increments(key, size, size, noise, deviations.dtype), deviations)
    rows = _NOISE_ROWS // 4
    blocks = jax.lax.map(
        lambda key: dot(increments(key, rows, size, noise, deviations.dtype), deviations),
        jax.random.split(key, -(-size // rows)),
    )
    return blocks.reshape(-1, dimension)[:size]


def stiffness(forces: Sequence[Force]) -> Float[Array, ""]:
    """The Frobenius norm of A_ij = (f_i - mean f)·s_j / N, which no affine change of u alters."""
    # The floor keeps the root differentiable, and lies far below where a step rule would notice.
    return jnp.sqrt(jnp.maximum(squared_stiffness(forces), 1e-12))


def squared_stiffness(forces: Sequence[Force]) -> Float[Array, ""]:
    size = len(forces[0].values)
    if size <= sum(force.values.shape[1] for force in forces):
        square = jnp.sum(sum(dot(centre(force.values), force.responses.T) for force in forces) ** 2)
    else:
        values = centre(jnp.hstack([force.values for force in forces]))
        responses = jnp.hstack([force.responses for force in forces])
        square = jnp.sum(dot(values.T, values) * dot(responses.T, responses))
    return square / float(size) ** 2


def damp(
    deviations: Float[Array, "N D"], responses: Sequence[Float[Array, "N M"]], step_size: Float[Array, ""]
) -> Float[Array, "N D"]:
    """(I + h S Sᵀ/N)⁻¹ U', for centred responses S. In place of U', it makes a step linearly implicit."""
    size = len(deviations)
    rate = step_size / size
    if size <= sum(block.shape[1] for block in responses):
        return _solve_shifted(rate * sum(dot(block, block.T) for block in responses), deviations)
    stacked = jnp.hstack(list(responses))
    reduced = _solve_shifted(rate * dot(stacked.T, stacked), dot(stacked.T, deviations))
    return deviations - rate * dot(stacked, reduced)


def _solve_shifted(gram: Float[Array, "M M"], right: Float[Array, "M D"]) -> Float[Array, "M D"]:
    factor = jnp.linalg.cholesky(jnp.eye(len(gram), dtype=gram.dtype) + gram)
    return jax.scipy.linalg.cho_solve((factor, True), right)


def whiten(deviations: Float[Array, "N D"]) -> Float[Array, "N D"]:
    """Rows z with z_i·z_j = u'_i C⁻¹ u'_j. Needs N > D."""
    return jnp.linalg.qr(deviations)[0] * len(deviations) ** 0.5
