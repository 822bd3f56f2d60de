"""Which modes remain under a map. A search takes the parts of one funnel for several, and they rejoin."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit import clusters, training
from ..._fit.approximation import Approximation
from ..._fit.mixture import Mixture
from ..._fit.training import OPTIMISM, Learned

# Two clouds of at least so many points are apart in a coordinate by this many times the sum of their sds.
_FEWEST_POINTS = 8
_APART = 2.0
# Trajectories cross a lower barrier than this, in log density. It is looked for at so many places.
_BARRIER = 1.0
_WAYPOINTS = 32


def main_parts(pool: Points, labels: Int[np.ndarray, " M"], is_scale: Bool[np.ndarray, " D"]) -> list[int]:
    """The most populous component, and those that differ from it only in the scale parameters.

    Their particles stay where they are, so if a barrier does part them, R-hat will show it.
    """
    counts = np.bincount(labels)
    parts = [int(counts.argmax())]
    own = pool.positions[labels == counts.argmax()]
    for label in np.flatnonzero(is_scale.any() & (counts >= _FEWEST_POINTS)):
        other = pool.positions[labels == label]
        distances = np.abs(own.mean(axis=0) - other.mean(axis=0)) / (own.std(axis=0) + other.std(axis=0))
        if label != parts[0] and (is_scale | (distances < _APART)).all():
            parts.append(int(label))
    return parts


def with_other_modes(
    rng: np.random.Generator,
    evaluate: Evaluator,
    learned: Learned,
    old: Approximation,
    main: list[int],
    pool: Points,
    labels: Int[np.ndarray, " M"],
) -> tuple[Mixture, list[int]]:
    """The Gaussians under a map that replaces the components `main` of `old`, and which of those they are."""
    dimension = pool.positions.shape[1]
    fit = learned.fit
    kept = main[:1]
    parts = [learned.gaussian]
    for label in np.setdiff1d(np.arange(old.size), main):
        own = pool.take(labels == label)
        if (lacking := 2 * dimension + 10 - own.size) > 0:
            fresh = old.colour(rng.standard_normal((lacking, dimension)), np.full(lacking, label))
            own = concatenate([own, evaluate(fresh)])
        values, gradients, _ = fit.shared.inverse(own.positions, own.slopes)
        usable = np.isfinite(own.potential + np.sum(values * gradients, axis=1))
        if usable.sum() < 2:
            continue
        own = own.take(usable)
        part = training.linear_fit(values[usable], gradients[usable])
        before = training.misfit(old, own, np.full(own.size, label))
        # With no scale parameter to account for it, a part of another shape needs its own fit, however near.
        alike = learned.is_scale.any() or training.misfit(fit, own) < OPTIMISM * before + training.CLOSE
        if not alike or has_barrier(evaluate, fit, part.means):
            kept.append(int(label))
            parts.append(part)
    return clusters.join(parts, list(old.weights[kept])), kept


def has_barrier(evaluate: Evaluator, fit: Approximation, other: Float[np.ndarray, "1 D"]) -> bool:
    """Whether the mapped density dips on the straight way from the centre of `fit` to `other`, inside it."""
    labels = np.zeros(_WAYPOINTS, int)
    white = np.linspace(0, 1, _WAYPOINTS)[:, None] * fit.components.whiten(other, labels[:1])
    potential = evaluate(fit.colour(white, labels)).potential - fit.log_stretch(white, labels)
    valleys = np.maximum(np.minimum.accumulate(potential), np.minimum.accumulate(potential[::-1])[::-1])
    return not (potential <= valleys + _BARRIER).all()
