"""The problems in the folder that COSTLY names, which is not part of this repository.

Its `problems.py` has a function for each of `NAMES`. That gives the `forward` and `coarse` models, the
`data`, the `noise` as a function of named parameters, and a `posterior` with priors and a reference. It
also has `aquifer_field`, which `exact.py` poses.
"""

import functools
import importlib.util
import json
import os
import pathlib
import sys
from types import ModuleType
from typing import Any

import numpy as np

from .case import Case

NAMES = ("hymod", "mgh09", "lorenz", "aquifer_25", "enso", "k2_24")
KNOWN_NOISE = ("lorenz", "aquifer_25")


@functools.cache
def load() -> ModuleType | None:
    path = pathlib.Path(os.environ.get("COSTLY", ""), "problems.py")
    if "COSTLY" not in os.environ or not path.exists():
        return None
    spec = importlib.util.spec_from_file_location("costly_problems", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def case(name: str, seed: int) -> Case:
    random = name == "lorenz"
    make = getattr(load(), name)
    simulator = make(seed) if random else make()
    posterior = simulator.posterior

    def noise(position: Any, predictions: Any) -> Any:
        return simulator.noise(dict(zip(posterior.names, position, strict=True)))

    def coarse(position: Any) -> np.ndarray:
        return simulator.coarse(np.asarray(position, float))

    return Case(
        posterior.parameters,
        simulator.forward,
        simulator.data,
        simulator.noise({}) if name in KNOWN_NOISE else noise,
        coarse=None if simulator.coarse is None else coarse,
        mode=posterior.mode,
        random=random,
        reference=posterior.reference,
    )


def field_reference() -> dict[str, Any]:
    return json.loads(load().REFERENCES.read_text())["aquifer_field"]
