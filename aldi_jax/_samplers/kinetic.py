"""Second-order Langevin dynamics, preconditioned by the ensemble."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._algebra.arrays import dot, select
from .._algebra.ensemble import centre, stiffness
from .._evaluation.points import Points
from .._targets.inputs import as_positive
from .base import Context, Proposal, as_step_size, posterior_forces
from .halves import HalvesSampler, Settling, other_root
from .step_size import Secant, adapt

_LONGEST_STEP = 0.25


class _Memory(NamedTuple):
    # The first half's momenta, then the second's: one for each particle of the other half.
    momenta: tuple[Float[Array, "half other"], Float[Array, "other half"]]
    step_size: Float[Array, ""]
    ceiling: Float[Array, ""]
    settling: Settling | None = None
    secant: Secant | None = None

    def with_momentum(self, group: slice, momentum: Float[Array, "group other"]) -> "_Memory":
        return self._replace(
            momenta=(self.momenta[0], momentum) if group.start else (momentum, self.momenta[1])
        )


class KineticLangevin(HalvesSampler):
    """Ensemble-preconditioned kinetic Langevin dynamics (Leimkuhler, Matthews and Weare), in BAOAB steps:

        du = B p dt,    dp = -Bᵀ∇Φ(u) dt - friction p dt + √(2 friction) dW

    B is the other half's deviations over the root of its size, so no divergence term arises. None for
    `step_size` adapts the step; its warm-up begins with first-order steps if the ensemble is far too wide.

    >>> sampler = aj.KineticLangevin(0.2, friction=1.0)
    """

    step_size: Any
    friction: Any

    _chaotic: ClassVar[bool] = True

    def __init__(self, step_size: float | None = None, *, friction: float = 1.0):
        self.step_size = as_step_size(step_size)
        self.friction = as_positive(friction, "friction")

    def _init(self, key: PRNGKeyArray, particles: Points) -> _Memory:
        size, dtype = len(particles.positions), particles.positions.dtype
        first, second = jax.random.normal(key, (2, size // 2, size - size // 2), dtype)
        memory = _Memory((first, second.T), jnp.zeros((), dtype), jnp.zeros((), dtype))
        if self.step_size is not None:
            return memory
        return memory._replace(settling=Settling.start(dtype), secant=Secant.at(particles))

    def _propose(self, context: Context) -> Proposal:
        memory = context.memory if context.group.start else self._with_step_size(context)
        own, root, step_size = context.particles.take(context.group), other_root(context), memory.step_size
        kicked = memory.momenta[bool(context.group.start)] - step_size / 2 * dot(own.gradient, root.T)
        decay = -self.friction * step_size
        noise = jax.random.normal(context.key, kicked.shape, kicked.dtype)
        refreshed = jnp.exp(decay) * kicked + jnp.sqrt(-jnp.expm1(2 * decay)) * noise
        moved = own.positions + step_size / 2 * dot(kicked + refreshed, root)
        if memory.settling is not None:
            settling, moved = memory.settling.advance(context, moved)
            memory = memory._replace(settling=settling)
        return Proposal(moved, step_size, memory, (root, refreshed))

    def _accept(
        self, context: Context, proposal: Proposal, trial: Points, failed: Bool[Array, " group"]
    ) -> tuple[Bool[Array, " group"], _Memory]:
        root, refreshed = proposal.scratch
        kicked = refreshed - proposal.step_size / 2 * dot(trial.gradient, root.T)
        before = context.memory.momenta[bool(context.group.start)]
        if proposal.memory.settling is not None:
            kicked = jnp.where(proposal.memory.settling.active, before, kicked)
        # A particle that is sent back turns round, or it would run into the same wall again.
        momentum = select(failed, -before, kicked)
        return ~failed, proposal.memory.with_momentum(context.group, momentum)

    def _with_step_size(self, context: Context) -> _Memory:
        if self.step_size is not None:
            return context.memory._replace(step_size=self.step_size)
        # Stiffness is a squared frequency here.
        rate = stiffness(posterior_forces(context, centre(context.particles.positions)))
        now = Secant.at(context.particles)
        rate = jnp.maximum(rate, 2 * context.memory.secant.curvature(now))
        step_size, ceiling = adapt(
            _LONGEST_STEP, 0.5 / jnp.sqrt(rate), context.memory.ceiling, context.adapting
        )
        return context.memory._replace(step_size=step_size, ceiling=ceiling, secant=now)
