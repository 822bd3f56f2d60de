"""The posterior as it looks inside a conditional map, where the usual fitters and checks can work on it."""

import abc
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit.approximation import Approximation
from ..._fit.conditional import Conditional
from ..._fit.maps import Chain
from ..._fit.marginals import Marginals


class Inner(NamedTuple):
    """With no maps, everything stays as it is."""

    nest: Chain

    @classmethod
    def of(cls, fit: Approximation) -> "Inner":
        return cls(
            Chain(tuple(part for part in fit.shared.maps if isinstance(part, Conditional | Marginals)))
        )

    def fit(self, outer: Approximation) -> Approximation:
        return outer._replace(shared=Chain(outer.shared.maps[len(self.nest.maps) :]))

    def outer_fit(self, fit: Approximation) -> Approximation:
        return fit._replace(shared=Chain(self.nest.maps + fit.shared.maps))

    def points(self, outer: Points) -> Points:
        if not self.nest.maps:
            return outer
        gradient = outer.positions if outer.gradient is None else outer.gradient
        white, gradient, log_determinant = self.nest.inverse(outer.positions, gradient)
        return Points(white, outer.potential - log_determinant, None if outer.gradient is None else gradient)

    def outer_points(self, evaluate: Evaluator, points: Points) -> Points:
        """At a model run each."""
        return evaluate(self.nest.forward(points.positions)[0]) if self.nest.maps else points

    def evaluator(self, evaluate: Evaluator) -> Evaluator:
        return cast(Evaluator, _Pulled(evaluate, self.nest)) if self.nest.maps else evaluate


class Wrapped(abc.ABC):
    """Serves as the `Evaluator` that it wraps, but for another density."""

    def __init__(self, evaluate: Evaluator):
        self.evaluate = evaluate

    def __getattr__(self, name: str) -> Any:
        return self if name == "with_residuals" else getattr(self.evaluate, name)

    @abc.abstractmethod
    def __call__(self, positions: Float[np.ndarray, "M D"], near: object = None) -> Points: ...


class _Pulled(Wrapped):
    def __init__(self, evaluate: Evaluator, nest: Chain):
        super().__init__(evaluate)
        self._nest = nest

    def __call__(self, positions: Float[np.ndarray, "M D"], near: object = None) -> Points:
        outer, log_determinant = self._nest.forward(positions)
        points = self.evaluate(outer)
        potential = points.potential - log_determinant
        gradient = self._nest.pull_back(positions, points.slopes)
        worked = np.isfinite(potential + gradient.sum(axis=1))
        return Points(positions, np.where(worked, potential, np.inf), np.where(worked[:, None], gradient, 0))
