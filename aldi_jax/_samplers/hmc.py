"""Hamiltonian Monte Carlo around a Gaussian that the ensemble fits."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._algebra.arrays import select
from .._algebra.noise import variates
from .._evaluation.points import Points
from .._targets.priors import Normal
from . import moves, tuning
from .base import Context, Doubts, Journey, TrajectorySampler
from .tuning import MOST_ROTATIONS, Memory

# Multiples of this, modulo 2³², spread evenly. They vary the trajectories alike in every repeat.
_GOLDEN = 0x9E3779B9
# With three rotations this is Simpson's three-eighths rule.
_TAPER = 1 / 8
# A trajectory stretches its rotations to spare this much of one, and may be too long by the factor.
_SPARED, _LONGEST = 0.25, 1.15


class EnsembleHMC(TrajectorySampler):
    """Exact draws from Hamiltonian Monte Carlo that tunes itself during `num_warmup`; 150 steps suit most.

    The particles u and their gradients g give a Gaussian: M Cov(g) M = Cov(u). A trajectory follows that
    Gaussian exactly, is kicked by what it misses, and ends in a Metropolis test. After the warm-up the fit is
    frozen, and the particles are independent chains. With N > D + 1 it is affine invariant; with fewer, M is
    the prior, or a diagonal, plus low rank. `ok` is false where particles end astray or stuck.
    Its steps have no derivative: use `reweight` on its draws.

    >>> prior = aj.Gaussian([0.0, 0.0], std=1.0)
    >>> problem = aj.InverseProblem(jnp.cumsum, [1.0, 1.5], noise_covariance=0.1, prior=prior)
    >>> result = aj.sample(jax.random.key(0), problem, 32, aj.EnsembleHMC(), num_warmup=150, num_steps=150)
    >>> bool(result.ok), result.draws.shape
    (True, (150, 32, 2))
    """

    step_size: ClassVar[None] = None  # pyright: ignore[reportIncompatibleVariableOverride]

    def _check(self, size: int, dimension: int) -> None:
        if size < 4:
            raise ValueError(
                f"`EnsembleHMC` needs at least 4 particles to tune itself, but `initial` has {size}. "
                "32 suit most problems. The layout is (N, D), one particle a row."
            )

    def _start(self, key: PRNGKeyArray, particles: Points, prior: Normal | None) -> Memory:
        return tuning.start(key, particles, prior)

    def _travel(self, context: Context, evaluate: Callable[[Float[Array, "N D"]], Points]) -> Journey:
        shape, dtype = context.particles.positions.shape, context.particles.positions.dtype
        fresh, (caution, spread, test, donor) = variates(context.key, shape, 4, dtype)
        points, memory = tuning.prepare(context, context.particles, donor)
        (angles, length, kept, cautious_share), settling = memory.settings, tuning.is_settling(context)

        # The warm-up needs a cost and an acceptance that vary smoothly with the angle.
        tuned = memory.revised & (context.step >= tuning.duration(context))
        angle = angles.mean()
        count, angle = select(
            tuned, _rounded(length, angle), (_dithered(length / angle, context.step), angle)
        )
        momentum = kept * memory.momentum + jnp.sqrt(1 - kept**2) * fresh
        start, cautious = moves.Site(points, memory.white, memory.force), caution < cautious_share
        flight = moves.trajectory(
            evaluate,
            memory.tuner.learner.fit,
            jnp.zeros(shape[0], jnp.int32),
            start,
            momentum,
            jnp.where(tuned, angle, angles) * moves.stride(cautious, spread),
            count,
            moves.DIVERGENCE + jnp.where(settling, points.potential - points.potential.min(), 0),
            _TAPER * memory.revised.astype(dtype),
        )

        # Far from the posterior, energy errors are large however good the move. A long fall excuses them.
        fall = points.potential - flight.site.points.potential - shape[1]
        excused = jnp.where(settling & (fall > 0) & (flight.error < jnp.inf), fall, 0)
        accepted, probability = moves.metropolis(test, excused - flight.error)
        site, momentum = select(accepted, (flight.site, flight.momentum), (start, -momentum))
        # No step is small enough to pass a wall, but a particle that is settling must learn to avoid it.
        silent = cautious | (flight.blocked & ~settling)
        memory = memory._replace(
            white=site.white,
            force=site.force,
            momentum=momentum,
            probability=jnp.where(silent, jnp.nan, probability),
            record=memory.record.add(site, accepted, cautious, flight.diverged),
        )
        return Journey(site.points, flight.fatal, accepted, count, angle, memory)

    def _doubts(self, memory: Memory) -> Doubts:
        return memory.record.doubts(memory.white)


def _rounded(length: Float[Array, ""], angle: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The number of rotations that make up `length`, and their angle. Each particle's stride varies it."""
    count = jnp.clip(jnp.nan_to_num(jnp.ceil(length / angle - _SPARED)), 1, MOST_ROTATIONS)
    angle = jnp.clip(angle, length / count, _LONGEST * length / count)
    return count.astype(jnp.int32), jnp.minimum(angle, tuning.QUARTER_TURN)


def _dithered(wanted: Float[Array, ""], step: Int[Array, ""]) -> Int[Array, ""]:
    """About `wanted`. A fixed length would resonate with some direction of the posterior."""
    phase = (step.astype(jnp.uint32) * jnp.uint32(_GOLDEN)).astype(wanted.dtype) / 2.0**32
    count = jnp.floor(wanted * (0.85 + 0.3 * phase) + 0.25 + phase / 2)
    return jnp.clip(jnp.nan_to_num(count), 1, MOST_ROTATIONS).astype(jnp.int32)
