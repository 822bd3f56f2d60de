"""Which of the particles that have descended share a mode."""

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial.distance
from jaxtyping import Float, Int

from .._evaluation.oracle import Oracle, Points
from .._fit.low_rank import LowRank
from .descent import Descent

# In standard deviations. Trajectories cross between modes that are nearer than this.
_APART = 5.0
# A gap counts if it is this many times the usual distance to the nearest particle, which curvature sets.
_GAP = 3.0
# In log density. A fit's volume is uncertain by about one more for each of its directions.
_NEGLIGIBLE = 20.0
# In log density. Chains pass over a lower barrier.
_BARRIER = 4.0
_CROSSINGS = np.array([0.25, 0.5, 0.75])


def find(oracle: Oracle, descent: Descent) -> Int[np.ndarray, " N"]:
    """Each particle's group, numbered in order of appearance, or -1 where its density is negligible."""
    levels, labels = descent.levels, np.full(len(descent.levels), -1)
    best = np.sort(levels)[: len(levels) // 2]
    scatter = np.median(np.abs(best - np.median(best)))
    rows = np.flatnonzero(levels <= levels.min() + _NEGLIGIBLE + descent.fit.rank + 10 * scatter)
    distances = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(descent.centres[rows]))
    links = np.column_stack(scipy.sparse.csgraph.minimum_spanning_tree(distances + 1).nonzero())
    if len(links):
        lengths = distances[tuple(links.T)]
        cut = lengths > max(_APART, _GAP * np.quantile(lengths, 0.25))
        if cut.any():
            # A particle in a tail is far from the rest too, but nothing stands between them.
            ends = (descent.points.take(rows[end]) for end in links[cut].T)
            cut[cut] = ~(_barriers(oracle, descent.fit, *ends) < _BARRIER)
        links = links[~cut]
    linked = np.zeros(distances.shape, bool)
    linked[tuple(links.T)] = True
    labels[rows] = scipy.sparse.csgraph.connected_components(linked, directed=False)[1]
    return labels


def _barriers(oracle: Oracle, fit: LowRank, first: Points, second: Points) -> Float[np.ndarray, " L"]:
    """How far Φ rises above each straight line, once the dip between two draws of a Gaussian is filled."""
    labels, share = np.zeros(len(first.potential), int), _CROSSINGS[:, None]
    step = fit.whiten(second.positions, labels) - fit.whiten(first.positions, labels)
    change = fit.white_gradient(second.response - first.response, step, labels)
    dips = share * (1 - share) * np.minimum(step**2, change**2).sum(axis=1) / 2
    between = [
        oracle(first.positions + t * (second.positions - first.positions)).potential for t in _CROSSINGS
    ]
    line = (1 - share) * first.potential + share * second.potential
    return (between + dips - line).max(axis=0)
