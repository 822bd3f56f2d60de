"""The host's record of one run: its checked start, draws, checkpoint and warnings."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from .._algebra.arrays import is_traced
from .._algebra.span import span
from .._samplers.base import Sampler
from .._targets.inputs import as_count, as_key_data
from .._targets.targets import Target
from .checkpoint import Checkpoint, by_name, digest, identify, restore
from .devices import fetch
from .memory import allocate, hand_over, require_room
from .plan import Plan, arrays_of, fill, make_plan
from .result import Result, make_result
from .status import Code, warn
from .step import State, draw_start

_STUCK_STEPS = 50


class Job:
    """Every array here leads with an axis of repeats, of length 1 if none were asked for."""

    def __init__(
        self,
        key: PRNGKeyArray,
        target: Target,
        initial: PyTree | int,
        sampler: Sampler,
        *,
        num_warmup: int,
        thin: int,
        num_draws: int = 0,
        observe: Callable[[PyTree], PyTree] | None = None,
        repeats: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ):
        if is_traced(key, target, initial, sampler):
            raise TypeError("This driver runs on the host. Under `jit`, `vmap` or `grad`, use `sample`.")
        self.repeats = None if repeats is None else as_count(repeats, "repeats", 1)
        key_data = as_key_data(key)
        self.plan, given = make_plan(target, fetch(initial), sampler, num_warmup, thin, observe, self.repeats)
        self.draw_shape = self.plan.draw_shape()
        self.shapes = arrays_of(self.draw_shape)
        count = self.repeats or 1
        require_room(count * num_draws, self.shapes)

        self.keys = fetch(key_data[None] if self.repeats is None else _split(key_data, self.repeats))
        start = fetch(_draw_starts(self.plan, self.keys)) if given is None else given
        self.start = np.broadcast_to(start, (count, *start.shape[-2:]))
        if sampler._interacting:
            for ensemble in start.reshape(-1, *start.shape[-2:]):
                self._require_span(ensemble)

        self._draws = [allocate((count, num_draws, *shape.shape), shape.dtype) for shape in self.shapes]
        self._row = np.dtype(
            [("", shape.dtype.newbyteorder("<"), (count, *shape.shape)) for shape in self.shapes]
        )
        self._num_kept = 0
        self._warned = False
        self.position = 0  # steps behind the run; a repeat that has stopped has completed fewer
        self.checkpoint = None
        if checkpoint is not None:
            identity = identify("run", key_data, target, self.plan.model) | self._settings(sampler, given)
            self.checkpoint = Checkpoint(checkpoint, identity)

    def kept_by(self, position: int) -> int:
        return max(0, position - int(self.plan.num_warmup)) // int(self.plan.thin)

    def resume(self, template: Callable[[], State]) -> State | None:
        saved = self.checkpoint and self.checkpoint.load()
        if self.checkpoint is None or saved is None:
            return None
        state = restore(self.checkpoint, template(), saved.arrays)
        rows = saved.draws.view(self._row) if self._row.itemsize else np.empty(0, self._row)
        self._extend([np.swapaxes(rows[name], 0, 1) for name in self._row.names or ()])
        self.position = int(saved.arrays["position"])
        return state

    def record(self, position: int, state: State, draws: list[np.ndarray], save: bool = True) -> None:
        """Takes in the draws up to `position`. If the save fails, nothing changes."""
        if self.checkpoint is not None and save:
            rows = np.empty(self.kept_by(position) - self.kept_by(self.position), self._row)
            for name, leaf in zip(self._row.names or (), draws, strict=False):
                rows[name] = np.swapaxes(leaf, 0, 1)
            self.checkpoint.save(by_name(state) | {"position": position}, rows.tobytes())
        self._extend(draws)
        self.position = position

    def result(self, state: State, detail: str = "") -> Result:
        """Where every repeat met a fault, the draws end with the last good step."""
        faulty = (state.status.code != Code.OK).all()
        count = min(self._num_kept, self.kept_by(int(state.step.max()))) if faulty else self._num_kept
        draws = [leaf[:, :count] for leaf in self._draws]
        particles = self.plan.model.space.position(state.particles.positions)
        result = make_result(self.plan, state, fill(self.draw_shape, draws), fetch(particles), detail)
        if self.repeats is None:
            result = jax.tree.map(lambda leaf: leaf[0, ...] if eqx.is_array(leaf) else leaf, result)
        return hand_over(result)

    def interrupted(self, state: State, detail: str) -> Result:
        code = np.full_like(state.status.code, Code.INTERRUPTED)
        return self.result(state._replace(status=dataclasses.replace(state.status, code=code)), detail)

    def warn_of_failures(self, state: State, detail: str = "") -> None:
        """Once a run. A Metropolis test treats failures exactly, so there they are only counted."""
        tally = state.failures
        if self._warned or self.plan.sampler._metropolised or not tally.count.any():
            return
        self._warned = True
        i = int(np.argmax(tally.count > 0))
        position = np.array2string(
            self.plan.model.space.physical(tally.first_position[i]), threshold=8, precision=6
        )
        warn(
            f"The model failed for particle {tally.first_particle[i]} at step {tally.first_step[i]}"
            f"{'' if self.repeats is None else f' of repeat {i}'}, at position {position}. Such a particle returns to "
            f"its last good position, or is redrawn if it had none; `num_failures` counts them. {detail}".strip()
        )

    def warn_of_ending(self, state: State) -> None:
        sampler, needed = self.plan.sampler, min(self.plan.size - 1, self.plan.model.dimension)
        stuck = np.argwhere(state.failures.streaks >= np.maximum(_STUCK_STEPS, state.step[:, None] // 4))
        if sampler._stochastic and len(stuck):
            warn(
                f"Particle {stuck[0, 1]} is stuck: its last {state.failures.streaks[tuple(stuck[0])]} moves failed or were rejected, "
                "which biases the draws. Lower `step_size`, or start nearer the posterior."
            )
        if sampler._interacting and not sampler._collapses:
            spanned = min(span(ensemble, slack=4) for ensemble in state.particles.positions)
            if spanned < needed:
                warn(
                    f"The ensemble has collapsed: above rounding it spans {spanned} of {needed} dimensions, so its spread "
                    "is not to be trusted. Use float64 (`jax_enable_x64`), a smaller `step_size` or more particles."
                )

    def _extend(self, draws: list[np.ndarray]) -> None:
        if not draws:
            return
        total = self._num_kept + draws[0].shape[1]
        for i, (held, new) in enumerate(zip(self._draws, draws, strict=True)):
            if total > held.shape[1]:
                self._draws[i] = allocate(
                    (len(held), max(total, 2 * held.shape[1]), *held.shape[2:]), held.dtype
                )
                self._draws[i][:, : self._num_kept] = held[:, : self._num_kept]
            self._draws[i][:, self._num_kept : total] = new
        self._num_kept = total

    def _require_span(self, ensemble: Float[np.ndarray, "N D"]) -> None:
        size, dimension = ensemble.shape
        spanned, needed = span(ensemble), min(size - 1, dimension)
        if spanned >= needed:
            return
        constant = np.flatnonzero((ensemble == ensemble[0]).all(axis=0))
        if len(constant) == dimension:
            cause = (
                "all particles are identical. Start from particles that differ, such as draws from the prior"
            )
        elif len(constant) and size > dimension:
            value = self.plan.model.space.physical(ensemble[0])[constant[0]]
            cause = f"coordinate {constant[0]} is {value} in every particle. Start from particles that differ in it"
        else:
            cause = (
                f"its deviations are linearly dependent, to the rounding of {ensemble.dtype}. "
                "Start from distinct particles, scattered in every direction"
            )
        raise ValueError(f"The ensemble `initial` spans {spanned} of {needed} dimensions: {cause}.")

    def _settings(self, sampler: Sampler, given: Any) -> dict[str, str]:
        settings = {"sampler": type(sampler).__name__}
        for field in dataclasses.fields(sampler):
            value = getattr(sampler, field.name)
            if not field.name.startswith("_"):
                settings[f"sampler `{field.name}`"] = digest(value) if eqx.is_array(value) else repr(value)
        return settings | {
            "ensemble shape": str(self.start.shape[1:]),
            "number of `repeats`": str(self.repeats),
            "`num_warmup`": str(self.plan.num_warmup),
            "`thin`": str(self.plan.thin),
            "draw shape (`observe`)": str([(shape.shape, shape.dtype.name) for shape in self.shapes]),
            # Single precision hides the rounding by which two machines' hidden positions may differ.
            "start (`initial`)": digest(None if given is None else given.astype(np.float32)),
        }


@eqx.filter_jit
def _split(key_data: UInt32[Array, " 2"], repeats: int) -> UInt32[Array, "R 2"]:
    return jax.random.key_data(
        jax.random.split(jax.random.wrap_key_data(key_data, impl="threefry2x32"), repeats)
    )


def _draw_starts(plan: Plan, keys: UInt32[Any, "R 2"]) -> Float[Array, "R N D"]:
    return _draw_each(dataclasses.replace(plan, model=plan.model.without_function(), observe=None), keys)


@eqx.filter_jit
def _draw_each(plan: Plan, keys: UInt32[Array, "R 2"]) -> Float[Array, "R N D"]:
    return jax.vmap(lambda key: draw_start(plan, key))(keys)
