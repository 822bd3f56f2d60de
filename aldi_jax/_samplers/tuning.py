"""The warm-up of `EnsembleHMC`: the particles settle, strays give way, and the fit and the steps adapt."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._algebra.arrays import dot, when
from .._algebra.ensemble import centre
from .._algebra.noise import variates
from .._evaluation.points import Points
from .._fit.gaussian import ordinary
from .._targets.priors import Normal
from . import learning, moves, strays
from .base import Context
from .moves import Site
from .strays import Record

QUARTER_TURN = math.pi / 2
# A rejection reverses the momentum, so the target rises with the share that is kept, by up to the second.
_ACCEPTANCE, _ACCEPTANCE_RISE = 0.86, 0.13
# It rises by this as one rotation comes to be a whole trajectory: that has no taper, and fails in the tails.
_LONE_RISE = 0.045
# With no warm-up it tunes over this many steps, all of them with the Metropolis test.
_UNANNOUNCED_STEPS = 100
# Shares of the warm-up: strays may be replaced from the first, and settling ends at the second. After the
# third no stray is waited for, and the last fit comes at the fourth.
_REPLACING, _SETTLING, _PATIENT, _FITTING = 0.2, 0.35, 0.5, 0.8
# Each window is longer than all before it by this share.
_WINDOW_SHARE = 4
# The share of trajectories that take very short steps is this many times the share that are hopeless.
_CAUTION, _FEWEST_CAUTIOUS, _MOST_CAUTIOUS = 2, 1 / 32, 1 / 4
# Under `vmap` every repeat waits for the longest trajectory. One that needs more keeps more of its momentum.
MOST_ROTATIONS = 8
# The time to forget a start grows as this power of the widest white variance: 1/2 suits a Gaussian, but tails
# are slower. A trajectory grows as a lower one, as keeping momentum wastes less in the other directions.
_SLOWING, _LENGTHENING = 0.75, 0.25
# A fit that needs short rotations is far from the posterior, which then takes up to this much longer.
_MISFIT_SLOWING = 0.8


class Settings(NamedTuple):
    angles: Float[Array, " N"]  # of one rotation; each particle's own while they settle, and then all alike
    length: Float[Array, ""]  # of a trajectory
    kept: Float[Array, ""]  # the share of the momentum that passes from one to the next
    cautious_share: Float[Array, ""]


class Tuner(NamedTuple):
    learner: learning.Dense | learning.Thin
    next_refit: Int[Array, ""]
    slopes: Float[Array, "N D"]  # this window's sums of squared white gradients
    first_potential: Float[Array, " N"]  # of this window
    direction: Float[Array, " D"]  # in which the white particles are widest, and so slowest
    variance: Float[Array, ""]  # along it


class Memory(NamedTuple):
    white: Float[Array, "N D"]
    force: Float[Array, "N D"]
    momentum: Float[Array, "N D"]
    probability: Float[Array, " N"]  # that the last trajectory had; NaN where it says nothing of the step
    record: Record
    settings: Settings
    tuner: Tuner
    # False in a checkpoint from before trajectories were tapered and rounded, which goes on as it began.
    revised: Bool[Array, ""]


def start(key: PRNGKeyArray, points: Points, prior: Normal | None) -> Memory:
    (size, dimension), dtype = points.positions.shape, points.positions.dtype
    momentum, mixing = jnp.split(variates(key, (2 * size, dimension), 0, dtype)[0], 2)
    learner = learning.start(mixing, points, prior)
    site = moves.locate(learner.fit, jnp.zeros(size, jnp.int32), points)
    one = jnp.ones((), dtype)
    settings = Settings(jnp.full(size, 0.5, dtype), QUARTER_TURN * one, 0 * one, one / 8)
    direction = jnp.full(dimension, dimension**-0.5, dtype)
    tuner = Tuner(learner, jnp.int32(0), jnp.zeros_like(momentum), points.potential, direction, one)
    unknown = jnp.full(size, jnp.nan, dtype)
    return Memory(
        site.white, site.force, momentum, unknown, Record.empty(site), settings, tuner, jnp.array(True)
    )


def duration(context: Context) -> Int[Array, ""]:
    """The number of steps over which it tunes."""
    return jnp.where(context.num_warmup > 0, context.num_warmup, _UNANNOUNCED_STEPS)


def is_settling(context: Context) -> Bool[Array, ""]:
    return context.step < _share(context.num_warmup, _SETTLING)


def _share(steps: Int[Array, ""], share: float) -> Int[Array, ""]:
    return (share * steps.astype(jnp.float32)).astype(jnp.int32)


def prepare(context: Context, points: Points, uniform: Float[Array, " N"]) -> tuple[Points, Memory]:
    """Learns from the last step, if that was one of the warm-up."""

    def learn(state: tuple[Points, Memory], step: Array, probability: Array) -> tuple[Points, Memory]:
        points, memory = state
        now = context._replace(step=step)
        tuner = _watch(memory.tuner, Site(points, memory.white, memory.force))
        memory = memory._replace(tuner=tuner, settings=_adapt(now, memory, probability, tuner.variance))
        due = step == tuner.next_refit
        points, memory = when(due, functools.partial(_refit, now), (points, memory), uniform)
        ended = step == context.num_warmup
        record = jax.tree.map(lambda leaf: jnp.where(due | ended, 0, leaf), memory.record)
        return points, memory._replace(record=record)

    tuning = context.step <= duration(context)
    return when(tuning, learn, (points, context.memory), context.step, context.memory.probability)


def _watch(tuner: Tuner, site: Site) -> Tuner:
    # One round of a power iteration a step. Measured on particles that did not choose it, it has no bias.
    deviations = centre(jnp.where(ordinary(site.white)[:, None], site.white, 0))
    along = dot(deviations, tuner.direction)
    variance = (along**2).mean()
    direction = 2 * tuner.direction + dot(along, deviations) / (len(along) * variance + 1e-30)
    return tuner._replace(
        learner=tuner.learner.see(site),
        slopes=tuner.slopes + (site.white - site.force) ** 2,
        direction=direction / jnp.sqrt((direction**2).sum()),
        variance=0.95 * tuner.variance + 0.05 * jnp.minimum(variance, 100),
    )


def _adapt(
    context: Context, memory: Memory, probability: Float[Array, " N"], variance: Float[Array, ""]
) -> Settings:
    (angles, _, kept, cautious_share), known = memory.settings, ~jnp.isnan(probability)
    probability, count = jnp.where(known, probability, 0), known.sum(dtype=angles.dtype)
    # While they settle, a particle in a steep place shortens its own step and nobody else's.
    own = angles * jnp.where(known, jnp.exp(1.2 * (probability - 0.75)), 1)
    gain = (1 + (context.step - _share(context.num_warmup, _SETTLING)).astype(angles.dtype) / 4) ** -0.6
    lone = jnp.where(memory.revised, jnp.clip(4 * angles.mean() / QUARTER_TURN - 2, 0, 1), 0)
    target = _ACCEPTANCE + _ACCEPTANCE_RISE * kept + _LONE_RISE * lone
    error = (probability.sum() - count * target) / jnp.maximum(count, 1)
    common = jnp.exp(jnp.log(angles).mean() + 1.5 * gain * error)
    angles = jnp.clip(jnp.where(is_settling(context), own, common), 1e-10, QUARTER_TURN)
    # A hopeless trajectory marks a region that only shorter steps can enter or leave.
    hopeless = jnp.sum(known & (probability < 0.01), dtype=angles.dtype) / jnp.maximum(count, 1)
    cautious_share = jnp.clip(
        0.9 * cautious_share + 0.1 * _CAUTION * hopeless, _FEWEST_CAUTIOUS, _MOST_CAUTIOUS
    )
    angle, variance = angles.mean(), jnp.maximum(variance, 1)
    length = jnp.minimum(QUARTER_TURN * variance**_LENGTHENING, MOST_ROTATIONS * angle)
    forgetting = (QUARTER_TURN + _MISFIT_SLOWING * (QUARTER_TURN - angle)) * variance**_SLOWING
    # Critical damping for the slowest direction, which a trajectory turns only part of the way.
    kept = jnp.where(is_settling(context), 0, jnp.tan(QUARTER_TURN / 2 * (1 - length / forgetting)))
    return Settings(angles, length, kept, cautious_share)


def _refit(
    context: Context, state: tuple[Points, Memory], uniform: Float[Array, " N"]
) -> tuple[Points, Memory]:
    points, memory = state
    steps = duration(context)
    tuner, step, last = memory.tuner, context.step, _share(steps, _FITTING)
    fall, patient = tuner.first_potential - points.potential, step < _share(steps, _PATIENT)
    replacing = (step > _share(steps, _REPLACING)) & (context.num_warmup > 0)
    astray = strays.find(memory.record, tuner.slopes, fall, patient) & replacing
    points, angles = strays.replace((points, memory.settings.angles), astray, uniform)
    learner = tuner.learner.refit(context.prior)
    site = moves.locate(learner.fit, jnp.zeros(len(angles), jnp.int32), points)

    following = step + jnp.maximum(1, step // _WINDOW_SHARE)
    following = jnp.where(following + following // (2 * _WINDOW_SHARE) > last, last, following)
    tuner = tuner._replace(
        learner=learner,
        next_refit=jnp.where(step < last, following, -1),
        slopes=jnp.zeros_like(tuner.slopes),
        first_potential=points.potential,
    )
    settings = memory.settings._replace(angles=angles)
    return points, memory._replace(white=site.white, force=site.force, settings=settings, tuner=tuner)
