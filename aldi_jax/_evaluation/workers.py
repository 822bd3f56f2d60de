"""Model runs on a `concurrent.futures.Executor`."""

from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._targets.model import Model


def unmask(outputs: PyTree) -> PyTree:
    """Masked entries, as netCDF readers give them, as NaN. A plain conversion would drop the mask."""

    def fill(leaf: Any) -> Any:
        return np.ma.filled(leaf.astype(float), np.nan) if isinstance(leaf, np.ma.MaskedArray) else leaf

    masked = any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(outputs))
    return jax.tree.map(fill, outputs) if masked else outputs


class ExecutorDown(Exception):
    """The executor itself has stopped, so its missing results say nothing about the model."""


class Workers:
    """Runs the forward model as ordinary Python. A run that raises, or gives the wrong shape, gives NaN."""

    def __init__(self, model: Model, executor: Executor):
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"`executor` must be a `concurrent.futures.Executor`, but is {type(executor).__name__}."
            )
        if model.function is None:
            raise ValueError(
                "`forward` is None, so the executor has nothing to run. Give a model, or use `AskTell`."
            )
        self._model, self._function, self._executor = model, model.function, executor
        self.error: BaseException | None = None  # the first of the latest round that had any

    @property
    def detail(self) -> str:
        return (
            "" if self.error is None else f"The first exception was {type(self.error).__name__}: {self.error}"
        )

    def run(self, physical: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M K"]:
        model = self._model
        assert model.output is not None
        outputs, errors = np.full((len(physical), model.output.size), np.nan), []
        futures: list[Future[Any]] = []
        # Workers idle while the host works, so a plain array of the right shape takes a short cut.
        layout, plain = model.space.layout, model.output.shapes[0] if model.output.is_array else None
        try:
            for row in physical:
                futures.append(self._submit(layout.unflatten(row.copy())))
            for i, future in enumerate(futures):
                try:
                    output = future.result()
                    if type(output) is np.ndarray and output.shape == plain and output.dtype.kind == "f":
                        outputs[i] = output.ravel()
                    else:
                        outputs[i] = model.flatten_output(unmask(output))
                except (BrokenExecutor, CancelledError) as error:
                    raise self._down(error) from error
                # A wrapped program may end its failure with `sys.exit`.
                except (Exception, SystemExit) as error:
                    errors.append(error)
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        self.error = errors[0] if errors else self.error
        return outputs

    def _submit(self, position: Any) -> "Future[Any]":
        try:
            return self._executor.submit(self._function, position)
        except Exception as error:
            # Dask's error for a closed client has no standard base class.
            if isinstance(error, RuntimeError) or type(error).__name__ == "ClosedClientError":
                raise self._down(error) from error
            raise

    def _down(self, error: BaseException) -> ExecutorDown:
        return ExecutorDown(
            f"The executor stopped working ({type(error).__name__}: {error}). Start a new one; with "
            "`checkpoint` the run carries on. If the model can kill its process, call it through "
            "`subprocess`, or use Dask."
        )
