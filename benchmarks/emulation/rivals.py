"""`emulate=True` against PyVBMC and ES-MDA, with 300 runs each and the same prior.

A row gives the key whose error is the median. PyVBMC takes minutes, so it has one key. ES-MDA has the best
of its settings by hindsight, and is neither asked for an unknown noise level nor scored on it.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import simulators
from ..report import header, row
from . import fitting, peers
from .case import Case, Errors, as_rows
from .peers import Answer

PROBLEMS = ("hymod", "mgh09", "lorenz", "aquifer_25", "robertson", "two_modes", "population", "dose_response")
PYVBMC = {
    "pyvbmc": ("PyVBMC", {"spend": False, "optimise": False}),
    "pyvbmc-all": ("PyVBMC, all runs", {"spend": True, "optimise": False}),
    "pyvbmc-bads": ("PyVBMC after PyBADS, all runs", {"spend": True, "optimise": True}),
}
METHODS = ("infer", "esmda", *PYVBMC)
BUDGET = 300
# Rounds, the decay of the inflation, and the share of the singular values that is kept.
ESMDA_SETTINGS = tuple(itertools.product((2, 3, 4, 6, 10, 15, 20, 30), (1.0, 2.0, 4.0), (0.99, 1.0)))


class Entry(NamedTuple):
    answer: Answer
    errors: Errors


def _distance(entry: Entry) -> float:
    return max(entry.errors.mean, entry.errors.width)


def _typical(entries: list[Entry]) -> Entry:
    return sorted(entries, key=_distance)[len(entries) // 2]


def _ours(case: Case, seed: int) -> Entry:
    fit = fitting.emulate(case, seed, BUDGET)
    draws = as_rows(fit.result.draws)
    claim = "`ok`" if fit.ok else "not `ok`"
    answer = Answer(draws, claim, fit.runs, fit.rounds, sum(fit.seconds), float(fit.result.log_evidence))
    return Entry(answer, case.errors(draws))


def _esmda(case: Case, seed: int, settings: tuple[int, float, float]) -> Entry:
    answer = peers.esmda(case, seed, BUDGET, *settings)
    scored = [name != "noise" for name in case.parameters]
    parameters = dict(itertools.compress(case.parameters.items(), scored))
    return Entry(answer, dataclasses.replace(case, parameters=parameters).errors(answer.draws[:, scored]))


def _race(name: str, method: str, keys: int) -> tuple[str, list[Entry]]:
    cases = [simulators.problem(name, seed) for seed in range(keys)]
    if method == "infer":
        return "`emulate=True`", [_ours(case, seed) for seed, case in enumerate(cases)]
    if method == "esmda":
        trials = [[_esmda(case, seed, each) for seed, case in enumerate(cases)] for each in ESMDA_SETTINGS]
        return "ES-MDA", min(trials, key=lambda entries: _distance(_typical(entries)))
    label, settings = PYVBMC[method]
    answer = peers.pyvbmc(cases[0], 0, BUDGET, **settings)
    return label, [Entry(answer, cases[0].errors(answer.draws))]


def table(names: Sequence[str], keys: int, methods: Sequence[str] = METHODS) -> None:
    costs = "runs", "rounds", "own work (CPU s)"
    header("problem", "method", "right", "claim", "worst mean (sd)", "worst width", "error of log Z", *costs)
    for name, method in itertools.product(names, methods):
        case = simulators.problem(name)
        if method == "esmda" and case.data is None:
            continue
        label, entries = _race(name, method, keys)
        answer, errors = _typical(entries)
        miss = abs(float(answer.log_evidence) - case.log_evidence)
        row(
            name,
            label,
            f"{sum(entry.errors.right for entry in entries)} of {len(entries)}",
            answer.claim,
            errors.mean,
            f"{errors.width:.0%}",
            "" if np.isnan(miss) else miss,
            answer.runs,
            answer.rounds,
            answer.seconds,
        )
