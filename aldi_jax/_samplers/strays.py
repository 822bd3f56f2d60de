"""Each particle's record, and what it says of those that are not where the others are."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._algebra.arrays import namespace
from .base import Doubts
from .moves import Site, too_divergent

# A particle whose surroundings hold less than e⁻⁵ of the best one's mass is in no mode that matters.
_NEGLIGIBLE = 5.0
# One that is still falling has this many more windows at its present pace to catch up.
_WINDOWS_OF_GRACE = 3
# Rejections in a row that no sound particle shows.
_STUCK_IN_WARMUP, _STUCK = 10, 50
# A particle's mean may lie this many squared deviations from the ensemble's, along any one axis.
_FARTHEST = 7.0
# A short record understates a particle's variance by about this much, divided by its length.
_UNSEEN_VARIANCE = 20.0
# Enough to find a direction that stands out.
_POWER_ROUNDS = 3


class Moments(NamedTuple):
    mean: Float[Array, "N *D"]
    variance: Float[Array, "N *D"]

    def add(self, values: Float[Array, "N *D"], share: Float[Array, ""]) -> "Moments":
        change = values - self.mean
        return Moments(self.mean + share * change, (1 - share) * (self.variance + share * change**2))


class Record(NamedTuple):
    """Since the last refit, and then since the end of the warm-up."""

    steps: Int[Array, ""]
    white: Moments
    potential: Moments
    streaks: Int[Array, " N"]  # rejections in a row
    longest_streaks: Int[Array, " N"]
    cautious_moves: Int[Array, " N"]
    cautious_divergences: Int[Array, " N"]

    @classmethod
    def empty(cls, site: Site) -> "Record":
        counts = jnp.zeros(len(site.white), jnp.int32)
        white, potential = (
            Moments(*[jnp.zeros_like(like)] * 2) for like in (site.white, site.points.potential)
        )
        return cls(jnp.int32(0), white, potential, counts, counts, counts, counts)

    def add(
        self,
        site: Site,
        accepted: Bool[Array, " N"],
        cautious: Bool[Array, " N"],
        diverged: Bool[Array, " N"],
    ) -> "Record":
        share, streaks = (
            1 / (self.steps + 1).astype(site.white.dtype),
            jnp.where(accepted, 0, self.streaks + 1),
        )
        return Record(
            self.steps + 1,
            self.white.add(site.white, share),
            self.potential.add(site.points.potential, share),
            streaks,
            jnp.maximum(self.longest_streaks, streaks),
            self.cautious_moves + cautious.astype(jnp.int32),
            self.cautious_divergences + (cautious & diverged).astype(jnp.int32),
        )

    def doubts(self, latest: Float[Any, "*repeats N D"]) -> Doubts:
        """`latest` holds the white positions. Also for a record in NumPy, with leading axes of repeats."""
        xp, (white, potential) = namespace(self), (self.white, self.potential)
        dimension, dtype = white.mean.shape[-1], white.mean.dtype
        steps = xp.maximum(self.steps, 1).astype(dtype)[..., None, None]

        def distances(mean: Any, variance: Any, usual: float) -> Any:
            within = variance.mean(axis=-2, keepdims=True) + usual * _UNSEEN_VARIANCE / steps
            return (mean - mean.mean(axis=-2, keepdims=True)) ** 2 / within

        apart = distances(*white, 1)
        # A stray may lie along no axis in particular. Slow mixing adds a little in every direction.
        near = (apart.max(axis=-1) < _FARTHEST) & (apart.sum(axis=-1) < _FARTHEST + dimension / 4)
        near &= (
            distances(potential.mean[..., None], potential.variance[..., None], dimension / 2)[..., 0]
            < _FARTHEST
        )
        near &= ~_parted(white.mean, latest, steps)
        stuck = self.longest_streaks >= xp.maximum(_STUCK, self.steps // 4)[..., None]
        diverged, cautious = (
            n.sum(axis=-1, dtype=dtype) for n in (self.cautious_divergences, self.cautious_moves)
        )
        counts = (
            (~near).sum(axis=-1),
            stuck.sum(axis=-1),
            xp.where(too_divergent(diverged, cautious), diverged, 0),
        )
        return Doubts(*(count.astype("int32") for count in counts))


def _parted(
    means: Float[Any, "*repeats N D"], latest: Float[Any, "*repeats N D"], steps: Float[Any, "*repeats 1 1"]
) -> Bool[Any, "*repeats N"]:
    """The smaller group, if along some direction the particles differ more than each one moves."""
    xp, size = namespace(means), means.shape[-2]
    offsets = means - means.mean(axis=-2, keepdims=True)
    lengths = (offsets**2).sum(axis=-1, keepdims=True)
    direction = xp.where(lengths == lengths.max(axis=-2, keepdims=True), offsets, 0).sum(
        axis=-2, keepdims=True
    )
    for _ in range(_POWER_ROUNDS):
        along = (offsets * direction).sum(axis=-1, keepdims=True)
        direction = (along * offsets).sum(axis=-2, keepdims=True)
        direction /= xp.sqrt((direction**2).sum(axis=-1, keepdims=True)) + xp.finfo(means.dtype).tiny
    along, moved = ((rows * direction).sum(axis=-1, keepdims=True) for rows in (offsets, latest - means))
    between, within, total = (x.mean(axis=-2, keepdims=True) for x in (along**2, moved**2, lengths))
    # The widest of many directions is wide by chance, and few particles or steps understate how each moves.
    chance = 2 * total / size + (between + within) * (_UNSEEN_VARIANCE / steps + 2 / size)
    smaller = (along > 0) == (2 * (along > 0).sum(axis=-2, keepdims=True) < size)
    return (smaller & (between > within + chance))[..., 0]


def find(
    record: Record, slopes: Float[Array, "N D"], fall: Float[Array, " N"], patient: Bool[Array, ""]
) -> Bool[Array, " N"]:
    """The particles to replace, after a window in which each one's potential had this `fall`.

    `slopes` sums the squares of the white gradients. They tell a mode's width, so a high but wide one stays.
    """
    dimension, potential = slopes.shape[1], record.potential.mean
    log_mass = -potential - jnp.log(slopes + jnp.finfo(slopes.dtype).tiny).sum(axis=1) / 2
    stuck = record.streaks >= _STUCK_IN_WARMUP
    best = jnp.argmax(jnp.where(stuck | jnp.isnan(log_mass), -jnp.inf, log_mass))
    # The potential has a variance of about D / 2, and about one step in three is a fresh draw.
    noise = math.sqrt(dimension / 2) * jnp.sqrt(jnp.minimum(3 / record.steps.astype(slopes.dtype), 1))
    margin = _NEGLIGIBLE + 4 * noise + jnp.where(patient, _WINDOWS_OF_GRACE * jnp.maximum(fall, 0), 0)
    # One that is stuck above all the others may be in a mode that is too narrow for their steps.
    lagging = stuck & (potential > jnp.where(stuck, jnp.inf, potential).min())
    slight = ~(log_mass > log_mass[best] - margin)
    strays = lagging | (slight & (stuck | (potential > potential[best] + margin)))
    return strays & ~strays.all()


def replace(particles: Any, strays: Bool[Array, " N"], uniform: Float[Array, " N"]) -> Any:
    """Every leaf with the rows of others, at random, in place of the strays'."""
    others = jnp.cumsum(~strays, dtype=jnp.int32).astype(uniform.dtype)
    donors = jnp.sum(others[None] <= (uniform * others[-1])[:, None], axis=1, dtype=jnp.int32)
    rows = jnp.where(strays, jnp.minimum(donors, len(strays) - 1), jnp.arange(len(strays), dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf[rows], particles)
