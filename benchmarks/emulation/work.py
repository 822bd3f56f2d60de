"""The library's own time and memory over 3,000 runs, each fit in a fresh process.

The data fix only a few curved functions of the unknowns, and sharply. The posterior is then a thin, bent
sheet that no emulator learns in 3,000 runs, so the whole budget is spent.
"""

import pathlib
import resource
import statistics
import sys
from collections.abc import Sequence

import numpy as np

from ..report import header, in_fresh_process, row
from .case import Case
from .fitting import emulate

# Unknowns, the functions of them that the data fix, and outputs.
SIZES = {"unknowns": (25, 12, 100), "outputs": (12, 6, 100_000)}
PROBLEMS = tuple(SIZES)


def pulses(unknowns: int, count: int, outputs: int) -> Case:
    """A signal with `count` pulses, which the unknowns move. So the outputs have no low exact rank."""
    generator = np.random.default_rng(0)
    linear, curved = generator.normal(size=(2, count, unknowns)) / np.sqrt(unknowns)
    times = np.linspace(-1, count, outputs)

    def forward(x: np.ndarray) -> np.ndarray:
        places = np.arange(count) + 0.1 * (linear @ x + np.sin(2 * curved @ x))
        return sum(1 / (1 + (4 * (times - place)) ** 2) for place in places)

    # The data say as much about each pulse, however many they are.
    sd = 0.001 * np.sqrt(outputs / count)
    data = forward(generator.normal(size=unknowns)) + sd * generator.normal(size=outputs)
    return Case({f"x{index}": ("normal", 0.0, 1.0) for index in range(unknowns)}, forward, data, sd**2)


def _peak_gib() -> float:
    # On Linux, `ru_maxrss` starts at the peak of the parent process.
    status = pathlib.Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def measure(name: str) -> list[float]:
    fit = emulate(pulses(*SIZES[name]), 0)
    return [float(fit.runs), fit.rounds, statistics.mean(fit.seconds), max(fit.seconds), _peak_gib()]


def table(names: Sequence[str], keys: int) -> None:
    """For one key. Memory is the peak of the whole process."""
    header("unknowns", "outputs", "runs", "rounds", "own CPU s a round", "worst round", "peak memory (GiB)")
    for name in names:
        unknowns, _, outputs = SIZES[name]
        row(unknowns, f"{outputs:,}", *in_fresh_process("emulation.work", "measure", name))
