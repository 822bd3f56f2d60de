"""What `run` and `AskTell` put in a checkpoint. These names are the format, and outlive those in the code."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._evaluation.points import Points
from .._results.status import Status
from .._samplers.base import Sampler
from .._storage.checkpoint import Checkpoint, digest
from .plan import Plan
from .step import Failures, Log, State


def settings(
    plan: Plan,
    sampler: Sampler,
    start: Float[np.ndarray, "*repeats N D"] | None,
    repeats: int | None,
    shapes: list[jax.ShapeDtypeStruct],
) -> dict[str, str]:
    """The arguments that a resumed call must repeat. `sampler` is the caller's, before any rounding."""
    found = {"sampler": type(sampler).__name__}
    for field in dataclasses.fields(sampler):
        value = getattr(sampler, field.name)
        has_arrays = any(map(eqx.is_array, jax.tree.leaves(value)))
        found[f"sampler `{field.name.lstrip('_')}`"] = digest(value) if has_arrays else repr(value)
    return found | {
        "ensemble shape": str((plan.size, plan.model.dimension)),
        "number of `repeats`": str(repeats),
        "`num_warmup`": str(plan.num_warmup),
        "`thin`": str(plan.thin),
        "draw shape (`observe`)": str([(shape.shape, shape.dtype.name) for shape in shapes]),
        # Single precision hides the rounding by which two machines' hidden positions may differ.
        "start (`initial`)": digest(None if start is None else start.astype(np.float32)),
    }


def to_arrays(state: State) -> dict[str, Any]:
    return dict(zip(_names(state), jax.tree.leaves(state), strict=True))


def from_arrays(checkpoint: Checkpoint, template: State, arrays: dict[str, np.ndarray]) -> State:
    """`template` filled by name, so that no array can land in the wrong place."""
    if isinstance(template.memory, Log):
        # Earlier releases lack the last leaf, `Memory.revised`.
        last = len(jax.tree.leaves(template.memory)) - 1
        arrays = {f"sampler.{last}": np.zeros(template.step.shape, bool)} | arrays
    for name, expected in to_arrays(template).items():
        if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (expected.shape, expected.dtype):
            raise checkpoint.refusal(f"is damaged: it lacks `{name}` of shape {expected.shape}")
    return jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in _names(template)])


def _names(state: State) -> list[str]:
    """A name for each leaf of `state`."""

    def named(kind: Any, **fields: Any) -> Any:
        return kind(**fields)

    particles = state.particles
    names = named(
        State,
        key="key",
        particles=named(
            Points,
            positions="positions",
            potential="misfit",
            gradient=None if particles.gradient is None else "gradient",
            residuals=None if particles.residuals is None else "residuals",
        ),
        memory=[f"sampler.{i}" for i in range(len(jax.tree.leaves(state.memory)))],
        step="step",
        time="time",
        time_rounding="time_rounding",
        lowest_misfit="lowest_misfit",
        failures=named(
            Failures,
            total="failures.total",
            streaks="failures.streaks",
            first_step="failures.first_step",
            first_particle="failures.first_particle",
            first_position="failures.first_position",
        ),
        status=named(
            Status,
            code="status.code",
            step="status.step",
            _count="status.count",
            _step_size="status.step_size",
        ),
    )
    return jax.tree.leaves(names)
