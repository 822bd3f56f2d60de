"""One call of `infer`, driven in rounds, with its costs."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import aldi_jax as aj

from .case import Case

BATCH = 50
BUDGET = 3000


class Fit(NamedTuple):
    """`runs` are counted here, not taken from the result. `seconds` is the own CPU time of each round."""

    result: aj.Result
    runs: int
    seconds: list[float]

    @property
    def ok(self) -> bool:
        return bool(self.result.ok)

    @property
    def rounds(self) -> int:
        return len(self.seconds)


def drive(seed: int, target: Any, forward: Callable, **options: Any) -> Fit:
    runs = 0
    seconds = []
    began = time.process_time()
    with warnings.catch_warnings():
        # The tables say which runs are not `ok`.
        warnings.simplefilter("ignore", aj.SamplingWarning)
        loop = aj.AskTell.infer(jax.random.key(seed), target, **options)
        while not loop.done:
            positions = loop.ask()
            paused = time.process_time()
            outputs = np.array([forward(position) for position in positions])
            began += time.process_time() - paused
            loop.tell(outputs)
            runs += len(positions)
            seconds.append(time.process_time() - began)
            began = time.process_time()
        result = loop.result()
    if seconds:
        seconds[-1] += time.process_time() - began
    return Fit(result, runs, seconds)


def emulate(case: Case, seed: int, budget: int = BUDGET, **options: Any) -> Fit:
    settings = {"emulate": True, "batch_size": BATCH, "max_evaluations": budget}
    return drive(seed, case.target(), case.forward, **settings, **options)


def verdicts(right: Sequence[bool], ok: Sequence[bool]) -> str:
    """How many are right and `ok`, not `ok`, and wrong with `ok`."""
    vouched = [is_right for is_right, is_ok in zip(right, ok, strict=True) if is_ok]
    return f"{sum(vouched)} / {len(ok) - len(vouched)} / {len(vouched) - sum(vouched)}"


VERDICTS = "right / not `ok` / wrong"


def median(values: Sequence[Any]) -> float | str:
    """Of the values that are not NaN, or an empty cell."""
    known = [float(value) for value in values if not np.isnan(value)]
    return statistics.median(known) if known else ""
