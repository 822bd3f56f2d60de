"""What a run returns."""

import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._algebra.arrays import is_traced, namespace
from .._errors import SamplingError
from .._targets.inputs import as_count
from . import file
from .arviz import to_arviz
from .predict import predict, spread
from .quantities import Chains, named_leaves
from .runs import Beside, Runs
from .status import Code, Status
from .summary import Source, Summary, summarise


class Result(eqx.Module):
    """The outcome of `sample`, `run` or `infer`; a pytree. With repeats, every array gains a leading axis.

    `draws` has the position's structure, with leading axes (draw, particle), or holds the `observe`
    values. `particles` is the last ensemble, `time` how far the dynamics ran, and `status` says why a run
    is not `ok`. `num_evaluations` counts model runs, warm-up included, and `num_failures` those that failed.
    """

    draws: PyTree
    particles: PyTree
    status: Status
    time: Float[Any, "*repeats"]
    num_evaluations: Int[Any, "*repeats"]
    num_failures: Int[Any, "*repeats"]
    _notes: dict[str, Any] = eqx.field(default_factory=dict)
    # For each stage of `infer`, its place in the run, or -1, and its model runs.
    _stages: dict[str, Any] = eqx.field(default_factory=dict, kw_only=True)
    # None, not NaN, where there is no estimate, so that equal results have equal leaves.
    _evidence: Float[Any, "*repeats 2"] | None = None
    _interacting: bool = eqx.field(static=True, default=True)
    _observed: bool = eqx.field(static=True, default=False)
    # The draws are positions from the posterior, `observe` values, or a filter's passage from the prior.
    _holds: Literal["positions", "values", "passage"] = eqx.field(static=True, default="positions")
    # JSON, with the "dims" of each leaf and the "coords" of each dimension.
    _labels: str = eqx.field(static=True, default="")
    # None for draws that are not emulated.
    _emulator_error: Float[Any, "*repeats"] | None = None
    _beside: Beside = eqx.field(default=Beside(), repr=False)

    @property
    def ok(self) -> Bool[Any, "*repeats"]:
        """Whether the run ended without a fault, and for `infer` also converged."""
        return self.status.code == Code.OK.value

    @property
    def log_evidence(self) -> Float[Any, "*repeats"]:
        """The log marginal likelihood, from `infer` on a target with a prior. NaN if there is none."""
        return self._evidence_or_nan()[..., 0]

    @property
    def log_evidence_error(self) -> Float[Any, "*repeats"]:
        """The standard error of `log_evidence`."""
        return self._evidence_or_nan()[..., 1]

    @property
    def emulator_error(self) -> Float[Any, "*repeats"]:
        """The sd of log(true / emulated density) over fresh runs. NaN where there is no emulator."""
        if self._emulator_error is not None:
            return self._emulator_error
        return namespace(self.time).full(np.shape(self.time), np.nan, self.time.dtype)

    @property
    def runs(self) -> Runs | None:
        """The model runs of gradient-free `infer`, given ones included. None beyond 256 MiB."""
        return self._beside.runs

    @property
    def predictions(self) -> PyTree | None:
        """The outputs at each draw, from gradient-free `infer` of an `InverseProblem`, up to 256 MiB."""
        return self._beside.predictions

    @property
    def _emulated(self) -> bool:
        return self._emulator_error is not None

    def check(self) -> "Result":
        """Raises `SamplingError`, with the cause and a remedy, unless `ok`. Returns the result."""
        self._require_concrete("check", ", or use `ok` inside")
        if not np.all(self.ok):
            raise SamplingError(str(self.status), self)
        return self

    def summary(self) -> Summary:
        """Mean, sd, quantiles, ESS and R-hat as a table, with repeats pooled. `.columns` has the numbers."""
        notes = {name: np.mean(value) for name, value in self._notes.items()}
        notes |= {"model runs": np.sum(self.num_evaluations), "failed runs": np.sum(self.num_failures)}
        source: Source = "chains"
        if self._holds == "passage":
            source = "last ensemble"
        elif self._emulated:
            source = "emulator"
        elif "efficiency" in self._notes:
            source = "resample"
        elif self._notes and np.all(self.ok):  # only `infer` leaves notes
            source = "tested chains"
        chains = self._answer()._chains()
        evidence = self._one_evidence()
        return summarise(chains, self._ensembles(), source, notes, self._costs(), evidence, str(self.status))

    def predict(
        self, fn: Callable[[Any], Any], *, num_draws: int = 200, executor: Executor | None = None
    ) -> PyTree:
        """`fn(position)` at `num_draws` draws, spread over the chains and repeats, and stacked.

        `fn` is JAX or plain Python, and an `executor` may run it. A call that raises gives NaN and a warning.

        >>> result = aj.infer(jax.random.key(0), aj.LogDensity(lambda u: -0.5 * jnp.sum(u**2)), jnp.zeros(3))
        >>> result.predict(np.cumsum, num_draws=50).shape
        (50, 3)
        """
        return predict(fn, self._positions(num_draws), executor)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file at exactly `path`, for `load`. If that fails, a file already there stays whole."""
        self._require_concrete("save")
        file.write(path, self)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x), with each particle as a chain."""
        chains = self._answer()._chains()
        return to_arviz(chains, self._ensembles() is not None, self._labels, self._one_evidence())

    def _require_concrete(self, method: str, remedy: str = "") -> None:
        if is_traced(self):
            raise TypeError(f"`{method}` needs concrete values. Call it outside `jit` and `vmap`{remedy}.")

    def _costs(self) -> dict[str, int]:
        """The model runs of each stage that ran, in order."""
        entries = {name: np.reshape(entry, (-1, 2)) for name, entry in self._stages.items()}
        ran = sorted((entry[:, 0].max(), name) for name, entry in entries.items() if entry[:, 0].max() >= 0)
        return {name: int(entries[name][:, 1].sum()) for _, name in ran}

    def _one_evidence(self) -> tuple[float, float]:
        """With its error. NaN for stacked results, which need not share their data."""
        return (
            (np.nan, np.nan)
            if np.ndim(self.time)
            else (float(self.log_evidence), float(self.log_evidence_error))
        )

    def _evidence_or_nan(self) -> Float[Any, "*repeats 2"]:
        if self._evidence is not None:
            return self._evidence
        return namespace(self.time).full((*np.shape(self.time), 2), np.nan, self.time.dtype)

    def _ensembles(self) -> int | None:
        """How many interacting ensembles the chains form, or None if they are independent."""
        return np.size(self.status.code) if self._interacting and not self._observed else None

    def _chains(self) -> Chains:
        """Each leaf by name. A chain is one particle of one repeat, or one repeat's `observe` values."""
        batch = np.ndim(self.status.code)
        chains = {}
        for name, leaf in named_leaves(self.draws, "observed" if self._observed else "u").items():
            leaf = np.asarray(leaf)
            leaf = np.expand_dims(leaf, batch) if self._observed else np.swapaxes(leaf, batch, batch + 1)
            chains[name] = leaf.reshape(int(np.prod(leaf.shape[: batch + 1])), *leaf.shape[batch + 1 :])
        return chains

    def _answer(self) -> "Result":
        """The result whose draws describe the posterior: for a filter, its last ensemble alone."""
        if self._holds != "passage":
            return self
        arrays, rest = eqx.partition(self.draws if self._observed else self.particles, eqx.is_array)
        index = (slice(None),) * np.ndim(self.time) + (slice(-1, None) if self._observed else None,)
        last = jax.tree.map(lambda leaf: leaf[index], arrays)
        return dataclasses.replace(self, draws=eqx.combine(last, rest), _holds="positions")

    def _positions(self, num_draws: int) -> PyTree:
        """That many of the draws, along one leading axis."""
        if self._observed or self._holds == "values":
            raise ValueError(
                "This result kept `observe` values in place of positions, so there are none to predict from. "
                "Run without `observe`, or return the predictions from it."
            )
        return spread(self._answer().draws, np.shape(self.time), as_count(num_draws, "num_draws", 1))


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `Result.save` wrote, with NumPy arrays. It needs none of the code that made it.

    A named tuple or another class opens as a dict of its fields, which are also its attributes.

    >>> result = aj.infer(jax.random.key(0), aj.LogDensity(lambda u: -0.5 * jnp.sum(u**2)), jnp.zeros(3))
    >>> result.save("fit.npz")
    >>> aj.load("fit.npz").summary() == result.summary()
    True
    """
    return file.read(path, Result)
