"""What a run returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._algebra.arrays import is_traced, namespace
from .._errors import SamplingError
from .arviz import to_arviz
from .status import Code, Status
from .summary import Summary, summarise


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
    # None, not NaN, where there is no estimate, so that equal results have equal leaves.
    _evidence: Float[Any, "*repeats 2"] | None = None
    _interacting: bool = eqx.field(static=True, default=True)
    _observed: bool = eqx.field(static=True, default=False)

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

    def check(self) -> "Result":
        """Raises `SamplingError`, with the cause and a remedy, unless `ok`. Returns the result."""
        if is_traced(self.status):
            raise TypeError(
                "`check` needs concrete values. Call it outside `jit` and `vmap`, or use `ok` inside."
            )
        if not np.all(self.ok):
            raise SamplingError(str(self.status), self)
        return self

    def summary(self) -> Summary:
        """Mean, sd, quantiles, ESS and R-hat as a table, with repeats pooled. `.columns` has the numbers."""
        notes = {name: np.mean(value) for name, value in self._notes.items()}
        notes |= {"model runs": np.sum(self.num_evaluations), "failed runs": np.sum(self.num_failures)}
        return summarise(self._chains(), self._ensembles(), notes, str(self.status))

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x), with each particle as a chain."""
        return to_arviz(self._chains(), self._ensembles() is not None)

    def _evidence_or_nan(self) -> Float[Any, "*repeats 2"]:
        if self._evidence is not None:
            return self._evidence
        return namespace(self.time).full((*np.shape(self.time), 2), np.nan, self.time.dtype)

    def _ensembles(self) -> int | None:
        """How many interacting ensembles the chains form, or None if they are independent."""
        return np.size(self.status.code) if self._interacting and not self._observed else None

    def _chains(self) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        """Each leaf by name. A chain is one particle of one repeat, or one repeat's `observe` values."""
        batch = np.ndim(self.status.code)
        chains = {}
        for path, leaf in jax.tree.leaves_with_path(eqx.filter(self.draws, eqx.is_array)):
            leaf = np.asarray(leaf)
            leaf = np.expand_dims(leaf, batch) if self._observed else np.swapaxes(leaf, batch, batch + 1)
            name = jax.tree_util.keystr(path, simple=True, separator=".") or (
                "observed" if self._observed else "u"
            )
            chains[name] = leaf.reshape(int(np.prod(leaf.shape[: batch + 1])), *leaf.shape[batch + 1 :])
        return chains
