"""When to fit only the directions that the data inform."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._storage.memory import host_memory
from .run import Run

STEPS: dict[type, Callable[[np.random.Generator, Run, Any], Any]] = {}


def reconsider(run: Run, before: Any, after: Any) -> Any:
    """A phase to take in place of `after`, or None. It runs no model."""
    return None


def launch(rng: np.random.Generator, run: Run) -> Any:
    """The first phase for a problem with many unknowns, and None for any other."""
    return None


def require_room(run: Run) -> None:
    model, min_ess = run.oracle.model, run.min_ess
    dimension = model.dimension
    draws, matrices = 4 * min_ess * dimension * np.dtype(model.dtype).itemsize, 50 * 8 * dimension**2
    if draws + matrices > host_memory():
        remedy = (
            "Lower `min_ess`, or use `run` with `thin` and `observe`"
            if draws > matrices
            else "It fits dense D x D covariances; for so many unknowns use `run`, with `thin` and `observe`"
        )
        raise ValueError(
            f"`infer` would need about {(draws + matrices) / 2**30:,.0f} GiB for {dimension:,} unknowns and "
            f"`min_ess={min_ess:g}`, but this machine has {host_memory() / 2**30:,.0f} GiB. {remedy}."
        )
