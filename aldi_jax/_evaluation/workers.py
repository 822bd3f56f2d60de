"""Sources of outputs for a model that JAX does not trace."""

import abc
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import Float

from .._targets.model import Model
from .python import Caller, RemoteError, from_signal


def describe(error: BaseException | None) -> str:
    if error is None:
        return ""
    name = "" if isinstance(error, RemoteError) else f"{type(error).__name__}: "
    return f"The first exception was {name}{error}"


class Source(abc.ABC):
    """Turns one round of flat physical positions into flat outputs, with NaN for a run that failed."""

    spare_calls = 0  # of the model, beyond one for each position

    def __init__(self) -> None:
        self.errors: dict[int, BaseException] = {}  # of the latest round, by row

    @abc.abstractmethod
    def run(self, physical: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M K"]: ...


class Workers(Source):
    """Runs the model as plain Python. A run that raises, or gives the wrong shape, gives NaN."""

    def __init__(self, model: Model, executor: Executor | None):
        super().__init__()
        if model.function is None:
            raise ValueError(
                "The model's function is None, so there is nothing to run. Give one, or use `AskTell`."
            )
        self._model, self._caller, self.executor = model, Caller(model.function, executor), executor
        # Workers idle while the host works, so a plain output of the right shape takes a short cut.
        whole = model.output is not None and model.output.is_array and model.output.size == model.width
        self._plain = model.output.shapes[0] if model.output is not None and whole else None

    def run(self, physical: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M K"]:
        layout, before = self._model.space.layout, self._caller.calls
        results = self._caller.each(len(physical), lambda row: layout.unflatten(physical[row].copy()))
        self.spare_calls += self._caller.calls - before - len(physical)
        outputs, self.errors = np.full((len(physical), self._model.width), np.nan), {}
        for row, result in enumerate(results):
            if isinstance(result, BaseException):
                self.errors[row] = result
                continue
            try:
                outputs[row] = self._flat(result)
            except Exception as error:
                if from_signal(error):
                    raise
                self.errors[row] = error
        return outputs

    def _flat(self, output: Any) -> Any:
        if isinstance(output, float) and self._model.output is None:
            return output
        if type(output) is np.ndarray and output.shape == self._plain and output.dtype.kind == "f":
            return output.ravel()
        return self._model.flatten_output(output)
