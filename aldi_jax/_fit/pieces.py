"""Several Gaussians for one curved mode. Without gradients, only the proposal can follow a bend."""

import numpy as np
from jaxtyping import Bool, Float

from . import clusters
from .clusters import Cloud
from .mixture import Mixture

_MOST_POINTS, _MOST_PIECES = 4000, 16
# More pieces must raise the mean log density of unseen particles by this much.
_WORTHWHILE = 0.05


def refine(
    rng: np.random.Generator,
    modes: Mixture,
    positions: Float[np.ndarray, "M D"],
    held_out: Bool[np.ndarray, " M"],
) -> Mixture:
    """`modes`, or a finer mixture if that predicts better. It keeps them, lightly weighted, for the tails."""
    rows = rng.permutation(len(positions))[:_MOST_POINTS]
    seen, unseen, whole = (
        Cloud(positions[part], np.ones(len(part)))
        for part in (rows[~held_out[rows]], rows[held_out[rows]], rows)
    )
    # The chains repeat themselves, so only other chains can judge a split.
    best, best_score, pieces = None, clusters.mean_log_density(modes, unseen), modes
    while 2 * pieces.size <= _MOST_PIECES:
        size, pieces = pieces.size, clusters.refit(rng, pieces, seen, splits=1)
        if pieces.size <= size:
            break
        score = clusters.mean_log_density(_join(modes, pieces), unseen)
        if score > best_score + _WORTHWHILE:
            best, best_score = pieces, score
    return modes if best is None else _join(modes, clusters.refit(rng, best, whole, splits=0))


def _join(modes: Mixture, pieces: Mixture) -> Mixture:
    # Flatter weights favour the thin ends, where a particle would otherwise linger.
    weights = np.sqrt(pieces.weights) / np.sqrt(pieces.weights).sum()
    return clusters.join([modes, pieces._replace(weights=weights)], [0.2, 0.8])
