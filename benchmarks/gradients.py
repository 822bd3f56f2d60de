"""The memory of reverse mode through `sample`, on Darcy at N = 52."""

import resource
import sys
import warnings

import jax

import aldi_jax as aj

from .report import header, in_fresh_process, row


def measure(steps: int) -> tuple[float, float]:
    """XLA's working memory and the process's peak, in MiB."""
    darcy = aj.problems.Darcy1D()

    def spread(observations: jax.Array) -> jax.Array:
        problem = aj.InverseProblem(darcy.forward, observations, noise_covariance=1e-4, prior=darcy.prior)
        result = aj.sample(
            jax.random.key(0), problem, 52, aj.ALDI(0.01), num_steps=steps, observe=lambda u: u.var(0).sum()
        )
        return result.draws.mean()

    observations = darcy.problem().observations
    # Only the memory matters here, and not whether the derivative is the posterior's.
    warnings.filterwarnings("ignore", "The derivative of", aj.SamplingWarning)
    compiled = jax.jit(jax.grad(spread)).lower(observations).compile()
    compiled(observations).block_until_ready()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
    return compiled.memory_analysis().temp_size_in_bytes / 2**20, peak


def main() -> None:
    header("steps", "working memory (MiB)", "peak of the process (MiB)")
    for steps in (200, 2000, 20_000):
        row(f"{steps:,}", *in_fresh_process("gradients", "measure", steps))
