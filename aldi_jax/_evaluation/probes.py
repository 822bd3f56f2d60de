"""Running the model again where its value is known, to see whether it is still the same model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import SamplingError, warn
from .python import Halt
from .workers import describe

COUNT = 3  # of the positions that a resume runs again
REPEATS = 2  # and of those that a check for randomness does
# How far Φ may move, as a change in log density and as a share of Φ, and still be rounding.
_ROUNDING = {"float32": (5e-2, 1e-5), "float64": (1e-3, 1e-9)}
# A noisy model differs from its past by up to this many times what it differs from itself.
_NOISE_MARGIN = 10


class Known(NamedTuple):
    positions: Float[np.ndarray, "M D"]
    potential: Float[np.ndarray, " M"]


class Values(NamedTuple):
    potential: Float[np.ndarray, " M"]
    error: BaseException | None


class Edited(Exception):
    """Says how the model differs, to follow "The checkpoint ..."."""


class Outage(Halt):
    """The model now fails where it worked before."""

    @classmethod
    def after(cls, runs: str, error: BaseException | None) -> "Outage":
        return cls(
            f"The model has stopped working: {runs} failed, and so did runs at positions where it had "
            "worked. Mend it and call again; with `checkpoint` the run carries on from before the "
            f"failures. {describe(error)}".strip()
        )


def choose(positions: Float[np.ndarray, "N D"], potential: Float[np.ndarray, " N"], count: int) -> Known:
    """The best position, and others of all ranks but the worst, where rounding can grow without bound."""
    order = np.argsort(potential)[: np.isfinite(potential).sum()]
    ranks = np.linspace(0, 0.8 * (len(order) - 1), min(count, len(order))).round().astype(int)
    return Known(positions[order[ranks]], potential[order[ranks]])


def gap(before: Float[np.ndarray, " M"], after: Float[np.ndarray, " M"], dtype: Any) -> float:
    """The largest change that is more than rounding, or 0. Failed runs are left out."""
    absolute, relative = _ROUNDING[np.dtype(dtype).name]
    change = np.abs(np.asarray(after, float) - before)
    return float(change[np.isfinite(change) & (change > absolute + relative * np.abs(before))].max(initial=0))


def warn_of_noise(change: float) -> None:
    warn(
        f"The model is not deterministic: two runs at one position differ by {change:.3g} in log density. "
        "Each particle keeps the value of its one run, so the draws favour lucky runs. Set `emulate=True`, "
        "which gives the posterior of the model's mean output. Fixing its random seed is no cure for a "
        "chaotic model: that hides the noise, and makes the answer worse."
    )


def require_unchanged(evaluate: Callable[[np.ndarray], Values], known: Known, dtype: Any, pure: bool) -> None:
    """Raises `Edited`, or for an outage `SamplingError`. It runs each position once, or twice if in doubt."""
    if not len(known.potential):
        return
    now = evaluate(known.positions)
    worked = np.isfinite(now.potential)
    change = gap(known.potential, now.potential, dtype)
    if worked.all() and not change:
        return
    again = now if pure else evaluate(known.positions)
    worked |= np.isfinite(again.potential)
    if not worked.any() and now.error is not None:
        raise SamplingError(
            "The model fails at the positions in the checkpoint, where it worked before. The checkpoint is "
            f"untouched: mend the model and call again. {describe(now.error)}"
        ) from now.error
    # A model that fails now and then may do so twice at one position, but hardly at several.
    if np.sum(~worked) > (0 if pure else min(1, len(worked) - 1)):
        raise Edited("is from another model: this one has no finite density at positions where that one had")
    change = max(change, gap(known.potential, again.potential, dtype))
    noise = gap(now.potential, again.potential, dtype)
    if change > _NOISE_MARGIN * noise:
        raise Edited(
            f"is from another model: at a stored position the log density has changed by {change:.3g}, "
            "as when its code, or data that it reads, have been edited"
        )
