"""The problems of `python -m benchmarks costly`: simulators whose runs are counted as if each took an hour.

Ours are in `emulation/models.py`, and `python -m benchmarks.simulators` computes their references again.
Six more come from the folder that COSTLY names, if it is set.
"""

import dataclasses
import json
import pathlib

from .emulation import models, reference, shared
from .emulation.case import Case

REFERENCES = pathlib.Path(__file__).parent / "emulation" / "references.json"
OURS = ("robertson", "chain", "two_modes", "seam", "failing", "proportional", "population", "dose_response")


def names() -> tuple[str, ...]:
    return OURS if shared.load() is None else shared.NAMES + OURS


def _ours(name: str, seed: int) -> Case:
    return models.population(seed) if name == "population" else getattr(models, name)()


def problem(name: str, seed: int = 0) -> Case:
    """`seed` starts the stream of a random simulator. The data do not depend on it."""
    if name in shared.NAMES:
        return shared.case(name, seed)
    return dataclasses.replace(_ours(name, seed), reference=json.loads(REFERENCES.read_text())[name])


def problems(seed: int = 0) -> dict[str, Case]:
    return {name: problem(name, seed) for name in names()}


def store_references() -> None:
    references = {name: reference.compute(_ours(name, 0)) for name in OURS}
    REFERENCES.write_text(json.dumps(references, indent=1) + "\n")


if __name__ == "__main__":
    store_references()
