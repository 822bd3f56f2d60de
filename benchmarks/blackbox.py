"""Gradient-free `infer` against nautilus and dynesty, in model runs and in rounds of 100.

BLACKBOX names a folder whose `problems.py` gives `PROBLEMS`, each a NumPy log-likelihood with its priors and
reference posterior, and `errors`, which scores draws. The peers take minutes a problem, so they run only when
named. Otherwise the row for nautilus is the run that is stored with the reference.
"""

import importlib.util
import os
import pathlib
import statistics
import sys
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float

import aldi_jax as aj

from .report import header, row

MIN_ESS, BATCH, KEYS = 1000, 100, 3
PRIORS = {
    "uniform": aj.Uniform,
    "log-uniform": aj.LogUniform,
    "periodic": lambda low, high: aj.Uniform(low, high, periodic=True),
    "normal": lambda mean, sd: aj.Gaussian(mean, std=sd),
}


class Answer(NamedTuple):
    draws: Float[np.ndarray, "... D"]
    log_evidence: float
    error: float
    rounds: int
    ok: bool = True


def load() -> ModuleType | None:
    path = pathlib.Path(os.environ.get("BLACKBOX", ""), "problems.py")
    if "BLACKBOX" not in os.environ or not path.exists():
        return None
    spec = importlib.util.spec_from_file_location("blackbox_problems", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def ours(problem: Any, log_likelihood: Callable[[np.ndarray], float], seed: int) -> Answer:
    target = aj.LogLikelihood(None, prior=[PRIORS[kind](*values) for kind, *values in problem.priors])
    loop, rounds = aj.AskTell.infer(jax.random.key(seed), target, min_ess=MIN_ESS, batch_size=BATCH), 0
    while not loop.done:
        loop.tell([log_likelihood(position) for position in loop.ask()])
        rounds += 1
    result = loop.result()
    evidence = float(result.log_evidence), float(result.log_evidence_error)
    return Answer(np.stack(result.draws, axis=-1), *evidence, rounds, bool(result.ok))


def _from_cube(problem: Any) -> Callable[[np.ndarray], np.ndarray]:
    def one(share: float, kind: str, first: float, second: float) -> float:
        if kind == "normal":
            return first + second * scipy.special.ndtri(share)
        return (
            first * (second / first) ** share if kind == "log-uniform" else first + (second - first) * share
        )

    return lambda shares: np.array(
        [one(share, *prior) for share, prior in zip(shares, problem.priors, strict=True)]
    )


def _periodic(problem: Any) -> list[int] | None:
    return [i for i, (kind, *_) in enumerate(problem.priors) if kind == "periodic"] or None


def nautilus(problem: Any, log_likelihood: Callable[[np.ndarray], float], seed: int) -> Answer:
    """With 500 live points and one network, which cost fewer runs than its defaults."""
    from nautilus import Sampler

    settings = {
        "n_live": 500,
        "n_networks": 1,
        "n_batch": BATCH,
        "periodic": _periodic(problem),
        "seed": seed,
    }
    sampler = Sampler(_from_cube(problem), log_likelihood, len(problem.priors), pass_dict=False, **settings)
    sampler.run(n_eff=MIN_ESS, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights - log_weights.max())
    draws = points[np.random.default_rng(seed).choice(len(points), 20_000, p=weights / weights.sum())]
    return Answer(draws, sampler.log_z, sampler.n_eff**-0.5, sampler.n_like // BATCH)


def dynesty(problem: Any, log_likelihood: Callable[[np.ndarray], float], seed: int) -> Answer:
    """Static nested sampling with 500 live points. It runs one position at a time, so rounds are a bound."""
    from dynesty import NestedSampler

    settings = {"nlive": 500, "periodic": _periodic(problem), "rstate": np.random.default_rng(seed)}
    sampler = NestedSampler(log_likelihood, _from_cube(problem), len(problem.priors), **settings)
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return Answer(found.samples_equal(), found.logz[-1], found.logzerr[-1], int(sum(found.ncall)) // BATCH)


METHODS = {"infer": ours, "nautilus": nautilus, "dynesty": dynesty}


def measure(problems: ModuleType, name: str, method: str, seed: int) -> dict[str, Any]:
    problem, inside = problems.PROBLEMS[name], []

    def log_likelihood(position: np.ndarray) -> float:
        began = time.process_time()
        value = problem.log_likelihood(position)
        inside.append(time.process_time() - began)
        return value

    began = time.process_time()
    answer = METHODS[method](problem, log_likelihood, seed)
    own, reference = time.process_time() - began - sum(inside), problem.reference
    limits = [reference["tolerances"][what] for what in ("mean", "width", "mode_mass")]
    miss = abs(answer.log_evidence - reference["log_evidence"])
    right = all(np.less(problems.errors(problem, answer.draws), limits)) and miss < max(
        0.15, 4 * answer.error
    )
    return {
        "runs": len(inside),
        "rounds": answer.rounds,
        "own": own,
        "miss": miss,
        "right": right and answer.ok,
    }


def main(*only: str) -> None:
    problems = load()
    if problems is None:
        sys.exit("Set BLACKBOX to the folder of the black-box problems.")
    header("problem", "method", "right", "model runs", "rounds", "own work (CPU s)", "error of log Z")
    methods, ratios = [method for method in METHODS if method in only] or ["infer"], []
    for name in [name for name in problems.PROBLEMS if name in only] or problems.PROBLEMS:
        runs = {"nautilus": (stored := problems.PROBLEMS[name].reference["nautilus"])["evaluations"]}
        for method in methods:
            found = [
                measure(problems, name, method, seed) for seed in range(KEYS if method == "infer" else 1)
            ]
            medians = [
                float(statistics.median(each[what] for each in found))
                for what in ("runs", "rounds", "own", "miss")
            ]
            row(name, method, f"{sum(each['right'] for each in found)} of {len(found)}", *medians)
            runs[method] = medians[0]
        if "nautilus" not in methods:
            (run,) = stored["runs"]
            miss = abs(run["log_evidence"] - problems.PROBLEMS[name].reference["log_evidence"])
            row(
                name,
                "nautilus, stored",
                f"{run['passes']:d} of 1",
                float(run["evaluations"]),
                run["batches"],
                "",
                miss,
            )
        if "infer" in runs:
            ratios.append(runs["infer"] / runs["nautilus"])
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"\nModel runs of `infer` over nautilus's: geometric mean {mean:.2f}, most {max(ratios):.2f}.")
