"""Greengard's affine invariant MALA."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._algebra.arrays import dot
from .._evaluation.points import Points
from .base import Context, Proposal, as_step_size
from .halves import HalvesSampler, Settling, other_root

_BEST_ACCEPTANCE = 0.574


class _Memory(NamedTuple):
    step_size: Float[Array, ""]
    settling: Settling


class EnsembleMALA(HalvesSampler):
    """Metropolis-adjusted Langevin steps, preconditioned by the other half of the ensemble.

    With B that half's deviations over the root of its size, it proposes u + B(-h Bᵀ∇Φ(u) + √(2h) z).
    It is exact for any fixed step. None tunes the step to the acceptance rate during warm-up, which begins
    with unadjusted steps if the ensemble is far wider than the target.
    Its steps have no derivative: use `reweight` on its draws.

    >>> sampler = aj.EnsembleMALA(0.5)
    """

    step_size: Any

    _metropolised: ClassVar[bool] = True

    def __init__(self, step_size: float | None = None):
        self.step_size = as_step_size(step_size)

    def _init(self, key: PRNGKeyArray, particles: Points) -> _Memory | None:
        dtype = particles.positions.dtype
        return _Memory(jnp.full((), 0.1, dtype), Settling.start(dtype)) if self.step_size is None else None

    def _propose(self, context: Context) -> Proposal:
        own, root = context.particles.take(context.group), other_root(context)
        step_size = context.memory.step_size if self.step_size is None else self.step_size
        slope = dot(own.gradient, root.T)
        noise = jax.random.normal(jax.random.fold_in(context.key, 0), slope.shape, slope.dtype)
        moved = own.positions + dot(jnp.sqrt(2 * step_size) * noise - step_size * slope, root)
        settling = None
        if self.step_size is None:
            settling, moved = context.memory.settling.advance(context, moved)
            step_size = jnp.where(settling.active, settling.step_size, step_size)
        return Proposal(moved, step_size, scratch=(root, slope, noise, settling))

    def _accept(
        self, context: Context, proposal: Proposal, trial: Points, failed: Bool[Array, " group"]
    ) -> tuple[Bool[Array, " group"], _Memory | None]:
        (root, slope, noise, settling), step_size = proposal.scratch, proposal.step_size
        slopes = slope + dot(trial.gradient, root.T)
        log_ratio = (
            context.particles.potential[context.group]
            - trial.potential
            - step_size / 4 * jnp.sum(slopes**2, axis=1)
            + jnp.sqrt(step_size / 2) * jnp.sum(slopes * noise, axis=1)
        )
        probability = jnp.where(failed | jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        accepted = (
            jax.random.uniform(jax.random.fold_in(context.key, 1), failed.shape, slope.dtype) < probability
        )
        if self.step_size is not None:
            return accepted, None
        # The gain fades, so that a run with no warm-up still converges.
        gain = jnp.where(context.adapting, 0.5 * (1 + context.step.astype(slope.dtype) / 20) ** -0.6, 0)
        change = jnp.where(settling.active, 0, gain * (probability.mean() - _BEST_ACCEPTANCE))
        return jnp.where(settling.active, ~failed, accepted), _Memory(step_size * jnp.exp(change), settling)
