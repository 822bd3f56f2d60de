"""The engine of `run` for a model that JAX can trace: compiled chunks of steps, on every device."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._evaluation.devices import SPLIT, WHOLE, fetch, host_lanes, in_threads, mesh_of, place
from .._evaluation.lapack import must_run_alone
from .._samplers.base import TrajectorySampler
from .._storage.memory import bytes_of
from .job import Job
from .plan import Plan
from .step import State, begin, is_active, step

_BUFFER_BYTES = 2**23
_MOST_DRAWS = 1024


class Compiled:
    """Repeats are sharded over the devices, or on a lone CPU device split into lanes that threads run.

    One ensemble shares its model runs among the devices instead.
    """

    detail, error = "", None

    def __init__(self, job: Job, sharded_start: bool):
        self._job, self._count = job, len(job.keys)
        devices, self._repeat_mesh, particle_mesh = jax.devices(), None, None
        distributed, lanes = jax.process_count() > 1, host_lanes()
        split = not distributed and (self._count > 1 or sharded_start)
        if split and must_run_alone(_first_step, job.plan, job.keys[0], job.start[0]):
            devices, lanes = devices[:1], 1
        if len(devices) > 1 and self._count > 1:
            self._repeat_mesh = mesh_of(devices if distributed else devices[: self._count])
        elif len(devices) > 1 and (distributed or sharded_start or jax.default_backend() != "cpu"):
            # The CPU devices of one process share its cores, so there it would only add communication.
            particle_mesh = mesh_of(devices)
        self._mesh = self._repeat_mesh or particle_mesh
        self._plan = place(dataclasses.replace(job.plan, mesh=particle_mesh), self._mesh)

        parts = self._repeat_mesh.size if self._repeat_mesh else min(self._count, lanes)
        width = -(-self._count // parts)
        parts = parts if self._repeat_mesh else -(-self._count // width)
        # Copies of the last repeat fill the last part, so that one program serves all.
        rows = np.minimum(np.arange(parts * width), self._count - 1)
        self._rows = [rows] if self._repeat_mesh else np.split(rows, parts)
        self.capacity = int(np.clip(_BUFFER_BYTES // max(1, width * bytes_of(job.shapes)), 1, _MOST_DRAWS))
        self._lanes: list[State] = []
        self._compiled: set[Callable[..., Any]] = set()

    def template(self) -> State:
        return eqx.filter_eval_shape(_begin, self._job.plan, (self._job.keys, self._job.start), None)

    def start(self) -> None:
        self._lanes = self._each(_begin, self._scatter((self._job.keys, self._job.start)))

    def restore(self, state: State) -> None:
        self._lanes = self._scatter(state)

    def state(self) -> State:
        return self._gather(self._lanes)

    def advance(self, first: int, stop: int) -> list[np.ndarray]:
        """Takes the steps after `first` up to `stop`, which keep at most `capacity` draws."""
        chunks = self._each(_chunk, self._lanes, np.asarray([first, stop], np.int32), self.capacity)
        self._lanes = [state for state, _ in chunks]
        kept = self._job.kept_by(stop) - self._job.kept_by(first)
        if not kept:
            return [np.empty((self._count, 0, *leaf.shape[2:]), leaf.dtype) for leaf in chunks[0][1]]
        return self._gather([[leaf[:, :kept] for leaf in fetch(draws)] for _, draws in chunks])

    def _each(self, function: Callable[..., Any], lanes: list[Any], *shared: Any) -> list[Any]:
        def call(lane: Any) -> Any:
            # A mesh that the caller has set would clash with ours.
            with contextlib.nullcontext() if self._mesh is None else jax.set_mesh(self._mesh):
                return jax.block_until_ready(function(self._plan, lane, self._repeat_mesh, *shared))

        if function in self._compiled:
            return in_threads(call, lanes)
        # Threads that met a new function together would each compile it.
        self._compiled.add(function)
        return [call(lanes[0]), *in_threads(call, lanes[1:])]

    def _scatter(self, tree: PyTree) -> list[PyTree]:
        parts = (
            [tree]
            if self._count == 1
            else [jax.tree.map(lambda x, r=rows: x[r], tree) for rows in self._rows]
        )
        return [place(part, self._mesh, SPLIT if self._repeat_mesh else WHOLE) for part in parts]

    def _gather(self, lanes: list[PyTree]) -> PyTree:
        def join(*parts: np.ndarray) -> np.ndarray:
            return (parts[0] if len(parts) == 1 else np.concatenate(parts))[: self._count]

        return jax.tree.map(join, *fetch(lanes))


def _over_devices(function: Callable[[Any], Any], mesh: Mesh | None) -> Callable[[Any], Any]:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT, check_vma=False)


def _over_repeats(plan: Plan, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def mapped(tree: PyTree) -> PyTree:
        # `vmap` masks every value in a loop of varying length, even for a single repeat.
        if isinstance(plan.sampler, TrajectorySampler) and len(jax.tree.leaves(tree)[0]) == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], tree)))
        return jax.vmap(function)(tree)

    return mapped


def _first_step(plan: Plan, key_data: UInt32[Array, " 2"], positions: Float[Array, "N D"]) -> PyTree:
    if isinstance(plan.sampler, TrajectorySampler):
        # Its own factorisations are never batched.
        return plan.evaluate(positions, jnp.isnan)
    return step(plan, begin(plan, key_data, positions, plan.evaluate), plan.evaluate)


@eqx.filter_jit
def _begin(plan: Plan, start: tuple[UInt32[Array, "R 2"], Float[Array, "R N D"]], mesh: Mesh | None) -> State:
    return _over_devices(jax.vmap(lambda start: begin(plan, start[0], start[1], plan.evaluate)), mesh)(start)


@eqx.filter_jit
def _chunk(
    plan: Plan, states: State, mesh: Mesh | None, bounds: Int[Array, " 2"], capacity: int
) -> tuple[State, list[Array]]:
    """The bounds are arrays, so one program serves chunks and runs of every length."""
    first, stop = bounds
    move = _over_repeats(plan, lambda state: step(plan, state, plan.evaluate))
    keep = jax.vmap(lambda state: plan.keep(state.particles))

    def to_next_draw(carry: tuple[Any, Any, State, list[Array]]) -> tuple[Any, Any, State, list[Array]]:
        position, slot, states, buffers = carry
        kept = jnp.maximum(position - plan.num_warmup, 0) // plan.thin
        until = jnp.minimum(stop, plan.num_warmup + (kept + 1) * plan.thin)
        _, states = jax.lax.while_loop(
            lambda inner: (inner[0] < until) & is_active(plan, inner[1]).any(),
            lambda inner: (inner[0] + 1, move(inner[1])),
            (position, states),
        )
        # A chunk that stops between two draws writes one that the host ignores.
        pairs = zip(buffers, keep(states), strict=True)
        return (
            until,
            slot + 1,
            states,
            [jax.lax.dynamic_update_index_in_dim(*pair, slot, 1) for pair in pairs],
        )

    def advance(states: State) -> tuple[State, list[Array]]:
        shapes = jax.eval_shape(keep, states)
        buffers = [jnp.zeros((leaf.shape[0], capacity, *leaf.shape[1:]), leaf.dtype) for leaf in shapes]
        return jax.lax.while_loop(lambda carry: carry[0] < stop, to_next_draw, (first, 0, states, buffers))[
            2:
        ]

    return _over_devices(advance, mesh)(states)
