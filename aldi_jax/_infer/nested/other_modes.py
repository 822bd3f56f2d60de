"""Whether a nested map, which has one mode, would drop another that the last fit or its particles had."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit.approximation import Approximation
from ..._fit.mixture import squares
from ..adapt import merging
from .inner import Inner

# A stray's log importance weight is this far above that of any draw. So many of the heaviest are tested.
_HEAVIER = 3.0
_MOST_STRAYS = 2
# A particle whose Φ is this much higher has been left behind, as in a neck, and is in no mode that matters.
_NEGLIGIBLE = 10.0


def are_lost(
    evaluate: Evaluator, old: Approximation, particles: Points, new: Approximation, draws: Points
) -> bool:
    """A search takes the parts of one funnel for several modes. Only a barrier makes them so."""
    places = _places(evaluate, old, particles.values(), new, draws)
    return any(merging.has_barrier(evaluate, new, place[None]) for place in places)


def _places(
    evaluate: Evaluator, old: Approximation, known: Points, new: Approximation, draws: Points
) -> Iterator[Float[np.ndarray, " D"]]:
    """Where another mode may lie, inside the map."""
    labels = old.nearest(known.positions)
    inside = Inner.of(new).points(known).positions
    for label in np.setdiff1d(labels, np.bincount(labels).argmax()):
        yield np.median(inside[labels == label], axis=0)

    # A component may have no particle just now, and one component may span two modes.
    if old.size > 1:
        centres = old.colour(np.zeros((old.size, inside.shape[1])), np.arange(old.size))
        known = concatenate([known, evaluate(centres)])
    weights = _log_weights(new, known)
    heavy = weights > _log_weights(new, draws).max() + _HEAVIER
    rows = np.flatnonzero(heavy & (_levels(new, known) < _levels(new, draws).max() + _NEGLIGIBLE))
    label = np.zeros(1, int)
    for row in rows[np.argsort(-weights[rows])][:_MOST_STRAYS]:
        stray = evaluate(known.positions[[row]])
        white = new.whiten(stray.positions, label)
        yield new.components.colour(white, label)[0]
        # Its noise in many unknowns makes a slope that hides a barrier. Along the force there is little.
        force = white - new.white_gradient(stray.slopes, white, label)
        white = np.vstack([0 * white, force * np.sum(white * force) / squares(force)])
        centre, end = _levels(new, evaluate(new.colour(white, label.repeat(2))))
        if end < centre + _NEGLIGIBLE:
            yield new.components.colour(white[1:], label)[0]


def _log_weights(fit: Approximation, points: Points) -> Float[np.ndarray, " N"]:
    return -points.potential - fit.log_density(points.positions)


def _levels(fit: Approximation, points: Points) -> Float[np.ndarray, " N"]:
    """Φ inside the map."""
    return Inner.of(fit).points(points.values()).potential
