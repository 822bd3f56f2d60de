"""How busy 32 workers are, with a model that sleeps for 50 ms."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Float

import aldi_jax as aj

from .report import header, row, timed

WORKERS, SLEEP, STEPS = 32, 0.05, 100


def forward(u: Float[np.ndarray, " D"]) -> Float[np.ndarray, " K"]:
    time.sleep(SLEEP)
    return np.cumsum(u)


def main() -> None:
    problem = aj.InverseProblem(
        forward, np.ones(5), noise_covariance=0.1, prior=aj.Gaussian(np.zeros(5), std=1.0)
    )
    key, sampler = jax.random.key(0), aj.ALDI(gradient_free=True)
    header("driver", "N", "checkpoint", "busy")
    with ThreadPoolExecutor(WORKERS) as pool, tempfile.TemporaryDirectory() as folder:

        def report(name: str, size: int, path: str | None, call: object) -> None:
            seconds, result = timed(call)
            row(
                name,
                size,
                "yes" if path else "no",
                f"{result.num_evaluations * SLEEP / WORKERS / seconds:.1%}",
            )

        alone, _ = timed(lambda: [list(pool.map(forward, np.ones((WORKERS, 5)))) for _ in range(STEPS)])
        row("the pool alone", WORKERS, "no", f"{STEPS * SLEEP / alone:.1%}")
        for size, path in (
            (32, None),
            (32, f"{folder}/a"),
            (64, None),
            (64, f"{folder}/b"),
            (128, f"{folder}/c"),
        ):
            settings = {"executor": pool, "progress": False}
            aj.run(key, problem, size, sampler, num_steps=1, **settings)
            settings |= {"num_steps": STEPS, "checkpoint": path}
            report("`run`", size, path, lambda n=size, s=settings: aj.run(key, problem, n, sampler, **s))
        report(
            "`infer`",
            32,
            None,
            lambda: aj.infer(key, problem, gradient_free=True, executor=pool, progress=False),
        )
