"""When to leave the linear fit for a learned map."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .run import Run

STEPS: dict[type, Callable[[np.random.Generator, Run, Any], Any]] = {}


def reconsider(run: Run, before: Any, after: Any) -> Any:
    """A phase to take in place of `after`, or None. It runs no model."""
    return None
