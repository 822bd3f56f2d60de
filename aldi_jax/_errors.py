"""The warning and the error of every layer."""

import inspect
import os
import warnings
from typing import Any

ON_THE_HOST = (
    "runs on the host. Under `jit` or `vmap`, use `sample`. For derivatives, fit outside `grad`, and "
    "differentiate `reweight` of the result."
)


class SamplingWarning(UserWarning):
    """The run goes on, but its draws may not be what you expect."""


class SamplingError(RuntimeError):
    """A run ended in a fault. `result` holds all that was drawn before it."""

    def __init__(self, message: str, result: Any = None):
        super().__init__(message)
        self.result = result


def warn(message: str) -> None:
    """Warns from the first frame outside this package."""
    package = os.path.dirname(__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)
