"""Which coordinates may set the scale of others, at a cost that does not grow with their number.

The part of ∇Φ that is even in a random step is the gradient of the curvature along that step. A member of a
hierarchy has such a part too, but only while its scale parameter takes part in the step.
"""

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from .site import STEP, Site, gradients

_PROBES = 8
_SEARCHES = 2
_MOST_CANDIDATES = 12
# A growth of the summed curvature, over one sd, that does not count.
_SLIGHT = 0.15


def find(
    rng: np.random.Generator, evaluate: Evaluator, site: Site, hints: Int[np.ndarray, " H"]
) -> Int[np.ndarray, " K"]:
    """The likeliest first. Strong ones hide weak ones, until they are held still."""
    dimension = len(site.centre)
    found = hints[:0]
    suspects = hints
    for _ in range(_SEARCHES):
        sizes = np.abs(_even(rng, evaluate, site, found)).mean(axis=0)
        sizes[suspects] = 0
        fresh = np.argsort(-sizes)[: min(_MOST_CANDIDATES, (dimension - len(suspects)) // 4)]
        suspects = np.union1d(suspects, fresh[sizes[fresh] > _SLIGHT])
        if len(suspects) == len(found):
            break
        held = _even(rng, evaluate, site, suspects)[:, suspects]
        growth = np.abs(held.mean(axis=0))
        steadiness = (growth > _SLIGHT) * growth / (held.std(axis=0) + 1e-300)
        found = suspects = suspects[np.argsort(-steadiness)[: np.sum(steadiness > 0.5)]]
        if not len(found):
            break
    return found


def _even(
    rng: np.random.Generator, evaluate: Evaluator, site: Site, held: Int[np.ndarray, " H"]
) -> Float[np.ndarray, "P D"]:
    """For steps of one sd, and over one sd of each coordinate."""
    steps = site.steps(rng, _PROBES, held)
    slopes = gradients(evaluate, site.centre + np.vstack([steps, -steps, 0 * steps[:1]]))
    return np.nan_to_num(slopes[:_PROBES] + slopes[_PROBES:-1] - 2 * slopes[-1]) * site.spread / STEP**2
