"""What a sampler asks of the model, and what it gets."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float


class Needs(NamedTuple):
    """What the driver must evaluate at each position."""

    gradient: bool
    residuals: bool = False  # kept wherever the target has them
    # The gradient is ∇Gᵀ R⁻¹(½(G + mean G) - y), not ∇Φ. Only an inverse problem has one.
    kalman_bucy: bool = False


class Particles(NamedTuple):
    """Positions with their evaluations."""

    positions: Float[Array, "N D"]
    misfit: Float[Array, " N"]  # Φ where the gradient is ∇Φ, and otherwise ½|residuals|²
    gradient: Float[Array, "N D"] | None
    residuals: Float[Array, "N K"] | None  # R^(-1/2) (G(u) - y)

    def take(self, rows: Any) -> "Particles":
        return jax.tree.map(lambda leaf: leaf[rows], self)
