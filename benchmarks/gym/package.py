"""The data and the true moments in the installed `inference-gym`.

Its modules import TensorFlow Probability, so their constants are read from their source instead.
"""

import ast
import importlib.util
import pathlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class Truth(NamedTuple):
    names: list[str]
    mean: Float[np.ndarray, " P"]
    sd: Float[np.ndarray, " P"]
    # The Monte Carlo error of `mean`, where that comes from long runs of Stan.
    error: Float[np.ndarray, " P"]


def _constants(module: str) -> dict[str, Any]:
    spec = importlib.util.find_spec("inference_gym")
    if spec is None or spec.origin is None:
        raise SystemExit("This benchmark reads its data from a package: pip install inference-gym")
    path = pathlib.Path(spec.origin).parent / f"{module}.py"
    source = ast.parse(path.read_text("utf-8"))
    source.body = [
        line
        for line in source.body
        if isinstance(line, ast.Assign) and ast.unparse(line.targets[0]).isupper()
    ]
    constants = {"np": np}
    exec(compile(source, path, "exec"), constants)
    return constants


def data(name: str) -> dict[str, Any]:
    return _constants(f"internal/datasets/{name}")


def _labels(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}[{index}]" for index in range(size)]


def stored(name: str, *parts: str) -> Truth:
    """The moments of the named parts, end to end. A model of one array has no parts."""
    constants = _constants(f"targets/ground_truth/{name}")
    prefixes = [f"IDENTITY_{part.upper()}" for part in parts] or ["IDENTITY"]
    means, sds, errors = (
        [np.ravel(constants[f"{prefix}_{moment}"]) for prefix in prefixes]
        for moment in ("MEAN", "STANDARD_DEVIATION", "MEAN_STANDARD_ERROR")
    )
    names = [
        label for part, mean in zip(parts or "x", means, strict=True) for label in _labels(part, mean.size)
    ]
    return Truth(names, np.concatenate(means), np.concatenate(sds), np.concatenate(errors))


def centred(sd: Float[np.ndarray, " P"]) -> Truth:
    """Exact moments, with means of zero."""
    return Truth(_labels("x", sd.size), np.zeros(sd.size), sd, np.zeros(sd.size))
