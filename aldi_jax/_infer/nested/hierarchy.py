"""A field's prior and its hyperparameters: as the target declares them, or as probes of the model show."""

import numpy as np
from jaxtyping import Int

from ..._evaluation.evaluator import Evaluator
from ..._fit.field_prior import Declared, FieldPrior
from ..._targets.dependent import declared_field
from ..._targets.model import Model
from . import correlated, independent, mixed, narrowing, non_centred, scales
from .site import Site

# Each costs some runs in every round, and Newton's method their square.
_MOST_PARENTS = 64
# Unknowns, for measuring a dense prior. Each position of its map costs this cubed.
_MOST_DENSE = 128
# Members of a declared one. The map holds about a hundred of its roots at a time.
_MOST_DENSE_DECLARED = 1024

Hierarchy = tuple[FieldPrior, Int[np.ndarray, " H"]]


def declared(model: Model) -> Hierarchy | None:
    """All unknowns but the field are its hyperparameters."""
    field = declared_field(model.space.link)
    if field is None:
        return None
    prior = Declared(field, np.dtype(model.dtype).name)
    if len(prior.members) > _MOST_DENSE_DECLARED and prior.is_dense(model.dimension):
        return None
    return _if_few((prior, np.setdiff1d(np.arange(model.dimension), prior.members)))


def hidden(
    rng: np.random.Generator, evaluate: Evaluator, site: Site, hints: Int[np.ndarray, " H"]
) -> Hierarchy | None:
    suspects = scales.find(rng, evaluate, site, hints)
    may_be_dense = evaluate.model.dimension <= _MOST_DENSE
    if found := non_centred.measure(evaluate, site, suspects):
        return _if_few((may_be_dense and mixed.measure(evaluate, site, found[0])) or found)
    held, rates = narrowing.find(rng, evaluate, site, suspects)
    if not 0 < len(rates) <= _MOST_PARENTS:
        return None
    if may_be_dense:
        found = correlated.measure(evaluate, site, held, rates)
    return _if_few(found or independent.measure(rng, evaluate, site, held, rates))


def _if_few(found: Hierarchy | None) -> Hierarchy | None:
    return found if found and 0 < len(found[1]) <= _MOST_PARENTS and len(found[0].members) else None
