"""Model runs and memory of `infer` against the number of unknowns, at `min_ess=1000`.

Each run has a fresh process. Its moments are compared with the exact ones, or with those of a run with a
dense fit on the coarsest mesh.
"""

import functools
import resource
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import aldi_jax as aj
from aldi_jax._infer import settings

from .report import header, in_fresh_process, row

# The coefficients that `observe` keeps, and that every mesh has.
LEADING = 100
# For each problem, the unknowns and what is kept. A dense run comes first and is the reference.
RUNS = {
    "darcy1d": [(510, "dense"), (510, "all"), (2046, "all"), (16382, "all"), (16382, "observe")],
    "darcy2d": [(500, "dense"), (500, "all"), (16384, "all")],
    "linear": [(500, "all"), (20000, "all"), (20000, "observe")],
    "contrast": [(510, "dense"), (510, "all"), (2046, "observe")],
}


def normal(seed: int, *shape: int) -> np.ndarray:
    """Its leading rows are the same for any number of rows."""
    return np.random.default_rng([seed, 1]).standard_normal(shape)


def inverse_problem(forward: Any, size: int, exact: Any, sd: float) -> aj.InverseProblem:
    data = np.asarray(exact) + sd * normal(1, len(exact))
    return aj.InverseProblem(
        forward, data, noise_covariance=sd**2, prior=aj.Gaussian(np.zeros(size), std=1.0)
    )


def darcy1d(size: int, amplitude: float = 0.5) -> aj.InverseProblem:
    """The log-permeability's sine and cosine of order k have the standard deviation `amplitude` k^-1.2."""

    def on_mesh(size: int) -> Any:
        darcy, orders = aj.problems.Darcy1D(size + 2), np.arange(1, size // 2 + 1)
        # The phases put the field at the centres of the cells.
        weights = amplitude * orders**-1.2 * np.exp(1j * orders * darcy.grid[0]) * (size + 2) / 2
        return lambda u: darcy.forward(jnp.fft.irfft(jnp.pad(weights * jax.lax.complex(u[::2], u[1::2]), 1)))

    return inverse_problem(on_mesh(size), size, jax.jit(on_mesh(16382))(normal(0, 16382)), 0.01)


def darcy2d(size: int) -> aj.InverseProblem:
    coarse, fine = aj.problems.Darcy2D(32, num_modes=500), aj.problems.Darcy2D(128, num_modes=16384)
    exact = jax.jit(lambda u: fine.forward(u))(normal(0, 16384))
    return inverse_problem((coarse if size == 500 else fine).forward, size, exact, 0.1)


def matrix(size: int) -> np.ndarray:
    return normal(2, size, 30).T / np.arange(1, size + 1)


def linear(size: int) -> aj.InverseProblem:
    weights = jnp.asarray(matrix(size))
    return inverse_problem(lambda u: weights @ u, size, matrix(size) @ normal(0, size), 0.05)


def exact_linear(size: int) -> dict[str, Any]:
    weights, data = matrix(size), np.asarray(linear(size).observations)
    covariance = weights @ weights.T + 0.05**2 * np.eye(len(data))
    gain = np.linalg.solve(covariance, weights)
    evidence = -(data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return {"mean": data @ gain, "sd": np.sqrt(1 - (weights * gain).sum(axis=0)), "evidence": evidence}


PROBLEMS = {
    "darcy1d": darcy1d,
    "darcy2d": darcy2d,
    "linear": linear,
    "contrast": functools.partial(darcy1d, amplitude=1.0),
}


def measure(name: str, size: int, kept: str, seed: int = 0) -> dict[str, Any]:
    problem, observe = PROBLEMS[name](size), (lambda u: u[:, :LEADING]) if kept == "observe" else None
    dense = {"searched_unknowns": size, "tempering": False} if kept == "dense" else {}
    began = time.perf_counter()
    with settings.overridden(**dense):
        result = aj.infer(jax.random.key(seed), problem, observe=observe, progress=False)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    draws = np.asarray(result.draws)
    return {
        "ok": bool(result.ok),
        "runs": int(result.num_evaluations),
        "seconds": seconds,
        "memory": peak / 2 ** (30 if sys.platform == "darwin" else 20),
        "mean": draws.mean(axis=(0, 1)).tolist(),
        "sd": draws.std(axis=(0, 1)).tolist(),
        "evidence": float(result.log_evidence),
        "error": float(result.log_evidence_error),
    }


def main(*names: str) -> None:
    header(
        *("problem", "unknowns", "run", "ok", "model runs", "seconds", "peak GiB"),
        *("worst mean, in sd", "worst sd", "log Z", "reference log Z"),
    )
    for name in names or RUNS:
        reference = None
        for size, kept in RUNS[name]:
            run = in_fresh_process("mesh", "measure", name, size, kept)
            reference = exact_linear(size) if name == "linear" else reference or run
            count = len(run["mean"]) if name == "linear" else LEADING
            (mean, sd), (true_mean, true_sd) = (
                np.array([each["mean"][:count], each["sd"][:count]]) for each in (run, reference)
            )
            errors = np.abs((mean - true_mean) / true_sd).max(), f"{np.abs(sd / true_sd - 1).max():.1%}"
            row(
                *(name, f"{size:,}", kept, run["ok"], f"{run['runs']:,}", run["seconds"], run["memory"]),
                *(("", "") if kept == "dense" else errors),
                f"{run['evidence']:.2f} ± {run['error']:.2f}",
                f"{reference['evidence']:.2f}",
            )
