"""Ten repeats of 2,000 gradient-free ALDI steps on Darcy: `run`, against the paper's equations as written."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import aldi_jax as aj

from .report import compiling, header, row, timed

REPEATS, STEPS, STEP_SIZE, ROUNDS = 10, 2000, 0.01, 3
DARCY = aj.problems.Darcy1D()
PROBLEM = DARCY.problem(jax.random.key(0))
DATA, NOISE = np.asarray(PROBLEM.observations), float(DARCY.noise_variance)
ROOT = DARCY.prior._flatten(DARCY.prior._layout())[0].covariance
PRECISION = ROOT.inverse_root @ ROOT.inverse_root.T


def spread(particles: Float[Array, "*repeats N D"]) -> Float[Array, " *repeats"]:
    return 2 * np.pi / 50 * particles.var(axis=-2).sum(axis=-1)


def tuned(start: Float[np.ndarray, "R N D"]) -> Float[Array, "R steps"]:
    sampler = aj.ALDI(STEP_SIZE, gradient_free=True)
    settings = {"num_steps": STEPS, "repeats": REPEATS, "observe": spread, "progress": False}
    return aj.run(jax.random.key(1), PROBLEM, start, sampler, **settings).draws


def _drift(u: Float[Array, "*repeats N D"], outputs: Float[Array, "*repeats N K"]) -> tuple[Array, Array]:
    """For JAX and NumPy alike. Returns the deviations too."""
    size, dimension = u.shape[-2:]
    deviations = u - u.mean(axis=-2, keepdims=True)
    covariance = deviations.mT @ deviations / size
    cross = (outputs - outputs.mean(axis=-2, keepdims=True)).mT @ deviations / size
    return -(outputs - DATA) / NOISE @ cross - u @ (PRECISION @ covariance) + (
        dimension + 1
    ) / size * deviations, deviations


@jax.jit
def plain_jax(start: Float[Array, "R N D"]) -> Float[Array, "R steps"]:
    def step(u: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        drift, deviations = _drift(u, jax.vmap(DARCY.forward)(u))
        noise = jax.random.normal(key, (len(u), len(u))) @ deviations
        u = u + STEP_SIZE * drift + jnp.sqrt(2 * STEP_SIZE / len(u)) * noise
        return u, spread(u)

    return jax.vmap(lambda u, keys: jax.lax.scan(step, u, keys)[1])(
        start, jax.random.split(jax.random.key(1), (REPEATS, STEPS))
    )


def batched_numpy(u: Float[np.ndarray, "R N D"]) -> Float[np.ndarray, "R steps"]:
    rng, size, spreads = np.random.default_rng(1), u.shape[1], []
    for _ in range(STEPS):
        # The same solver as `Darcy1D.forward`.
        plain, weighted = np.split(np.exp(-u) @ DARCY._weights, 2, axis=-1)
        drift, deviations = _drift(
            u, weighted[..., -1:] / plain[..., -1:] * plain[..., :-1] - weighted[..., :-1]
        )
        noise = rng.standard_normal((REPEATS, size, size)) @ deviations
        u = u + STEP_SIZE * drift + np.sqrt(2 * STEP_SIZE / size) * noise
        spreads.append(spread(u))
    return np.stack(spreads, axis=1)


def main() -> None:
    methods = {"plain `jit` and `vmap`": plain_jax, "batched NumPy": batched_numpy, "`run`": tuned}
    header("N", "method", "compile (s)", "run (s)", "speed-up", "SPREAD")
    for size in (52, 200):
        start = ROOT.colour(np.random.default_rng(0).standard_normal((REPEATS, size, 50)))
        calls = {name: functools.partial(method, start) for name, method in methods.items()}
        first = {name: compiling(call) for name, call in calls.items()}
        # Taking turns shares any drift in the machine's speed.
        rounds = [{name: timed(call)[0] for name, call in calls.items()} for _ in range(ROUNDS)]
        best = {name: min(each[name] for each in rounds) for name in calls}
        for name, (compilation, spreads) in first.items():
            means = np.asarray(spreads)[:, 1200:].mean(axis=1)
            statistic = f"{means.mean():.4f} ± {means.std(ddof=1) / REPEATS**0.5:.4f}"
            row(size, name, compilation, best[name], next(iter(best.values())) / best[name], statistic)
