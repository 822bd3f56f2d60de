"""Samplers that move each half of the ensemble in turn, preconditioned by the other half."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._algebra.ensemble import Force, centre, displacement, stiffness
from .base import Context, Sampler

# Settling ends after this many half-steps in which the stiffness has not halved.
_PATIENCE = 100


class HalvesSampler(Sampler):
    # At N = D + 2 the moves are shears, which keep the volume that the halves' deviations span.
    _spare_particles: ClassVar[int] = 3

    def _check(self, size: int, dimension: int) -> None:
        if size < 4:
            raise ValueError(
                f"`{type(self).__name__}` needs two particles in each half, but `initial` has {size}. "
                f"Use at least 4; {2 * dimension + 2} lets each half span all {dimension} dimensions."
            )

    def _groups(self, size: int) -> tuple[slice, ...]:
        return slice(0, size // 2), slice(size // 2, size)


def other_root(context: Context) -> Float[Array, "other D"]:
    """Bᵀ, where B Bᵀ is the covariance of the half that rests."""
    positions, group = context.particles.positions, context.group
    other = positions[: group.start] if group.start else positions[group.stop :]
    return centre(other) / len(other) ** 0.5


class Settling(NamedTuple):
    """The first part of an adaptive warm-up, for an ensemble far wider than the target.

    Halves cannot contract each other: their drift conserves the difference of their covariances, so each
    stays wide where the other has shrunk. Unadjusted steps with the whole ensemble's covariance do it.
    """

    patience: Int[Array, ""]
    milestone: Float[Array, ""]  # the stiffness when it last halved
    step_size: Float[Array, ""]

    @classmethod
    def start(cls, dtype: Any) -> "Settling":
        return cls(jnp.int32(_PATIENCE), jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype))

    @property
    def active(self) -> Bool[Array, ""]:
        return self.patience > 0

    def advance(
        self, context: Context, usual: Float[Array, "group D"]
    ) -> tuple["Settling", Float[Array, "group D"]]:
        """The group's next positions, which are `usual` once settling has ended. It never resumes."""
        positions, _, gradient, _ = context.particles
        assert gradient is not None

        def settle() -> tuple[Settling, Float[Array, "group D"]]:
            deviations = centre(positions)
            forces = [Force(gradient, deviations)]
            # Draws from a Gaussian target have a stiffness of at most about √(2 rank).
            rate, settled = stiffness(forces), 4 * min(positions.shape) ** 0.5
            halved = rate < self.milestone / 2
            patience = jnp.where(rate > settled, jnp.where(halved, _PATIENCE, self.patience - 1), 0)
            step_size = 0.5 / jnp.maximum(rate, 1)
            key = jax.random.fold_in(context.key, 2)
            moved = positions + displacement(deviations, forces, step_size, key, "rademacher")
            settling = Settling(patience, jnp.where(halved, rate, self.milestone), step_size)
            return settling, jnp.where(settling.active, moved[context.group], usual)

        ended = self._replace(patience=jnp.int32(0))
        return jax.lax.cond(self.active & context.adapting, settle, lambda: (ended, usual))
