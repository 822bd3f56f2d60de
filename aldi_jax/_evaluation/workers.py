"""Sources of outputs for a model that JAX does not trace."""

import abc
import time
from collections.abc import Callable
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


# Takes the positions and outputs of each part of a round, as soon as that part is done.
Report = Callable[[Float[np.ndarray, "M P"], Float[np.ndarray, "M K"]], None]

# An interrupt loses one part of a round. With no executor to keep busy, a part lasts about this long.
_PART_SECONDS = 0.25
_MOST_IN_A_PART = 2**21  # numbers, which are held in a few copies


class Source(abc.ABC):
    """Turns one round of flat physical positions into flat outputs, with NaN for a run that failed."""

    spare_calls = 0  # of the model, beyond one for each position

    def __init__(self) -> None:
        self.errors: dict[int, BaseException] = {}  # of the latest round, by row
        self.report: Report | None = None

    @abc.abstractmethod
    def run(self, physical: Float[np.ndarray, "M P"]) -> Float[np.ndarray, "M K"]: ...


class Workers(Source):
    """Runs the model as plain Python. A run that raises, or gives the wrong shape, gives NaN."""

    def __init__(self, model: Model, executor: Executor | None):
        super().__init__()
        if model.function is None:
            raise ValueError(
                "The model's function is None, so there is nothing to run. Give one, or use `AskTell`."
            )
        self._model = model
        self._caller = Caller(model.function, executor)
        self.executor = executor
        self._part = 1
        # Workers idle while the host works, so a plain output of the right shape takes a short cut.
        whole = model.output is not None and model.output.is_array and model.output.size == model.width
        self._plain = model.output.shapes[0] if model.output is not None and whole else None

    def run(self, physical: Float[np.ndarray, "M P"]) -> Float[np.ndarray, "M K"]:
        outputs = np.empty((len(physical), self._model.width))
        most = max(1, min(4 * len(physical), _MOST_IN_A_PART // self._model.width))
        self.errors = {}
        done = 0
        while done < len(physical):
            count = self._part if self.report is not None and self.executor is None else len(physical)
            rows = slice(done, done + count)
            began = time.perf_counter()
            self._fill(outputs[rows], physical[rows], done)
            rate = len(outputs[rows]) / max(time.perf_counter() - began, 1e-6)
            self._part = int(np.clip(rate * _PART_SECONDS, 1, most))
            if self.report is not None:
                self.report(physical[rows], outputs[rows])
            done += count
        return outputs

    def _fill(
        self, outputs: Float[np.ndarray, "M K"], physical: Float[np.ndarray, "M P"], first: int
    ) -> None:
        layout = self._model.space.layout
        before = self._caller.calls
        results = self._caller.each(len(physical), lambda row: layout.unflatten(physical[row].copy()))
        self.spare_calls += self._caller.calls - before - len(physical)
        for row in range(len(results)):
            # Each is let go at once, since outputs may be long.
            result = results[row]
            results[row] = None
            outputs[row] = np.nan
            if isinstance(result, BaseException):
                self.errors[first + row] = result
                continue
            try:
                outputs[row] = self._flat(result)
            except Exception as error:
                if from_signal(error):
                    raise
                self.errors[first + row] = error

    def _flat(self, output: Any) -> Any:
        if isinstance(output, float) and self._model.output is None:
            return output
        if type(output) is np.ndarray and output.shape == self._plain and output.dtype.kind == "f":
            return output.ravel()
        return self._model.whole_output(output)
