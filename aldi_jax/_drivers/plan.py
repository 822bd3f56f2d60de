"""Checking a call's shapes and settings, and gathering them for the compiled step."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._algebra.arrays import cast
from .._errors import warn
from .._evaluation.precision import check_precision
from .._evaluation.traced import Evaluate, in_jax
from .._samplers.base import Sampler
from .._targets.inputs import as_count
from .._targets.model import Model
from .._targets.start import read_ensemble
from .._targets.targets import Target

# Steps are counted in 32 bits.
_MOST_STEPS = 2**30


class Plan(eqx.Module):
    """Numbers are arrays here, so that changing one compiles nothing."""

    model: Model
    sampler: Sampler
    size: int
    num_warmup: Int[Any, ""]
    thin: Int[Any, ""]
    observe: Callable[[PyTree], PyTree] | None = None
    mesh: Mesh | None = eqx.field(static=True, default=None)  # shares the model runs of one ensemble

    @property
    def evaluate(self) -> Evaluate:
        return in_jax(self.model, self.sampler._needs(), self.mesh)

    def keep(self, positions: Float[Array, "N D"]) -> list[Array]:
        """The arrays that one draw holds."""
        return jax.tree.leaves(eqx.filter(self._observed(positions), eqx.is_array))

    def draw_shape(self) -> PyTree:
        shape = jax.ShapeDtypeStruct((self.size, self.model.dimension), self.model.dtype)
        return eqx.filter_eval_shape(self._observed, shape)

    def _observed(self, positions: Float[Array, "N D"]) -> PyTree:
        particles = self.model.space.position(positions)
        return particles if self.observe is None else self.observe(particles)


def arrays_of(shape: PyTree) -> list[jax.ShapeDtypeStruct]:
    return [leaf for leaf in jax.tree.leaves(shape) if isinstance(leaf, jax.ShapeDtypeStruct)]


def fill(shape: PyTree, arrays: list[Any]) -> PyTree:
    """`shape` with `arrays` in place of its array leaves."""
    remaining = iter(arrays)
    return jax.tree.map(
        lambda leaf: next(remaining) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf, shape
    )


def as_steps(value: Any, name: str, least: int) -> int:
    steps = as_count(value, name, least)
    if steps > _MOST_STEPS:
        raise ValueError(f"`{name}` must be at most {_MOST_STEPS}, but is {steps}.")
    return steps


def count_draws(num_steps: Any, thin: Any) -> int:
    num_steps, thin = as_count(num_steps, "num_steps", 1), as_count(thin, "thin", 1)
    if thin > num_steps:
        raise ValueError(
            f"`thin` is {thin} but `num_steps` is {num_steps}, so no draw would be kept. Lower `thin`."
        )
    return num_steps // thin


def make_plan(
    target: Target,
    initial: PyTree | int,
    sampler: Sampler,
    num_warmup: int = 0,
    thin: int = 1,
    observe: Callable[[PyTree], PyTree] | None = None,
    repeats: int | None = None,
) -> tuple[Plan, Float[Any, "*repeats N D"] | None]:
    """The plan, and the hidden starting ensemble unless it is to be drawn from the prior."""
    if not isinstance(sampler, Sampler):
        raise TypeError(f"`sampler` must be a sampler, such as `ALDI()`, but is {sampler!r}.")
    if observe is not None and not callable(observe):
        raise TypeError(f"`observe` must be a function of the particles, but is {type(observe).__name__}.")
    counts = (
        np.asarray(as_steps(*count), np.int32) for count in ((num_warmup, "num_warmup", 0), (thin, "thin", 1))
    )
    model, start = read_ensemble(target, initial, repeats)
    size = start if isinstance(start, int) else start.shape[-2]
    plan = Plan(model, cast(sampler, model.dtype), size, *counts, observe=observe)
    needs = sampler._needs()
    if not needs.gradient or needs.kalman_bucy:
        require_inverse_problem(model, f"This `{type(sampler).__name__}`")
    _check_size(sampler, size, model.dimension)
    check_precision(model)
    return plan, None if isinstance(start, int) else start


def require_inverse_problem(model: Model, who: str) -> None:
    if model.least_squares:
        return
    kind = "LogDensity" if model.prior is None else "LogLikelihood"
    cause = f"works from a forward model's outputs, which a `{kind}` does not have"
    if model.output is not None:
        cause = "needs a known noise, but `noise_covariance` is a function"
    raise ValueError(
        f"{who} {cause}. Use an `InverseProblem` with a constant `noise_covariance`, "
        "`infer(..., gradient_free=True)`, or a method with gradients, such as `ALDI()` or `EnsembleHMC()`."
    )


def _check_size(sampler: Sampler, size: int, dimension: int) -> None:
    name, enough = type(sampler).__name__, dimension + sampler._spare_particles
    if sampler._interacting and size < 2:
        raise ValueError(
            f"`{name}` needs at least 2 particles, but `initial` has shape {size, dimension}. "
            f"The layout is (N, D), one particle a row; use N ≥ {enough}."
        )
    sampler._check(size, dimension)
    if sampler._interacting and sampler._stochastic and size < enough:
        lost = (
            f"they stay in the {size - 1}-dimensional subspace of their start, "
            "and miss the posterior outside it"
            if size <= dimension
            else "it is not ergodic: the ensemble cannot change its orientation, "
            "so it keeps a trace of its start"
        )
        warn(
            f"`{name}` has N = {size} particles in D = {dimension} dimensions, so {lost}. "
            f"Use N ≥ D + {sampler._spare_particles} = {enough}. (The layout is (N, D), one particle a row.)"
        )
