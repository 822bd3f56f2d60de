"""Other samplers at their best. Each is built from a log density and posterior draws to start from.

Warm-up and sampling are timed apart, so that the time to any ESS follows, with no overshoot and no pilot.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.hmc import hmc

from .report import timed

Density = Callable[[Float[Array, " D"]], Float[Array, ""]]
Starts = Float[np.ndarray, "M D"]

WARMUP, ENSEMBLE_CHAINS, ENSEMBLE_STRETCH = 500, 32, 200


class Trial(NamedTuple):
    draws: Float[np.ndarray, "chain draw D"]
    seconds: tuple[float, float]  # of the warm-up, and of the sampling
    runs: tuple[int, int]


class Rival(NamedTuple):
    # From a key, and the seconds and the number of draws after either of which it stops sampling.
    trial: Callable[[PRNGKeyArray, float, int], Trial]
    compilation: float


def one_at_a_time(density: Density) -> Density:
    """For a density that calls LAPACK. In jaxlib 0.10, a batch of such calls on every core waits for ever."""
    guarded = jax.custom_jvp(sequential_vmap(density))

    @guarded.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = sequential_vmap(jax.value_and_grad(density))(*primals)
        return value, gradient @ tangents[0]

    return guarded


def _pick(key: PRNGKeyArray, starts: Starts, count: int) -> Float[Array, "count D"]:
    return jnp.asarray(starts)[jax.random.randint(key, (count,), 0, len(starts))]


def _on_each_device(begin: Callable[..., Any], stretch: Callable[..., Any], discarded: int = 0) -> Rival:
    """`begin(key)` and the first `discarded` stretches are the warm-up."""
    keys_of = functools.partial(jax.random.split, num=jax.device_count())
    began, keys = time.perf_counter(), keys_of(jax.random.key(0))
    lowered = jax.pmap(begin).lower(keys)
    first = lowered.compile()
    compilation = time.perf_counter() - began
    state, _ = jax.block_until_ready(first(keys))
    seconds, advance = timed(lambda: jax.pmap(stretch).lower(state).compile())

    def trial(key: PRNGKeyArray, limit: float, enough: int) -> Trial:
        keys = jax.block_until_ready(keys_of(key))
        warming, (state, runs) = timed(lambda: first(keys))
        counts, draws, durations = [np.sum(np.asarray(runs))], [], [warming]
        while sum(durations[1 + discarded :]) < limit and sum(map(len, draws[discarded:])) < enough:
            duration, (state, drawn, runs) = timed(functools.partial(advance, state))
            drawn = np.asarray(drawn)
            draws.append(drawn.reshape(-1, drawn.shape[-1]))
            counts.append(np.sum(np.asarray(runs)))
            durations.append(duration)
        shape = (-1, *drawn.shape[-2:])
        kept = np.concatenate([rows.reshape(shape) for rows in draws[discarded:]], axis=1)
        split = 1 + discarded
        return Trial(kept, *((sum(each[:split]), sum(each[split:])) for each in (durations, counts)))

    return Rival(trial, compilation + seconds)


def nuts(density: Density, starts: Starts, dense: bool = True) -> Rival:
    """NumPyro's kernel in a plain loop, which compiles faster than its `MCMC`: one chain a core."""
    initialise, advance = hmc(lambda u: -density(u), algo="NUTS")

    def begin(key: PRNGKeyArray) -> tuple[Any, int]:
        start_key, key = jax.random.split(key)
        # The default shrinkage blurs a thin posterior, and is needed only for short first windows.
        settings = {"dense_mass": dense, "regularize_mass_matrix": starts.shape[1] > 10}
        return initialise(_pick(start_key, starts, 1)[0], WARMUP, rng_key=key, **settings), 1

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = advance(state)
        return state, (state.z, state.num_steps)

    def stretch(state: Any) -> tuple[Any, Array, Array]:
        state, (draws, steps) = jax.lax.scan(step, state, length=WARMUP)
        return state, draws, steps.sum()

    return _on_each_device(begin, stretch, discarded=1)


def _ensemble(adapt: Callable[..., Any], kernel: Callable[[dict[str, Any]], Any], starts: Starts) -> Rival:
    """One of BlackJAX's ensembles a core."""

    def begin(key: PRNGKeyArray) -> tuple[Any, Array]:
        keys = jax.random.split(key, 3)
        states, settings, runs = adapt(keys[0], _pick(keys[1], starts, ENSEMBLE_CHAINS))
        return (keys[2], states, settings), runs

    def stretch(state: Any) -> tuple[Any, Array, Array]:
        key, states, settings = state
        keys, move = jax.random.split(key, ENSEMBLE_STRETCH + 1), jax.vmap(kernel(settings).step)

        def step(states: Any, key: PRNGKeyArray) -> tuple[Any, tuple[Array, Array]]:
            states, info = move(jax.random.split(key, ENSEMBLE_CHAINS), states)
            return states, (states.position, jnp.broadcast_to(info.num_integration_steps, ENSEMBLE_CHAINS))

        states, (draws, steps) = jax.lax.scan(step, states, keys[1:])
        return (keys[0], states, settings), draws.swapaxes(0, 1), steps.sum()

    return _on_each_device(begin, stretch)


def chees(density: Density, starts: Starts) -> Rival:
    """ChEES-HMC with a diagonal mass matrix."""
    functions = {}

    def adapt(key: PRNGKeyArray, start: Array) -> tuple[Any, dict[str, Any], Array]:
        adaptation = blackjax.chees_adaptation(density, ENSEMBLE_CHAINS, mass_matrix_estimation="diagonal")
        optimiser = optax.adam(0.1, b1=0, b2=0.95)
        (states, settings), info = adaptation.run(
            key, start, 0.01, optimiser, WARMUP, max_sampling_steps=10**5
        )
        functions.update({name: value for name, value in settings.items() if callable(value)})
        arrays = {name: value for name, value in settings.items() if not callable(value)}
        return states, arrays, info.info.num_integration_steps.sum()

    return _ensemble(adapt, lambda settings: blackjax.dhmc(density, **settings, **functions), starts)


def meads(density: Density, starts: Starts) -> Rival:
    """A step of MEADS is one gradient, so it warms up for more of them."""

    def adapt(key: PRNGKeyArray, start: Array) -> tuple[Any, dict[str, Any], int]:
        (states, settings), _ = blackjax.meads_adaptation(density, ENSEMBLE_CHAINS).run(
            key, start, 2 * WARMUP
        )
        return states, settings, 2 * WARMUP * ENSEMBLE_CHAINS

    return _ensemble(adapt, lambda settings: blackjax.ghmc(density, **settings), starts)


def nutpie(density: Density, starts: Starts) -> Rival:
    """Its NUTS with the low-rank mass matrix. It calls the compiled JAX gradient from Python."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def packed(position: Array) -> Array:
        value, gradient = jax.value_and_grad(density)(position)
        return jnp.append(gradient, value)

    dimension, compiled = starts.shape[1], jax.jit(packed)
    compilation, _ = timed(lambda: compiled(starts[0]))

    def trial(key: PRNGKeyArray, limit: float, enough: int) -> Trial:
        draws, stamps, runs = [], [], [0]

        def log_density(position: np.ndarray) -> tuple[float, np.ndarray]:
            values = np.asarray(compiled(position))
            runs[0] += 1
            return float(values[-1]), values[:-1]

        def record(position: np.ndarray) -> dict[str, np.ndarray]:
            draws.append(np.array(position))
            stamps.append((time.perf_counter(), runs[0]))
            return {"u": draws[-1]}

        model = from_pyfunc(
            dimension,
            lambda: log_density,
            lambda *_: record,
            [np.dtype(float)],
            [(dimension,)],
            ["u"],
            make_initial_point_fn=lambda seed: starts[seed % len(starts)].copy(),
        )
        settings = {"low_rank_modified_mass_matrix": True, "progress_bar": False, "return_raw_trace": True}
        seed, began = int(jax.random.key_data(key)[-1]) + 1, time.perf_counter()
        nutpie.sample(model, tune=WARMUP, draws=4 * WARMUP, chains=1, seed=seed, **settings)
        (warm, warm_runs), (end, all_runs) = stamps[WARMUP - 1], stamps[-1]
        # Threads would wait for Python's lock. One chain is credited as if each core ran one in a process.
        cores = jax.device_count()
        return Trial(
            np.array(draws[WARMUP:])[None],
            (warm - began, (end - warm) / cores),
            (cores * warm_runs, all_runs - warm_runs),
        )

    return Rival(trial, compilation)


def walkers(density: Density, starts: Starts) -> Rival:
    """emcee with differential evolution moves, which beat its default, on a compiled, batched density."""
    dimension, batched = starts.shape[1], jax.jit(jax.vmap(density))
    count, distinct = max(64, 4 * dimension), np.unique(starts, axis=0)
    compilation, _ = timed(lambda: [batched(starts[:rows]) for rows in (count, count // 2)])

    def log_density(positions: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.asarray(batched(positions)), nan=-np.inf, neginf=-np.inf)

    def trial(key: PRNGKeyArray, limit: float, enough: int) -> Trial:
        rng = np.random.RandomState(np.asarray(jax.random.key_data(key)))
        start = emcee.State(rng.permutation(distinct)[:count], random_state=rng.get_state())
        ensemble = emcee.EnsembleSampler(
            count, dimension, log_density, moves=emcee.moves.DEMove(), vectorize=True
        )
        # It has nothing to tune, so from posterior draws it needs no warm-up. It forgets in about 4D steps.
        thin, length = max(1, dimension // 5), max(1000, 80 * dimension)
        seconds, _ = timed(lambda: ensemble.run_mcmc(start, length // thin, thin_by=thin))
        return Trial(np.swapaxes(ensemble.get_chain(), 0, 1), (0, seconds), (0, count * length))

    return Rival(trial, compilation)
