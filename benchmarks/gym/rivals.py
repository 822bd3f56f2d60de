"""The rivals, from the same start as `infer`. Each runs one chain, so that it pays for one warm-up.

A rival has two settings, and is credited with the better. Its sampling is scaled down to `MIN_ESS` exactly.
"""

import collections
import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Generator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aldi_jax._results.diagnostics import diagnose

from ..scoreboard import Timeout, cpu_limit, shorten
from .runs import MIN_ESS, Limits, Outcome, judge
from .targets import Target

# A chain gives stretches without end: the draws of each, which are none in the warm-up, and its gradients.
Chain = Generator[tuple[Float[np.ndarray, "draw D"] | None, int], None, None]

STRETCH = 100
MOST_DENSE = 200  # unknowns, for a dense mass matrix
MOST_NUMBERS = 2**24  # that a chain keeps before it is thinned


def nuts(target: Target, key: int, warmup: int, dense: bool) -> Chain:
    from numpyro.infer.hmc import hmc

    initialise, advance = hmc(lambda x: -target.log_density(x), algo="NUTS")

    def step(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        state = advance(state)
        return state, (state.z, state.num_steps)

    stretch = jax.jit(lambda state: jax.lax.scan(step, state, length=STRETCH))
    state = jax.jit(lambda key: initialise(jnp.asarray(target.start), warmup, dense_mass=dense, rng_key=key))(
        jax.random.key(key)
    )
    for done in itertools.count(0, STRETCH):
        state, (draws, steps) = stretch(state)
        yield (np.asarray(draws) if done >= warmup else None), int(steps.sum())


def nutpie(target: Target, key: int, warmup: int) -> Chain:
    """It runs in a thread of its own, and calls the compiled gradient from Python."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    @jax.jit
    def packed(position: Array) -> Array:
        value, gradient = jax.value_and_grad(target.log_density)(position)
        return jnp.append(gradient, value)

    calls, drawn = [0], collections.deque()

    def log_density(position: np.ndarray) -> tuple[float, np.ndarray]:
        values = np.asarray(packed(position))
        calls[0] += 1
        return float(values[-1]), values[:-1]

    def record(position: np.ndarray) -> dict[str, np.ndarray]:
        drawn.append((np.array(position), calls[0]))
        calls[0] = 0
        return {"unused": np.zeros(1)}

    # It refuses a start at which a partial derivative is zero.
    start = target.start + 1e-3 * np.random.default_rng(key).normal(size=target.start.size)
    model = from_pyfunc(
        start.size,
        lambda: log_density,
        lambda *_: record,
        [np.dtype(float)],
        [(1,)],
        ["unused"],
        make_initial_point_fn=lambda _: start.copy(),
    )
    settings = {"low_rank_modified_mass_matrix": True, "progress_bar": False, "return_raw_trace": True}
    sampler = nutpie.sample(
        model, tune=warmup, draws=10**6, chains=1, seed=key + 1, blocking=False, **settings
    )
    try:
        for done in itertools.count(0, STRETCH):
            while len(drawn) < STRETCH:
                # This raises the error of a sampler that has failed.
                with contextlib.suppress(TimeoutError):
                    sampler.wait(timeout=0.02)
            draws, counts = zip(*(drawn.popleft() for _ in range(STRETCH)), strict=True)
            yield (np.array(draws) if done >= warmup else None), sum(counts)
    finally:
        sampler.cancel()


def mams(target: Target, key: int, pilot: int, chains: int, adjusting: int) -> Chain:
    """The Metropolis-adjusted microcanonical sampler, with trajectories of random length."""
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as dynamic

    # The warm-up does not report its gradients. A step of its integrator takes two, a tuning takes 0.3 of
    # its 1,000 steps, and half of the adjusting steps are trajectories of two. Counted, it is a little more.
    yield None, 2 * (300 + pilot + chains * (300 + adjusting))

    keys, start = jax.random.split(jax.random.key(key), 5), jnp.asarray(target.start)
    # Parts of the warm-up run eagerly, and would compile the density one operation at a time.
    target = target._replace(log_density=jax.jit(target.log_density))
    tuned = blackjax.mclmc_lrd_warmup(
        target.log_density,
        start,
        keys[0],
        k=min(start.size, 40),
        pilot_num_samples=pilot,
        num_chains=chains,
        inner_kernel="adjusted_mclmc",
        adjusted_num_steps=adjusting,
    )
    # Nor does it say where it ended. So a pilot as long as its own finds the typical set again, for free.
    arrived, *_ = blackjax.mclmc_find_L_and_step_size(
        mclmc_kernel=blackjax.mcmc.mclmc.build_kernel(),
        num_steps=5 * pilot,
        state=blackjax.mcmc.mclmc.init(start, target.log_density, keys[3]),
        rng_key=keys[4],
        logdensity_fn=target.log_density,
        frac_tune3=0.0,
    )
    sampler = blackjax.adjusted_mclmc_dynamic(
        target.log_density,
        tuned.step_size,
        inverse_mass_matrix=tuned.inverse_mass_matrix,
        integration_steps_fn=dynamic.make_random_trajectory_length_fn(True),
        integration_steps_params=(tuned.L / tuned.step_size,),
    )

    def step(state: tuple, key: Array) -> tuple[tuple, tuple[Array, Array]]:
        state, info = sampler.step(key, state)
        return state, (state.position, info.num_integration_steps)

    stretch = jax.jit(lambda state, key: jax.lax.scan(step, state, jax.random.split(key, STRETCH)))
    state = sampler.init(arrived.position, keys[1])
    for index in itertools.count():
        state, (draws, steps) = stretch(state, jax.random.fold_in(keys[2], index))
        yield np.asarray(draws), 2 * int(steps.sum())


SETTINGS: dict[str, dict[str, Callable[[Target, int], Chain]]] = {
    "nuts": {
        "diagonal": functools.partial(nuts, warmup=500, dense=False),
        "dense": functools.partial(nuts, warmup=500, dense=True),
    },
    "nutpie": {
        "short warm-up": functools.partial(nutpie, warmup=300),
        "default warm-up": functools.partial(nutpie, warmup=800),
    },
    "mams": {
        "short warm-up": functools.partial(mams, pilot=2000, chains=1, adjusting=1000),
        "default warm-up": functools.partial(mams, pilot=5000, chains=4, adjusting=3000),
    },
}


def follow(target: Target, chain: Chain, budget: float) -> Outcome:
    """Until the worst bulk or tail ESS is `MIN_ESS`, looking each time the chain has grown by a quarter."""
    kept, warming, sampling, looked, stride = [], 0, 0, 0, 1
    for draws, gradients in chain:
        if draws is None:
            warming += gradients
        else:
            sampling += gradients
            kept.append(draws[::stride].copy())
            if sum(part.size for part in kept) > MOST_NUMBERS and stride < STRETCH:
                kept, stride = [np.concatenate(kept)[::2]], 2 * stride
        spent, ess = warming + sampling >= budget, 0.0
        if kept and (spent or sampling >= 1.25 * looked):
            rows, looked = np.concatenate(kept), sampling
            ess = float(np.min(np.nan_to_num(diagnose(rows[None])[:2])))
            if ess >= MIN_ESS:
                return judge(target, rows, warming + sampling * MIN_ESS / ess, f"warm-up {warming:,}")
        if spent:
            return Outcome("unfinished", cause=f"ESS {ess:.0f} after {warming + sampling:,} gradients")
    raise AssertionError("A chain has no end.")


def best(method: str, target: Target, key: int, limits: Limits) -> Outcome:
    """The second setting is stopped once it has cost more than a right first one."""
    outcomes, budget = [], float(limits.gradients)
    for name, begin in SETTINGS[method].items():
        if name == "dense" and target.start.size > MOST_DENSE:
            continue
        try:
            with warnings.catch_warnings(), cpu_limit(limits.seconds):
                warnings.simplefilter("ignore")
                with contextlib.closing(begin(target, key)) as chain:
                    outcome = follow(target, chain, budget)
        except Timeout:
            outcome = Outcome("unfinished", cause=f"over {limits.seconds} CPU seconds")
        except (RuntimeError, ValueError) as error:
            outcome = Outcome("unfinished", cause=shorten(str(error)))
        outcomes.append(outcome._replace(details=f"{name}; {outcome.details}".strip("; ")))
        if outcome.verdict == "right":
            budget = outcome.gradients
    return min(outcomes, key=lambda outcome: (outcome.verdict != "right", outcome.gradients or np.inf))
