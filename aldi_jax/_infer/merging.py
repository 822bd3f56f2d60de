"""Which modes remain under a map. A search takes the parts of one funnel for several, and they rejoin."""

import numpy as np
from jaxtyping import Bool, Int

from .._evaluation.oracle import Oracle, Points
from .._fit import training
from .._fit.base import Fit
from .._fit.learned import Learned
from .._fit.mixture import Mixture
from .choosing import FLATTERY

# Two clouds of at least so many points are apart in a coordinate by this many times the sum of their sds.
_FEWEST_POINTS, _APART = 8, 2.0
# Trajectories cross a lower barrier than this, in log density. It is looked for at so many places.
_BARRIER, _WAYPOINTS = 1.0, 32


def main_parts(pool: Points, labels: Int[np.ndarray, " M"], is_hub: Bool[np.ndarray, " D"]) -> list[int]:
    """The most populous component, and then those whose particles differ from its own only in the hubs.

    Their particles stay where they are, so if a barrier does part them, R-hat will show it.
    """
    counts = np.bincount(labels)
    parts, own = [int(counts.argmax())], pool.positions[labels == counts.argmax()]
    for label in np.flatnonzero(is_hub.any() & (counts >= _FEWEST_POINTS)):
        other = pool.positions[labels == label]
        distances = np.abs(own.mean(axis=0) - other.mean(axis=0)) / (own.std(axis=0) + other.std(axis=0))
        if label != parts[0] and (is_hub | (distances < _APART)).all():
            parts.append(int(label))
    return parts


def with_other_modes(
    rng: np.random.Generator,
    oracle: Oracle,
    fit: Learned,
    old: Fit,
    main: list[int],
    pool: Points,
    labels: Int[np.ndarray, " M"],
) -> tuple[Learned, list[int]]:
    """`fit` replaces the components `main` of `old`. Adds any it does not explain, and lists all kept."""
    kept, parts, dimension = main[:1], [fit.linear], pool.positions.shape[1]
    for label in np.setdiff1d(np.arange(old.size), main):
        own = pool.take(labels == label)
        if (lacking := 2 * dimension + 10 - len(own.potential)) > 0:
            fresh = oracle(old.colour(rng.standard_normal((lacking, dimension)), np.full(lacking, label)))
            own = Points(*map(np.concatenate, zip(own, fresh, strict=True)))
        mapped, gradients, _ = fit.flatten(own.positions, own.response)
        usable = np.isfinite(own.potential + np.sum(mapped * gradients, axis=1))
        if usable.sum() < 2:
            continue
        own, part = own.take(usable), training.linear_fit(mapped[usable], gradients[usable])
        before = training.misfit(old, own, np.full(usable.sum(), label))
        # With no hub to account for it, a part of another shape needs its own fit, however near it is.
        alike = fit.is_hub.any() or training.misfit(fit, own) < FLATTERY * before + training.CLOSE
        if not alike or _has_barrier(oracle, fit, part):
            kept.append(int(label))
            parts.append(part)
    linear, weights = Mixture(*map(np.concatenate, zip(*parts, strict=True))), np.asarray(old.weights)[kept]
    return fit._replace(linear=linear._replace(weights=weights / weights.sum())), kept


def _has_barrier(oracle: Oracle, fit: Learned, other: Mixture) -> bool:
    """Whether the mapped density dips on the straight way from the centre of `fit` to that of `other`."""
    labels = np.zeros(_WAYPOINTS, int)
    white = np.linspace(0, 1, _WAYPOINTS)[:, None] * fit.linear.whiten(other.means, labels[:1])
    potential = oracle(fit.colour(white, labels)).potential - fit.log_stretch(white, labels)
    valleys = np.maximum(np.minimum.accumulate(potential), np.minimum.accumulate(potential[::-1])[::-1])
    return not (potential <= valleys + _BARRIER).all()
