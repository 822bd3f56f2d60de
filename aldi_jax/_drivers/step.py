"""One step of any sampler, with the policy for failed runs. Every driver but `infer` steps here."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._algebra.arrays import dot, select
from .._algebra.ensemble import centre
from .._algebra.threefry import fold_in
from .._evaluation import failures
from .._evaluation.points import Points
from .._evaluation.traced import Evaluate, Screen
from .._results.status import Code, Status
from .._samplers.base import Context, Proposal, TrajectorySampler
from .overshoot import overshot
from .plan import Plan

# A position this little above the worst particle, in misfit, belongs to the posterior.
_LIKELY = 2


class Failures(NamedTuple):
    total: Int[Array, ""]
    streaks: Int[Array, " N"]  # the steps since each particle last moved
    first_step: Int[Array, ""]
    first_particle: Int[Array, ""]
    first_position: Float[Array, " D"]


class State(NamedTuple):
    """All that the next step depends on. A checkpoint holds it whole."""

    key: UInt32[Array, " 2"]
    particles: Points
    memory: PyTree
    step: Int[Array, ""]  # steps completed
    time: Float[Array, ""]
    time_rounding: Float[Array, ""]
    lowest_misfit: Float[Array, ""]
    failures: Failures
    status: Status


class Log(NamedTuple):
    """The memory of a sampler whose steps vary in cost."""

    rounds: Int[Array, ""]  # of the model, the start included
    own: PyTree


def _key(key_data: UInt32[Array, " 2"], number: Int[Array, ""] | int) -> PRNGKeyArray:
    """A step's randomness depends on the run's key and the step's number alone. The start is step 0."""
    return fold_in(key_data, number)


def draw_start(plan: Plan, key_data: UInt32[Array, " 2"]) -> Float[Array, "N D"]:
    return plan.model.draw(jax.random.fold_in(_key(key_data, 0), 0), plan.size)


def begin(
    plan: Plan, key_data: UInt32[Array, " 2"], positions: Float[Array, "N D"], evaluate: Evaluate
) -> State:
    """Evaluates the start. A particle that fails there takes the place of a random survivor."""
    key, zero = _key(key_data, 0), jnp.zeros((), positions.dtype)
    # Interacting particles are distinct, so a forward model should tell them apart.
    distinct = plan.sampler._interacting and plan.model.data is not None
    screen = functools.partial(failures.stands_out, floor=_good_fit(plan), distinct=distinct)
    trial, (failed, _, bad_gradient) = _try(plan, evaluate, positions, screen)
    survivors = jnp.sum(~failed, dtype=jnp.int32)
    order = jnp.argsort(
        jnp.where(failed, 2, jax.random.uniform(jax.random.fold_in(key, 1), failed.shape, jnp.float32))
    )
    donors = order[(jnp.cumsum(failed, dtype=jnp.int32) - 1) % jnp.maximum(survivors, 1)]
    needed = max(2, min(-(-plan.size // 2), plan.model.dimension + 2)) if plan.sampler._interacting else 1
    faulty = survivors < needed
    particles = select(failed & ~faulty, trial.take(donors), trial)
    count = jnp.int32(0)
    no_failures = Failures(count, jnp.zeros(plan.size, jnp.int32), count, count, jnp.zeros_like(positions[0]))
    if isinstance(plan.sampler, TrajectorySampler):
        memory = Log(count + 1, plan.sampler._start(key, particles, plan.model.prior))
    else:
        memory = plan.sampler._init(jax.random.fold_in(key, 2), particles)
    faults = {Code.FAILED_START: faulty, Code.NAN_GRADIENT: faulty & (2 * bad_gradient.sum() > failed.sum())}
    return State(
        key=key_data,
        particles=particles,
        memory=memory,
        step=count,
        time=zero,
        time_rounding=zero,
        lowest_misfit=zero + jnp.inf,
        failures=_record(no_failures, failed, ~failed, count, positions),
        status=Status(_code(faults), count, plan.size - survivors, zero),
    )


def is_active(plan: Plan, state: State) -> Bool[Array, "*repeats"]:
    end = plan.sampler._end_time()
    healthy = state.status.code == Code.OK.value
    return healthy if end is None else healthy & (state.time < end)


def _context(plan: Plan, state: State, stage: int = 0) -> Context:
    key = _key(state.key, state.step + 1)
    return Context(
        key=jax.random.fold_in(key, stage) if len(plan.sampler._groups(plan.size)) > 1 else key,
        particles=state.particles,
        group=plan.sampler._groups(plan.size)[stage],
        memory=state.memory,
        prior=plan.model.prior,
        step=state.step,
        time=state.time,
        adapting=(state.step < plan.num_warmup) | (plan.num_warmup == 0),
        num_warmup=plan.num_warmup,
    )


def propose(plan: Plan, state: State, stage: int = 0) -> tuple[Context, Proposal]:
    context = _context(plan, state, stage)
    proposal = plan.sampler._propose(context)
    if not plan.sampler._stochastic:
        # With no noise to part them, copies made at the start would move as one for ever.
        proposal = proposal._replace(positions=_redraw(context.key, proposal.positions, _copied(state)))
    return context, proposal


def _copied(state: State) -> Bool[Array, " N"]:
    """The particles that failed at the start, and have not moved from the survivors that they copied."""
    return (state.step == 0) & (state.failures.streaks > 0)


def step(plan: Plan, state: State, evaluate: Evaluate) -> State:
    """Moves and then evaluates. A step that ends in a fault changes nothing but the status and the tally."""
    sampler, moved = plan.sampler, state
    if isinstance(sampler, TrajectorySampler):
        return _travel(plan, sampler, state, evaluate)
    usual = failures.typical(state.particles.potential, _good_fit(plan))
    attempts, step_size = [], jnp.zeros_like(state.time)
    for stage, group in enumerate(sampler._groups(plan.size)):
        context, proposal = propose(plan, moved, stage)
        old = moved.particles.take(group)
        screen = functools.partial(failures.jumped, previous=old.potential, usual=usual)
        trial, (failed, counted, bad_gradient) = _try(plan, evaluate, proposal.positions, screen)
        accepted, memory = sampler._accept(context, proposal, select(failed, old, trial), failed)
        new = select(accepted, trial, old)
        particles = jax.tree.map(functools.partial(_put, group), moved.particles, new)
        moved, step_size = moved._replace(particles=particles, memory=memory), proposal.step_size
        # A Metropolis test treats zero density exactly. To other samplers it is a failure.
        failed = counted if sampler._metropolised else failed
        attempts.append((failed, accepted, trial.positions, _cuts(plan, state, bad_gradient, trial)))
    failed, accepted, attempted, cuts = (jnp.concatenate(parts) for parts in zip(*attempts, strict=True))

    count, lowest = jnp.sum(failed, dtype=jnp.int32), jnp.minimum(state.lowest_misfit, usual)
    faults = {Code.ISOLATED: sampler._stalled(moved.memory)}
    if sampler._metropolised:
        faults[Code.NAN_GRADIENT] = cuts.any()
    else:
        faults[Code.FAILED_STEP] = 2 * count > plan.size
        stepped = accepted & ~_copied(state)
        too_long = overshot(plan, state.particles, moved.particles, stepped, plan.num_warmup - state.step)
        faults[Code.BLOW_UP] = (usual / failures.OUTLIER_RATIO > lowest) | (
            too_long & ~faults[Code.FAILED_STEP]
        )
    status = Status(_code(faults), state.step + 1, count, step_size)
    time, time_rounding = _add_time(state, step_size, sampler._end_time())
    moved = moved._replace(step=state.step + 1, time=time, time_rounding=time_rounding, lowest_misfit=lowest)

    active = is_active(plan, state)
    tally = _record(state.failures, failed, accepted, state.step + 1, attempted)
    tally, status = select(active, (tally, status), (state.failures, state.status))
    return select(active & (status.code == Code.OK.value), moved, state)._replace(
        failures=tally, status=status
    )


def _travel(plan: Plan, sampler: TrajectorySampler, state: State, evaluate: Evaluate) -> State:
    context = _context(plan, state)._replace(memory=state.memory.own)
    journey = sampler._travel(context, lambda positions: evaluate(positions, jnp.isnan))
    fatal, active = journey.fatal, is_active(plan, state)
    outlier = failures.jumped(fatal.potential, state.particles.potential, _good_fit(plan))
    _, failed, bad_gradient = failures.judge(plan.model, fatal.potential, fatal.gradient, outlier)
    count, cut = jnp.sum(failed, dtype=jnp.int32), _cuts(plan, state, bad_gradient, fatal).any()
    status = Status(_code({Code.NAN_GRADIENT: cut}), state.step + 1, count, journey.step_size)
    tally = state.failures._replace(total=state.failures.total + count)
    rounds = state.memory.rounds + journey.rounds
    status, tally, rounds = select(
        active, (status, tally, rounds), (state.status, state.failures, state.memory.rounds)
    )
    time = _add_time(state, journey.rounds.astype(state.time.dtype) * journey.step_size, None)
    particles, number, (time, rounding) = select(
        active & ~cut,
        (journey.particles, state.step + 1, time),
        (state.particles, state.step, (state.time, state.time_rounding)),
    )
    # After a fault nothing reads the sampler's memory, which is too large to guard at every step.
    memory = Log(rounds, journey.memory)
    return State(state.key, particles, memory, number, time, rounding, state.lowest_misfit, tally, status)


def _try(
    plan: Plan, evaluate: Evaluate, positions: Float[Array, "N D"], screen: Screen
) -> tuple[Points, failures.Verdict]:
    trial = evaluate(positions, screen)
    total = trial.positions if trial.gradient is None else trial.positions + trial.gradient
    return trial, failures.judge(plan.model, trial.potential, total, screen(trial.potential))


def _cuts(plan: Plan, state: State, bad_gradient: Bool[Array, " M"], trial: Points) -> Bool[Array, " M"]:
    """Where a gradient is missing at a density that matters. In the warm-up, particles may be far out."""
    likely = trial.potential < state.particles.potential.max() + _LIKELY
    return bad_gradient & likely & (state.step >= plan.num_warmup)


def _put(group: slice, whole: Array, part: Array) -> Array:
    return part if len(part) == len(whole) else whole.at[group].set(part)


def _good_fit(plan: Plan) -> int:
    return plan.model.dimension if plan.model.output is None else plan.model.output.size


def _code(faults: dict[Code, Bool[Array, ""]]) -> Int[Array, ""]:
    code = jnp.int32(Code.OK.value)
    for fault, happened in faults.items():
        code = jnp.where(happened, jnp.int32(fault.value), code)
    return code


def _record(
    tally: Failures,
    failed: Bool[Array, " N"],
    moved: Bool[Array, " N"],
    number: Int[Array, ""],
    tried: Float[Array, "N D"],
) -> Failures:
    particle = jnp.argmax(failed).astype(jnp.int32)
    first = select(
        tally.total == 0, (number, particle, jax.lax.stop_gradient(tried[particle])), tuple(tally[2:])
    )
    return Failures(
        tally.total + jnp.sum(failed, dtype=jnp.int32), jnp.where(moved, 0, tally.streaks + 1), *first
    )


def _add_time(state: State, step_size: Float[Array, ""], end: float | None) -> tuple[Array, Array]:
    """Kahan's sum, or float32 would lose the steps of a long run. It lands exactly on `end`."""
    addend = step_size - state.time_rounding
    time = state.time + addend
    rounding = (time - state.time) - addend
    if end is not None:
        time = jnp.where(time >= end * (1 - 4 * float(jnp.finfo(time.dtype).eps)), end, time)
    return time, rounding


def _redraw(
    key: PRNGKeyArray, positions: Float[Array, "N D"], chosen: Bool[Array, " N"]
) -> Float[Array, "N D"]:
    """Gives the chosen particles fresh draws with about the ensemble's mean and covariance."""
    size = len(positions)
    columns = min(size, 256)
    deviations = centre(positions)[
        jax.random.permutation(key, size)[:columns] if columns < size else slice(None)
    ]
    weights = jax.random.normal(key, (size, columns), positions.dtype) / columns**0.5
    return select(chosen, positions.mean(axis=0, keepdims=True) + dot(weights, deviations), positions)
