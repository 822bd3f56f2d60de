"""Every method on one small Darcy problem: its bias against `infer`, and its cost."""

import functools

import jax
import numpy as np

import aldi_jax as aj

from .report import header, row, timed

DIMENSION, SIZE, REPEATS, WARMUP, STEPS = 10, 40, 8, 2000, 10_000


def main() -> None:
    problem, key = aj.problems.Darcy1D(DIMENSION).problem(jax.random.key(0)), jax.random.key(1)
    exact = np.asarray(aj.infer(jax.random.key(2), problem, min_ess=200_000, progress=False).draws).reshape(
        -1, DIMENSION
    )
    mean, sd = exact.mean(axis=0), exact.std(axis=0)
    samplers = {
        "ALDI()": aj.ALDI(),
        "ALDI(gradient_free=True)": aj.ALDI(gradient_free=True),
        "EKS()": aj.EKS(),
        "LocalizedALDI(bandwidth=5)": aj.LocalizedALDI(bandwidth=5.0),
        "EnsembleHMC()": aj.EnsembleHMC(),
        "EnsembleMALA()": aj.EnsembleMALA(),
        "KineticLangevin()": aj.KineticLangevin(),
        "Langevin(2e-5)": aj.Langevin(2e-5),
        "EnKBF()": aj.EnKBF(),
        "EKI()": aj.EKI(),
    }
    header(
        "method", "worst error of a mean (sd)", "total variance / exact", "model runs / ESS", "µs a model run"
    )

    def report(name: str, call: functools.partial, final: bool = False) -> None:
        call()
        seconds, result = timed(call)
        evaluations = float(np.sum(result.num_evaluations))
        draws = np.asarray(result.particles if final else result.draws)
        variance = (
            draws.var(axis=1, ddof=1).mean(axis=0) if final else draws.reshape(-1, DIMENSION).var(axis=0)
        ).sum()
        error = np.max(np.abs(draws.reshape(-1, DIMENSION).mean(axis=0) - mean) / sd)
        cost = (
            f"{evaluations / len(draws) / SIZE:.0f} a particle"
            if final
            else evaluations / result.summary().columns["ess_bulk"].min()
        )
        row(f"`{name}`", f"{error:.2f}", f"{variance / np.sum(sd**2):.2f}", cost, 1e6 * seconds / evaluations)

    for free in (False, True):
        call = functools.partial(aj.infer, key, problem, min_ess=20_000, gradient_free=free, progress=False)
        report("infer(gradient_free=True)" if free else "infer", call)
    for name, sampler in samplers.items():
        final = isinstance(sampler, aj.EnKBF | aj.EKI)
        settings = (
            {"num_steps": 500, "thin": 500, "repeats": 100}
            if final
            else {"num_steps": STEPS, "num_warmup": WARMUP, "thin": 2, "repeats": REPEATS}
        )
        report(
            name, functools.partial(aj.run, key, problem, SIZE, sampler, progress=False, **settings), final
        )
