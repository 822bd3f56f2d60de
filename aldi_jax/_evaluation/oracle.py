"""Who evaluates the model for `infer`: one compiled call, or an executor."""

import functools
import time
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from .._targets.model import Model
from . import call
from .bind import bind
from .call import differentiating
from .devices import host_lanes, in_threads, mesh_of, over_particles, place
from .failures import OUTLIER_RATIO
from .lapack import must_run_alone
from .workers import Workers

# A thread pays for itself once a call takes this long. The choice changes no result.
_THREAD_SECONDS = 1e-3


class BudgetSpent(Exception):
    """The next round would exceed `max_evaluations`."""


class Points(NamedTuple):
    """Evaluated positions. Where the model failed, the potential is infinite and the response zero."""

    positions: Float[np.ndarray, "*batch D"]
    potential: Float[np.ndarray, " *batch"]
    response: Float[np.ndarray, "*batch M"]  # ∇Φ, or without gradients the whitened residuals

    def take(self, rows: Any) -> "Points":
        return Points(*(leaf[rows] for leaf in self))

    def replaced(self, rows: Any, new: "Points") -> "Points":
        copy = Points(*(leaf.copy() for leaf in self))
        for leaf, values in zip(copy, new, strict=True):
            leaf[rows] = values
        return copy

    def where(self, chosen: Bool[np.ndarray, " N"], new: "Points") -> "Points":
        return self.replaced(chosen, new.take(chosen))


class Oracle:
    """Evaluates any number of positions, counts them, and holds the budget."""

    def __init__(self, model: Model, gradient_free: bool, executor: Executor | None, batch: int, budget: int):
        self.model, self.gradient_free, self.budget = model, gradient_free, budget
        self.evaluations = self.failures = 0
        self.workers = None if executor is None else Workers(model, executor)
        self._compiled = _Compiled(model, gradient_free, batch) if executor is None else None

    def __call__(
        self, positions: Float[np.ndarray, "M D"], near: Float[np.ndarray, " M"] | None = None
    ) -> Points:
        """`near` holds the potentials of nearby good positions, against which a fill value stands out."""
        if self.evaluations + len(positions) > self.budget:
            raise BudgetSpent
        rounded = positions.astype(self.model.dtype, copy=False)
        if np.isfinite(rounded.sum()):
            values = self._evaluate(rounded)
        else:
            # The model never sees a position that has overflowed.
            finite = np.isfinite(rounded).all(axis=1)
            width = (
                self.model.output.size if self.gradient_free and self.model.output else self.model.dimension
            )
            values = np.full((len(positions), 1 + width), np.nan)
            if finite.any():
                values[finite] = self._evaluate(rounded[finite])
        failed = ~np.isfinite(values.sum(axis=1))
        if near is not None:
            failed |= np.abs(values[:, 0] - near) > OUTLIER_RATIO * (np.abs(near) + values.shape[1])
        if failed.any():
            values[failed], values[failed, 0] = 0, np.inf
            self.failures += int(failed.sum())
        return Points(positions, values[:, 0], values[:, 1:])

    def _evaluate(self, positions: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M width"]:
        if self._compiled is not None:
            values = self._compiled(positions)
        else:
            model = self.model
            assert self.workers is not None
            potential, residuals = model.score(positions, self.workers.run(model.space.physical(positions)))
            assert residuals is not None
            values = np.column_stack([potential, residuals])
        self.evaluations += len(positions)
        return values


class _Compiled:
    """The model for one batch size, so that it compiles once. A short batch is filled up with copies."""

    def __init__(self, model: Model, gradient_free: bool, batch: int):
        mesh = mesh_of(jax.devices()) if jax.device_count() > 1 else None
        # The CPU devices of one process share its cores, and threads use those with less overhead.
        self._mesh = None if jax.default_backend() == "cpu" and jax.process_count() == 1 else mesh
        self._lanes = 1 if self._mesh else max(1, min(host_lanes(), 8, batch // 32))
        self._width = -(-batch // self._lanes)
        task = place(model, self._mesh), gradient_free, self._mesh
        self._call = bind(_evaluate, task)
        example = np.zeros((self._width, model.dimension), model.dtype)
        self._alone = functools.cache(lambda: must_run_alone(_evaluate, task, example))
        self._fastest, self._calls = np.inf, 0

    def __call__(self, positions: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M width"]:
        count = len(positions)
        if count % self._width:
            positions = np.concatenate([positions, np.repeat(positions[-1:], -count % self._width, axis=0)])
        batches = positions.reshape(-1, self._width, positions.shape[1])
        slow = self._calls > 2 and self._fastest * len(batches) > 2 * _THREAD_SECONDS
        threaded = slow and self._lanes > 1 and not self._alone()
        shares = np.array_split(batches, min(self._lanes, len(batches))) if threaded else [batches]
        results = in_threads(self._share, shares) if threaded else [self._share(batches)]
        return np.concatenate([block for result in results for block in result], dtype=float)[:count]

    def _share(self, batches: Float[np.ndarray, "B width D"]) -> list[np.ndarray]:
        began = time.perf_counter()
        results = [np.asarray(self._call(batch)) for batch in batches]
        self._fastest = min(self._fastest, (time.perf_counter() - began) / len(batches))
        self._calls += 1
        return results


def _evaluate(
    task: tuple[Model, bool, Mesh | None], positions: Float[Array, "M D"]
) -> Float[Array, "M width"]:
    model, gradient_free, mesh = task

    def one(position: Float[Array, " D"]) -> Float[Array, " width"]:
        if gradient_free:
            potential, response = call.potential(model, position)
        else:
            with differentiating():
                (potential, _), response = jax.value_and_grad(
                    functools.partial(call.potential, model), has_aux=True
                )(position)
        assert response is not None
        return jnp.concatenate([potential[None], response])

    return over_particles(one, mesh)(positions)
