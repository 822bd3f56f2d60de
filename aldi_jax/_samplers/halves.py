"""Samplers that move each half of the ensemble in turn, preconditioned by the other half."""

from typing import ClassVar

from jaxtyping import Array, Float

from .._algebra.ensemble import centre
from .base import Context, Sampler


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
