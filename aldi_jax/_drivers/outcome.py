"""From a run's last state to its result."""

import dataclasses

import numpy as np
from jaxtyping import PyTree

from .._algebra.arrays import namespace
from .._results.result import Result
from .._results.status import Code
from .plan import Plan
from .step import State


def make_result(plan: Plan, state: State, draws: PyTree, particles: PyTree, detail: str = "") -> Result:
    xp, status, end = namespace(state), state.status, plan.sampler._end_time()
    # The step that met a fault ran the model too.
    rounds = (status.step + 1).astype(int)
    if end is not None:
        short = (status.code == Code.OK.value) & (state.time < end)
        status = dataclasses.replace(status, code=xp.where(short, np.int32(Code.UNFINISHED), status.code))
    return Result(
        draws=draws,
        particles=particles,
        status=dataclasses.replace(status, _detail=detail),
        time=state.time,
        num_evaluations=rounds * plan.size,
        num_failures=state.failures.total.astype(int),
        _interacting=plan.sampler._interacting,
        _observed=plan.observe is not None,
    )
