"""How a run ended, and the ways to say so."""

import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, UInt8

from .._algebra.arrays import is_traced

_TEXT_BYTES = 2048


class Code(enum.IntEnum):
    """Checkpoints store these numbers."""

    OK = 0
    DEGENERATE_START = 1
    FAILED_START = 2
    FAILED_STEP = 3
    BLOW_UP = 4
    ISOLATED = 5
    UNFINISHED = 6
    UNCONVERGED = 7
    INTERRUPTED = 8
    NAN_GRADIENT = 9
    ASTRAY = 10
    STUCK = 11
    DIVERGENT = 12


_MESSAGES = {
    Code.OK: "ok",
    Code.DEGENERATE_START: (
        "At step 0 the ensemble spans only {count} dimensions, and it cannot leave them. "
        "Start from particles that differ in every coordinate."
    ),
    Code.FAILED_START: (
        "At step 0 the model failed for {count} of the starting particles, which leaves too few. "
        "No step was taken, so the step size is not the cause: check the model and its data, or start where "
        "the model works."
    ),
    Code.FAILED_STEP: (
        "At step {step} most model runs ({count}) failed or blew up. If the model is sound, the step size "
        "{step_size:.6g} is too large: lower `step_size`, or leave it None to adapt it."
    ),
    Code.BLOW_UP: (
        "The steps blew up at step {step}: they overshoot, and throw the particles ever further. The step "
        "size {step_size:.6g} is too large: lower `step_size`, or leave it None where it can adapt."
    ),
    Code.ISOLATED: "At step {step} most particles had no neighbours, and could not move. Raise `bandwidth`.",
    Code.UNFINISHED: (
        "The run ended at step {step}, short of time 1, with a step size of {step_size:.6g}. "
        "Raise `num_steps`."
    ),
    Code.UNCONVERGED: "`infer` cannot vouch for these draws.",
    Code.INTERRUPTED: "The run was cut off after step {step}.",
    Code.NAN_GRADIENT: (
        "At step {step} the density was finite but its gradient was not, so no move can enter that region. "
        "The usual cause is a `jnp.where` whose other branch has no derivative there: give that branch a "
        "safe argument."
    ),
    Code.ASTRAY: (
        "{count} particles are astray: they keep apart from the others, so the draws weigh those regions "
        "wrongly. Raise `num_warmup` and `num_steps`. If the posterior has several modes, use `infer`, which "
        "weighs them."
    ),
    Code.STUCK: (
        "{count} particles were stuck for a quarter of the run or more. Raise `num_warmup`, or "
        "reparameterise the model. If they may be in a narrow mode of their own, use `infer`."
    ),
    Code.DIVERGENT: (
        "{count} trajectories diverged with very small steps, so part of the posterior is out of reach, as "
        "in the neck of a funnel. Reparameterise the model, or use `infer`."
    ),
}


class Status(eqx.Module):
    """Print it for the cause and a remedy. `step` counts from 1, warm-up included; step 0 is the start."""

    code: Int[Any, "*repeats"]
    step: Int[Any, "*repeats"]
    _count: Int[Any, "*repeats"]
    _step_size: Float[Any, "*repeats"]
    _detail: str = eqx.field(static=True, default="")
    # What is said of emulated draws. As bytes, since results with different texts could not be stacked.
    _emulation: UInt8[Any, "*repeats length"] | None = None

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array_like(self.code):
            return "Status(traced)"
        code, step, count, step_size = (np.ravel(leaf) for leaf in jax.tree.leaves(self)[:4])
        faulty = np.flatnonzero(code)
        if not len(faulty):
            return f"{_MESSAGES[Code.OK]}. {self._said(0)}".removesuffix(". ")
        i = faulty[0]
        message = _MESSAGES[Code(code[i])].format(step=step[i], count=count[i], step_size=step_size[i])
        if np.ndim(self.code):
            message = f"{len(faulty)} of {len(code)} repeats failed. Repeat {i}: {message}"
        return " ".join(filter(None, [message, self._said(i), self._detail]))

    def _said(self, repeat: Any) -> str:
        if self._emulation is None:
            return ""
        row = np.reshape(self._emulation, (np.size(self.code), -1))[repeat]
        text = np.asarray(row, np.uint8).tobytes().rstrip(b"\0").decode(errors="replace")
        return f"Repeat {repeat}: {text}" if text and np.ndim(self.code) and not np.any(self.code) else text


def as_bytes(text: str) -> UInt8[np.ndarray, " length"]:
    """Padded, so that any two have one shape."""
    content = text.encode()
    return np.frombuffer(
        content.ljust((len(content) // _TEXT_BYTES + 1) * _TEXT_BYTES, b"\0"), np.uint8
    ).copy()
