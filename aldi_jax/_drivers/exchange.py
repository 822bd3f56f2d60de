"""Steps whose model runs happen outside JAX: hand out positions, and take in outputs."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .._evaluation.bind import bind
from .._evaluation.devices import fetch, place
from .._evaluation.traced import given
from .job import Job
from .plan import Plan
from .step import State, begin, is_active, propose, step


class Exchange:
    """`state` is None until the starting ensemble has been evaluated."""

    def __init__(self, job: Job, who: str):
        plan = job.plan
        if plan.sampler._needs().gradient:
            raise ValueError(
                f"{who} gives model outputs only, but this `{type(plan.sampler).__name__}` needs gradients. "
                "Use a gradient-free sampler on an `InverseProblem`, such as `ALDI(gradient_free=True)`; "
                "or for any target, `infer(..., gradient_free=True)` or `AskTell.infer`."
            )
        assert plan.model.output is not None
        self._job = job
        self._plan = place(dataclasses.replace(plan, model=plan.model.without_function()), None)
        self._propose, self._step = bind(_propose, self._plan), bind(_step, self._plan)
        self.output_shape = (*job.start.shape[:2], plan.model.output.size)
        self.state: State | None = None
        self._hidden: np.ndarray | None = None

    def template(self) -> State:
        outputs = jax.ShapeDtypeStruct(self.output_shape, self._job.start.dtype)
        return eqx.filter_eval_shape(_begin, self._plan, self._job.keys, self._job.start, outputs)

    def ask(self) -> tuple[Float[np.ndarray, "R N D"], Bool[np.ndarray, "R N"]]:
        """Physical positions, and which are worth a model run. The others repeat the last good ones."""
        space = self._job.plan.model.space
        if self.state is None:
            return np.array(space.physical(self._job.start)), np.ones(self.output_shape[:2], bool)
        hidden = self._proposed()
        wanted = np.isfinite(hidden).all(axis=2) & np.asarray(is_active(self._job.plan, self.state))[:, None]
        return space.physical(np.where(wanted[..., None], hidden, self.state.particles.positions)), wanted

    def attempt(self, outputs: Float[np.ndarray, "R N K"]) -> tuple[State, list[np.ndarray]]:
        """The state that `outputs` lead to, and its draw. Nothing changes until `commit`."""
        with np.errstate(over="ignore"):
            outputs = outputs.astype(self._job.start.dtype)
        if self.state is None:
            return fetch(_begin(self._plan, self._job.keys, self._job.start, outputs)), []
        state, draw = fetch(self._step(self.state, self._proposed(), outputs))
        return state, [leaf[:, None] for leaf in draw]

    def commit(self, state: State) -> None:
        self.state, self._hidden = state, None

    def _proposed(self) -> Float[np.ndarray, "R N D"]:
        if self._hidden is None:
            self._hidden = np.asarray(self._propose(self.state))
        return self._hidden


@eqx.filter_jit
def _begin(
    plan: Plan, keys: UInt32[Array, "R 2"], positions: Float[Any, "R N D"], outputs: Float[Any, "R N K"]
) -> State:
    return jax.vmap(lambda key, rows, told: begin(plan, key, rows, given(plan.model, rows, told)))(
        keys, positions, outputs
    )


def _propose(plan: Plan, states: State) -> Float[Array, "R N D"]:
    return jax.vmap(lambda state: propose(plan, state)[1].positions)(states)


def _step(
    plan: Plan, states: State, positions: Float[Any, "R N D"], outputs: Float[Any, "R N K"]
) -> tuple[State, list[Array]]:
    states = jax.vmap(lambda state, rows, told: step(plan, state, given(plan.model, rows, told)))(
        states, positions, outputs
    )
    return states, jax.vmap(plan.keep)(states.particles)
