"""`infer` against NUTS, ChEES, MEADS and emcee: ESS a second, and model runs an effective draw.

Every timing has its own process. An untimed pilot sets a rival's length, so that it stops near the target.
"""

import functools
import math
import os
import statistics
import subprocess
from collections.abc import Callable
from typing import Any, NamedTuple

import arviz
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import aldi_jax as aj

from . import posteriordb, rivals
from .report import header, in_fresh_process, row, timed

RIVALS = {
    "NUTS": rivals.nuts,
    "NUTS-diagonal": functools.partial(rivals.nuts, dense=False),
    "ChEES": rivals.chees,
    "MEADS": rivals.meads,
    "emcee": rivals.walkers,
}
KEYS, TIME_LIMIT = 3, 120
# The length that a rival's pilot takes, and the most it may take.
PILOT, LONGEST = {"NUTS": 2000, "NUTS-diagonal": 2000}, {"NUTS": 10**6, "NUTS-diagonal": 10**6}


class Case(NamedTuple):
    target: Any
    start: np.ndarray | None
    white_density: rivals.Density  # what the rivals sample
    colour: Float[np.ndarray, "D D"]


def load(problem: str) -> Case:
    if problem in posteriordb.MODELS:
        dimension, density, *_ = posteriordb.load(problem)
        return Case(aj.LogDensity(density), np.zeros(dimension), density, np.eye(dimension))
    darcy = aj.problems.Darcy2D() if problem == "darcy2d" else aj.problems.Darcy1D()
    target, prior = darcy.problem(jax.random.key(0)), darcy.prior
    colour = prior._flatten(prior._layout())[0].covariance.colour(np.eye(len(darcy.truth)))

    def density(white: jax.Array) -> jax.Array:
        residuals = darcy.forward(white @ colour) - target.observations
        return -(jnp.sum(residuals**2) / darcy.noise_variance + jnp.sum(white**2)) / 2

    return Case(target, None, density, colour)


def worst_ess(draws: Float[np.ndarray, "chain draw D"]) -> float:
    columns = np.moveaxis(draws, 2, 0)
    return min(
        float(min(arviz.ess(column, method="bulk"), arviz.ess(column, method="tail", prob=(0.05, 0.95))))
        for column in columns
    )


def measure(
    problem: str, method: str, seed: int, size: int, shape: Any, again: bool = True
) -> dict[str, Any]:
    """`size` is `min_ess` for `infer`, and a rival's length."""
    case, keys = load(problem), jax.block_until_ready([jax.random.key(seed), jax.random.key(seed + 100)])
    if method in RIVALS:
        sampler = RIVALS[method](case.white_density, *map(np.asarray, shape), size)
    else:

        def sampler(key: jax.Array) -> tuple[np.ndarray, int]:
            result = aj.infer(
                key, case.target, case.start, min_ess=size, gradient_free=method != "infer", progress=False
            )
            return np.swapaxes(np.asarray(result.check().draws), 0, 1), result.num_evaluations

    report: dict[str, Any] = {}
    for name, key in list(zip(("cold", "compiled"), keys, strict=True))[: 1 + again]:
        seconds, (draws, evaluations) = timed(functools.partial(sampler, key))
        draws = draws @ case.colour if method in RIVALS else draws
        ess = worst_ess(draws)
        report |= {name: ess / seconds, "ess": ess, "cost": int(evaluations) / ess, "seconds": seconds}
    flat = draws.reshape(-1, draws.shape[2])
    return report | {"mean": flat.mean(axis=0).tolist(), "sd": flat.std(axis=0).tolist()}


def measure_afresh(
    problem: str, method: str, *arguments: Any, timeout: float | None = None
) -> dict[str, Any]:
    """A rival gets one CPU device a core. `infer` gets JAX's defaults."""
    settings = {"JAX_NUM_CPU_DEVICES": str(os.cpu_count())} if method in RIVALS else {}
    return in_fresh_process(
        "peers", "measure", problem, method, *arguments, timeout=timeout, settings=settings
    )


@functools.cache
def posterior_shape(problem: str) -> list[Any]:
    """The median and a root of the covariance, in the coordinates that the rivals sample."""
    case = load(problem)
    draws = np.asarray(aj.infer(jax.random.key(0), case.target, case.start, progress=False).draws)
    white = np.linalg.solve(case.colour.T, draws.reshape(-1, draws.shape[2]).T)
    return [np.median(white, axis=1).tolist(), np.linalg.cholesky(np.cov(white)).T.tolist()]


def compare(problem: str, ess: int, methods: list[str]) -> dict[str, dict[str, float]]:
    """Prints a row for each method, of medians over the keys. Those after `infer` and NUTS get one key."""
    results = {}
    for method in methods:
        call: Callable[..., Any] = functools.partial(measure_afresh, problem, method)
        size, shape = ess, None
        try:
            if method in RIVALS:
                shape, length = posterior_shape(problem), PILOT.get(method, 1000)
                pilot = call(KEYS, length, shape, False, timeout=TIME_LIMIT)
                # One that would take minutes runs for less, and its rate stands for the rest.
                affordable = length * 15 / pilot["seconds"] if method not in LONGEST else math.inf
                size = int(
                    np.clip(min(length * ess / pilot["ess"], affordable), 100, LONGEST.get(method, 5000))
                )
            runs = [call(seed, size, shape) for seed in range(KEYS if method in ("infer", "NUTS") else 1)]
        except subprocess.TimeoutExpired:
            row(problem, f"{ess:,}", method, f"over {TIME_LIMIT} s for a pilot", "", "", "")
            continue
        results[method] = {
            name: statistics.median(run[name] for run in runs) for name in ("ess", "cold", "compiled", "cost")
        }
        row(problem, f"{ess:,}", method, *results[method].values())
    return results


def main(*only: str) -> None:
    everything = ["infer", "NUTS", "ChEES", "MEADS", "emcee"]
    cases = [(name, 4000, everything) for name in posteriordb.MODELS if posteriordb.folder()]
    if not cases:
        print("Set POSTERIORDB to a checkout of stan-dev/posteriordb to include its five posteriors.\n")
    cases += [
        ("darcy", 10_000, ["infer", "NUTS", "NUTS-diagonal", "ChEES", "MEADS"]),
        ("darcy", 200_000, ["infer", "NUTS", "NUTS-diagonal", "ChEES"]),
        ("darcy", 20_000, ["infer-gradient-free", "emcee"]),
    ]
    header("problem", "target ESS", "method", "ESS", "ESS/s cold", "ESS/s compiled", "model runs / ESS")
    ratios = []
    for problem, ess, methods in cases:
        if problem in only or not any(name in only for name, *_ in cases):
            chosen = (
                [method for method in methods if method in only] if set(only) & set(everything) else methods
            )
            results = compare(problem, ess, chosen)
            if problem in posteriordb.MODELS and {"infer", "NUTS"} <= set(results):
                ratios.append(results["infer"]["cold"] / results["NUTS"]["cold"])
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(
            f"\nCold, `infer` over NUTS on posteriordb: geometric mean {mean:.1f}, least {min(ratios):.1f}."
        )
