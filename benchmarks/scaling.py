"""Time and memory of gradient-free ALDI against D, K and N, with diagonal covariances."""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import aldi_jax as aj

from .report import header, in_fresh_process, row, timed

SIZES = [
    (10_000, 5_000, 32),
    (100_000, 50_000, 32),
    (1_000_000, 500_000, 32),
    (1_000_000, 50_000, 32),
    (100_000, 500_000, 32),
    (100_000, 50_000, 128),
    (10, 10, 1_000),
    (10, 10, 10_000),
]


def measure(dimension: int, outputs: int, size: int) -> tuple[float, float]:
    """Seconds a step, as the difference of two compiled runs, and the process's peak memory in GiB."""
    prior = aj.Gaussian(np.zeros(dimension), std=np.ones(dimension))
    problem = aj.InverseProblem(
        lambda u: jnp.tanh(jnp.resize(u, outputs)),
        np.zeros(outputs),
        noise_covariance=np.ones(outputs),
        prior=prior,
    )
    sampler, steps = (
        aj.ALDI(0.1 / (dimension + outputs), gradient_free=True),
        max(10, 2_000_000 // (dimension * size)),
    )

    def seconds(count: int) -> float:
        settings = {"num_steps": count, "thin": count, "observe": jnp.mean, "progress": False}
        return timed(lambda: aj.run(jax.random.key(0), problem, size, sampler, **settings).draws)[0]

    seconds(1)
    step = (min(seconds(1 + steps) for _ in range(2)) - min(seconds(1) for _ in range(2))) / steps
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return step, peak / 2 ** (30 if sys.platform == "darwin" else 20)


def main() -> None:
    header("D", "K", "N", "ms a step", "peak memory (GiB)")
    for sizes in SIZES:
        step, memory = in_fresh_process("scaling", "measure", *sizes)
        row(*(f"{size:,}" for size in sizes), 1000 * step, memory)
