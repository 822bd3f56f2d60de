"""The samplers as BlackJAX algorithms. BlackJAX goes by duck typing, so it need not be installed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._algebra.arrays import cast
from .._drivers.derivatives import guarded
from .._drivers.outcome import final_status
from .._drivers.plan import Plan, as_steps, current, make_plan
from .._drivers.sample import checked_start
from .._drivers.step import State, step
from .._results.status import Code, Status
from .._samplers.base import Sampler, TrajectorySampler
from .._targets.inputs import as_key_data
from .._targets.layout import Layout
from .._targets.targets import Target


class EnsembleState(NamedTuple):
    position: PyTree  # the whole ensemble, in physical values
    inner: State


class EnsembleInfo(NamedTuple):
    ok: Bool[Array, ""]
    status: Status


class Algorithm(NamedTuple):
    init: Callable[..., EnsembleState]
    step: Callable[[PRNGKeyArray, EnsembleState], tuple[EnsembleState, EnsembleInfo]]


def as_blackjax(target: Target, sampler: Sampler, *, num_warmup: int = 0) -> Algorithm:
    """An `init` / `step` pair for BlackJAX's loops. A position is the whole ensemble, with leading axis N.

    An adaptive step is fixed after `num_warmup` steps. Each step's info has `ok` and `status`; after a fault
    the ensemble stops moving.

    >>> algorithm = aj.as_blackjax(aj.LogDensity(lambda u: -0.5 * jnp.sum(u**2)), aj.ALDI(0.05))
    >>> state = algorithm.init(jax.random.normal(jax.random.key(0), (8, 2)))
    >>> state, info = algorithm.step(jax.random.key(1), state)
    >>> state.position.shape, bool(info.ok)
    ((8, 2), True)
    """
    warmup = np.asarray(as_steps(num_warmup, "num_warmup", 0), np.int32)

    def init(position: PyTree | int, rng_key: PRNGKeyArray | None = None) -> EnsembleState:
        plan, hidden = make_plan(target, position, sampler, num_warmup)
        if hidden is None and rng_key is None:
            raise ValueError("To draw the particles from the prior, `init` needs `rng_key`.")
        key_data = jnp.zeros(2, jnp.uint32) if rng_key is None else as_key_data(rng_key)
        return guarded(lambda: _init(plan, key_data, hidden), plan, hidden, lambda state: state.inner)

    def advance(rng_key: PRNGKeyArray, state: EnsembleState) -> tuple[EnsembleState, EnsembleInfo]:
        # A state may hold no functions, so the plan is rebuilt from its shapes.
        hidden = state.inner.particles.positions
        model = target._model(Layout.of(target._sampled(state.position), 1), hidden.dtype)
        model = current(model, sampler, None, 1)
        plan = Plan(model, cast(sampler, hidden.dtype), len(hidden), warmup, np.ones((), np.int32))
        inner = state.inner._replace(key=as_key_data(rng_key))
        return guarded(lambda: _step(plan, inner), plan, inner, lambda pair: pair[0].inner)

    return Algorithm(init, advance)


def _wrap(plan: Plan, state: State) -> EnsembleState:
    return EnsembleState(plan.model.space.position(state.particles.positions), state)


@eqx.filter_jit
def _init(plan: Plan, key_data: Any, hidden: Any) -> EnsembleState:
    return _wrap(plan, checked_start(plan, key_data, hidden))


@eqx.filter_jit
def _step(plan: Plan, state: State) -> tuple[EnsembleState, EnsembleInfo]:
    state = step(plan, state, plan.evaluate)
    status = final_status(plan, state) if isinstance(plan.sampler, TrajectorySampler) else state.status
    return _wrap(plan, state), EnsembleInfo(status.code == Code.OK.value, status)
