"""What is asked of a PyMC model only after a fit, and so is translated when it is first wanted."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .program import Values
from .pytensor import as_jax, quietly


class Parts:
    """The functions take PyMC's own unconstrained `values`, under the names of their variables."""

    def __init__(self, model: Any, values: dict[str, Any]):
        self._model = model
        self._values = values

    @functools.cached_property
    def jacobians(self) -> Callable[[Values], Values]:
        """The log determinant of each transform."""
        model = self._model
        terms = {
            rv.name: transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs).sum()
            for rv in model.free_RVs
            if (transform := model.rvs_to_transforms[rv]) is not None
        }
        graphs = model.replace_rvs_by_values(list(terms.values())) if terms else []
        return self._translated(self._values, dict(zip(terms, graphs, strict=True)))

    @functools.cached_property
    def pointwise(self) -> Callable[[Values], Values]:
        """The log-likelihood of each observation."""
        model = self._model
        return self._translated(
            self._values, {rv.name: model.logp([rv], sum=False)[0] for rv in model.observed_RVs}
        )

    @functools.cached_property
    def observations(self) -> Callable[[Values], Values]:
        model = self._model
        return self._translated({}, {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs})

    def draw_prior(self, rng: np.random.Generator, count: int) -> Values:
        import pymc

        free = self._model.free_RVs
        for rv in free:
            if cuts_prior(rv, self._model.rvs_to_transforms[rv]):
                raise ValueError(
                    f"The prior cannot be drawn from: the transform of {rv.name!r} may cut off a part of it."
                )
        try:
            with quietly(), np.errstate(all="ignore"):
                draws = pymc.draw(free, count, random_seed=rng, mode="FAST_COMPILE")
        except (NotImplementedError, TypeError) as error:
            raise ValueError(f"The prior cannot be drawn from: {str(error).splitlines()[0]}") from None
        found: dict[str, Any] = {}
        for rv, values in zip(free, draws, strict=True):
            values = np.asarray(values, jax.dtypes.canonicalize_dtype(rv.dtype))
            found[rv.name] = values[None] if count == 1 else values
        return found

    @staticmethod
    def _translated(inputs: dict[str, Any], outputs: dict[str, Any]) -> Callable[[Values], Values]:
        # It is kept, and so must hold nothing of a trace that first wants it.
        with jax.ensure_compile_time_eval():
            return as_jax(inputs, outputs) if outputs else lambda values: {}


def cuts_prior(rv: Any, transform: Any) -> bool:
    """A user's transform, such as `ordered`, cuts off a part of the prior and does not make up for it."""
    from pymc.distributions.transforms import _default_transform

    return transform is not None and type(transform) is not type(_default_transform(rv.owner.op, rv))
