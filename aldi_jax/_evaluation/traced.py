"""Turning positions, or outputs computed elsewhere, into evaluated particles."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from .._algebra.arrays import select
from .._targets.model import Model
from . import call
from .call import differentiating
from .devices import over_particles
from .lapack import in_one_thread
from .needs import Needs
from .points import Points
from .version import version_of

# Which misfits mark a failed run.
Screen = Callable[[Float[Array, " N"]], Bool[Array, " N"]]
Evaluate = Callable[[Float[Array, "N D"], Screen], Points]


def from_residuals(positions: Float[Array, "N D"], residuals: Float[Array, "N K"]) -> Points:
    return Points(positions, jnp.sum(residuals**2, axis=1) / 2, None, residuals)


def in_jax(model: Model, needs: Needs, mesh: Mesh | None = None, guarded_work: float = 0.0) -> Evaluate:
    """With `guarded_work`, from `lapack.work_to_guard`, the gradient may run beside other programs."""

    def without_gradient(positions: Float[Array, "N D"], screen: Screen) -> Points:
        return from_residuals(positions, over_particles(partial(call.residuals, model), mesh)(positions))

    def with_gradient(positions: Float[Array, "N D"], screen: Screen) -> Points:
        one = partial(call.with_gradient, model)
        one = partial(in_one_thread, one, guarded_work) if guarded_work else one
        (potential, residuals), gradient = over_particles(one, mesh)(positions)
        return Points(positions, potential, gradient, residuals if needs.residuals else None)

    def kalman_bucy(positions: Float[Array, "N D"], screen: Screen) -> Points:
        with differentiating():
            residuals, pull_back = jax.vjp(over_particles(partial(call.residuals, model), mesh), positions)
            particles = from_residuals(positions, residuals)
            worked = ~screen(particles.potential)
            usable = select(worked, residuals, jnp.zeros_like(residuals))
            weights = (usable + usable.sum(axis=0, keepdims=True) / worked.sum(dtype=residuals.dtype)) / 2
            try:
                if not version_of(model).factorises and model.present is None:
                    return particles._replace(gradient=pull_back(weights)[0])
            except ValueError as error:
                if not call.needs_forward_mode(error):
                    raise
        return by_particle(positions, weights)

    def by_particle(positions: Float[Array, "N D"], weights: Float[Array, "N K"]) -> Points:
        """A second pass, for a model that cannot be pulled back as one batch."""

        def one(row: Float[Array, " D+K"]) -> Any:
            hidden, weight = row[: model.dimension], row[model.dimension :]
            return call.adjoint(model, lambda u: (call.residuals(model, u), None), hidden, weight)

        (residuals, _), gradient = over_particles(one, mesh)(jnp.hstack([positions, weights]))
        return from_residuals(positions, residuals)._replace(gradient=gradient)

    if not needs.gradient:
        return without_gradient
    return kalman_bucy if needs.kalman_bucy else with_gradient


def given(model: Model, positions: Float[Array, "N D"], outputs: Float[Array, "N K"]) -> Evaluate:
    """For a model that has already run, at the `positions` that the step is about to ask for."""
    assert model.data is not None
    particles = from_residuals(positions, model.data.whiten(outputs))
    return lambda positions, screen: particles
