"""One `jit(vmap(...))` call that fits 200 simulated data sets: `EnsembleHMC` against NUTS.

It runs unchanged on any device that JAX offers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.hmc import hmc

import aldi_jax as aj
from aldi_jax._results.diagnostics import diagnose

from .report import header, row, timed

DATA_SETS, PARTICLES, WARMUP, STEPS = 200, 32, 150, 150
# Every chain waits for the deepest tree of all 200, so NUTS gains much from a limit below its default of 10.
NUTS_WARMUP, NUTS_STEPS, NUTS_DEPTH = 200, 600, 5
# A particle is astray if its mean log density is this far below the median particle's.
ASTRAY = 5.0


def drug(u: Array) -> Array:
    """The level of a drug after a dose: absorption, elimination, volume and a background."""
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24], u.dtype)
    elimination = 0.1 * jnp.exp(0.5 * u[0])
    absorption = elimination + jnp.exp(0.6 * u[1])
    return 5 * jnp.exp(0.4 * u[2]) * (jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)) + u[3] / 3


def spectrum(u: Array) -> Array:
    """Two overlapping peaks, each with a height, place and width, on a sloping background."""
    x = np.linspace(-3, 3, 30, dtype=u.dtype)
    heights, places, widths = 4 * jnp.exp(0.3 * u[:2]), 0.3 * u[2:4] + jnp.array([-1, 1], u.dtype), u[4:6]
    shapes = 1 / (1 + ((x[None] - places[:, None]) * jnp.exp(0.7 - 0.3 * widths[:, None])) ** 2)
    return (heights[:, None] * shapes).sum(axis=0) + u[6] / 2 + u[7] * x / 10


# A forward model, its number of unknowns, each standard normal in the prior, and the sd of the noise.
MODELS: dict[str, tuple[Callable[[Array], Array], int, float]] = {
    "drug": (drug, 4, 0.2),
    "spectrum": (spectrum, 8, 0.2),
    "darcy": (lambda u: aj.problems.Darcy1D(12).forward(u / 2), 12, 0.03),
}


def simulate(name: str, count: int, seed: int) -> tuple[Float[np.ndarray, "S D"], Float[np.ndarray, "S K"]]:
    (forward, dimension, noise), rng = MODELS[name], np.random.default_rng(seed)
    truths = rng.standard_normal((count, dimension))
    outputs = np.asarray(jax.jit(jax.vmap(forward))(truths))
    return truths, outputs + noise * rng.standard_normal(outputs.shape)


def potential(name: str, u: Float[Array, " D"], data: Float[Array, " K"]) -> Float[Array, ""]:
    forward, _, noise = MODELS[name]
    return (jnp.sum((forward(u) - data) ** 2) / noise**2 + jnp.sum(u**2)) / 2


def ensemble_hmc(name: str) -> Callable[..., Any]:
    forward, dimension, noise = MODELS[name]

    def fit(key: PRNGKeyArray, data: Float[Array, " K"]) -> tuple[Array, Array, Array]:
        prior = aj.Gaussian(np.zeros(dimension), std=1.0)
        problem = aj.InverseProblem(forward, data, noise_covariance=noise**2, prior=prior)
        result = aj.sample(key, problem, PARTICLES, aj.EnsembleHMC(), num_warmup=WARMUP, num_steps=STEPS)
        return result.draws, result.ok, result.num_evaluations

    return fit


def nuts(name: str) -> Callable[..., Any]:
    """One chain for each data set, from a draw of the prior, with a dense mass matrix."""
    initialise, advance = hmc(potential_fn_gen=lambda data: lambda u: potential(name, u, data), algo="NUTS")

    def fit(key: PRNGKeyArray, data: Float[Array, " K"]) -> tuple[Array, Array, Array]:
        start_key, key = jax.random.split(key)
        start = jax.random.normal(start_key, (MODELS[name][1],))
        settings = {"dense_mass": True, "max_tree_depth": NUTS_DEPTH, "model_args": (data,), "rng_key": key}

        def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = advance(state, model_args=(data,))
            return state, (state.z, state.num_steps)

        state = initialise(start, NUTS_WARMUP, **settings)
        draws, steps = jax.lax.scan(step, state, length=NUTS_WARMUP + NUTS_STEPS)[1]
        return draws[NUTS_WARMUP:, None], jnp.array(True), steps.sum()

    return fit


def worst_ess(draws: Float[np.ndarray, "S draw chain D"]) -> Float[np.ndarray, " S"]:
    sets, length, chains, dimension = draws.shape
    bulk, tail, _ = diagnose(draws.transpose(2, 1, 0, 3).reshape(chains, length, sets * dimension))
    return np.nan_to_num(np.fmin(bulk, tail)).reshape(sets, dimension).min(axis=1)


def uniformity(draws: Float[np.ndarray, "S draw chain D"], truths: Float[np.ndarray, "S D"]) -> float:
    """A p-value for uniform ranks of the true values: Kolmogorov and Smirnov's least, times D."""
    ranks = (draws < truths[:, None, None]).mean(axis=(1, 2))
    return min(1.0, ranks.shape[1] * min(scipy.stats.kstest(each, "uniform").pvalue for each in ranks.T))


def has_stray(name: str, draws: Float[np.ndarray, "S draw chain D"], data: np.ndarray) -> np.ndarray:
    each = jnp.vectorize(lambda u, data: potential(name, u, data), signature="(d),(k)->()")
    means = np.asarray(jax.jit(each)(draws[:, ::5], data[:, None, None])).mean(axis=1)
    return means.max(axis=1) > np.median(means, axis=1) + ASTRAY


def measure(name: str, method: Callable[[str], Any], seed: int = 0) -> dict[str, Any]:
    truths, data = simulate(name, DATA_SETS, seed)
    arguments = jax.block_until_ready((jax.random.split(jax.random.key(seed), DATA_SETS), jnp.asarray(data)))
    compilation, program = timed(lambda: jax.jit(jax.vmap(method(name))).lower(*arguments).compile())
    seconds, outputs = timed(lambda: program(*arguments))
    draws, ok, runs = map(np.asarray, outputs)
    ess = float(worst_ess(draws)[ok].sum())
    return {
        "compile (s)": compilation,
        "run (s)": seconds,
        "ESS/s": ess / seconds,
        "model runs / ESS": float(runs.sum()) / ess,
        "ranks uniform (p)": float(uniformity(draws, truths)),
        "`ok`": f"{ok.mean():.1%}" if method is ensemble_hmc else "",
        "`ok` with a stray": int((ok & has_stray(name, draws, data)).sum()) if method is ensemble_hmc else "",
    }


def main(*only: str) -> None:
    if unknown := set(only) - set(MODELS):
        raise SystemExit(f"No model is named {', '.join(sorted(unknown))}.")
    for number, name in enumerate(only or MODELS):
        ours, theirs = measure(name, ensemble_hmc), measure(name, nuts)
        if not number:
            header("model", "unknowns", "method", *ours, "ESS/s over NUTS")
        row(name, MODELS[name][1], "`EnsembleHMC`", *ours.values(), ours["ESS/s"] / theirs["ESS/s"])
        row(name, MODELS[name][1], "NUTS", *theirs.values(), 1)
