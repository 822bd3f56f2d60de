"""Other samplers at their best. Each builds a function from a key to draws and a count of model runs.

They start beside the posterior's median, a help that `infer` does not get.
"""

from collections.abc import Callable

import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.hmc import hmc

Density = Callable[[Float[Array, " D"]], Float[Array, ""]]
Sampler = Callable[[PRNGKeyArray], tuple[Float[Array, "chain draw D"], Array | int]]

NUTS_WARMUP, ENSEMBLE_WARMUP, ENSEMBLE_CHAINS = 500, 500, 32


def _beside(key: PRNGKeyArray, centre: np.ndarray, root: np.ndarray, count: int) -> Float[Array, "count D"]:
    return centre + 0.1 * jax.random.normal(key, (count, len(centre))) @ root


def _on_each_device(chains: Callable[[PRNGKeyArray], tuple[Array, Array]]) -> Sampler:
    mapped = jax.pmap(chains)

    def sampler(key: PRNGKeyArray) -> tuple[np.ndarray, int]:
        draws, evaluations = jax.device_get(mapped(jax.random.split(key, jax.device_count())))
        return draws.reshape(-1, *draws.shape[-2:]), evaluations.sum()

    return sampler


def nuts(density: Density, centre: np.ndarray, root: np.ndarray, length: int, dense: bool = True) -> Sampler:
    """NumPyro's kernel, with warm-up and sampling in one loop, which compiles faster than its `MCMC`."""
    initialise, advance = hmc(lambda u: -density(u), algo="NUTS")

    def chain(key: PRNGKeyArray) -> tuple[Array, Array]:
        start_key, key = jax.random.split(key)
        # The default shrinkage blurs a thin posterior, and is needed only for short first windows.
        settings = {"dense_mass": dense, "regularize_mass_matrix": len(centre) > 10}
        state = initialise(_beside(start_key, centre, root, 1)[0], NUTS_WARMUP, rng_key=key, **settings)

        def step(state, _):
            state = advance(state)
            return state, (state.z, state.num_steps)

        draws, steps = jax.lax.scan(step, state, length=NUTS_WARMUP + length)[1]
        return draws[NUTS_WARMUP:], steps.sum()

    return _on_each_device(chain)


def _blackjax_draws(key: PRNGKeyArray, step: Callable, states: object, length: int) -> tuple[Array, Array]:
    def advance(states, key):
        states, info = jax.vmap(step)(jax.random.split(key, ENSEMBLE_CHAINS), states)
        return states, (
            states.position,
            jnp.sum(jnp.broadcast_to(info.num_integration_steps, ENSEMBLE_CHAINS)),
        )

    draws, steps = jax.lax.scan(advance, states, jax.random.split(key, length))[1]
    return draws.swapaxes(0, 1), steps.sum()


def chees(density: Density, centre: np.ndarray, root: np.ndarray, length: int) -> Sampler:
    """BlackJAX's ChEES-HMC with a diagonal mass matrix: one ensemble a core."""

    def ensemble(key: PRNGKeyArray) -> tuple[Array, Array]:
        keys = jax.random.split(key, 3)
        adaptation = blackjax.chees_adaptation(density, ENSEMBLE_CHAINS, mass_matrix_estimation="diagonal")
        start, optimiser = _beside(keys[0], centre, root, ENSEMBLE_CHAINS), optax.adam(0.1, b1=0, b2=0.95)
        (states, settings), info = adaptation.run(
            keys[1], start, 0.01, optimiser, ENSEMBLE_WARMUP, max_sampling_steps=length
        )
        draws, steps = _blackjax_draws(keys[2], blackjax.dhmc(density, **settings).step, states, length)
        return draws, steps + info.info.num_integration_steps.sum()

    return _on_each_device(ensemble)


def meads(density: Density, centre: np.ndarray, root: np.ndarray, length: int) -> Sampler:
    """BlackJAX's MEADS: one ensemble a core. A step is one gradient, so it warms up for more of them."""

    def ensemble(key: PRNGKeyArray) -> tuple[Array, Array]:
        keys, warmup = jax.random.split(key, 3), 2 * ENSEMBLE_WARMUP
        start = _beside(keys[0], centre, root, ENSEMBLE_CHAINS)
        (states, settings), _ = blackjax.meads_adaptation(density, ENSEMBLE_CHAINS).run(
            keys[1], start, warmup
        )
        draws, steps = _blackjax_draws(keys[2], blackjax.ghmc(density, **settings).step, states, length)
        return draws, steps + warmup * ENSEMBLE_CHAINS

    return _on_each_device(ensemble)


def walkers(density: Density, centre: np.ndarray, root: np.ndarray, length: int) -> Sampler:
    """emcee with differential evolution moves, which beat its default, on a compiled, batched density."""
    count, batched = max(64, 4 * len(centre)), jax.jit(jax.vmap(density))

    def log_density(positions: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.asarray(batched(positions)), nan=-np.inf, neginf=-np.inf)

    def sampler(key: PRNGKeyArray) -> tuple[np.ndarray, int]:
        rng = np.random.RandomState(np.asarray(jax.random.key_data(key)))
        start = centre + 0.5 * rng.standard_normal((count, len(centre))) @ root
        ensemble = emcee.EnsembleSampler(
            count, len(centre), log_density, moves=emcee.moves.DEMove(), vectorize=True
        )
        warmup, thin = 100 * len(centre), max(1, len(centre) // 5)
        state = ensemble.run_mcmc(emcee.State(start, random_state=rng.get_state()), warmup, store=False)
        ensemble.run_mcmc(state, length, thin_by=thin)
        return ensemble.get_chain().swapaxes(0, 1), count * (warmup + length * thin)

    return sampler
