"""What the host checks in an ensemble: its span at the start, its failed runs, and how it ends."""

import numpy as np
from jaxtyping import Float

from .._algebra.span import span
from .._errors import warn
from .._evaluation.watch import show
from .._samplers.localized import LocalizedALDI
from .checks import potential_of
from .plan import Plan
from .step import State

_STUCK_STEPS = 50
# Draws from a posterior differ in Φ by less than the first number, plus the second for each dimension, which
# allows for modes whose widths differ a hundredfold.
_SETTLED_SPREAD = 20, 5


def require_span(plan: Plan, ensemble: Float[np.ndarray, "N D"]) -> None:
    size, dimension = ensemble.shape
    spanned, needed = span(ensemble), _full_span(plan)
    if spanned >= needed:
        return
    constant = np.flatnonzero((ensemble == ensemble[0]).all(axis=0))
    if len(constant) == dimension:
        cause = "all particles are identical. Start from particles that differ, such as draws from the prior"
    elif len(constant) and size > dimension:
        entry = plan.model.space.owners[constant[0]]
        value = plan.model.space.physical(ensemble[0])[entry]
        cause = f"coordinate {entry} is {value} in every particle. Start from particles that differ in it"
    else:
        cause = (
            f"its deviations are linearly dependent, to the rounding of {ensemble.dtype}. "
            "Start from distinct particles, scattered in every direction"
        )
    raise ValueError(f"The ensemble `initial` spans {spanned} of {needed} dimensions: {cause}.")


def warn_of_failure(plan: Plan, state: State, name_repeat: bool, detail: str) -> None:
    tally = state.failures
    i = int(np.argmax(tally.total > 0))
    position = show(plan.model, tally.first_position[i])
    message = (
        f"The model failed for particle {tally.first_particle[i]} at step {tally.first_step[i]}"
        f"{f' of repeat {i}' if name_repeat else ''}, at position {position}. Such a particle returns to "
        "its last good position, or is redrawn if it had none; `num_failures` counts them."
    )
    if plan.sampler._interacting and not state.step.any():
        spanned = min(span(ensemble) for ensemble in state.particles.positions)
        if spanned < _full_span(plan):
            message += (
                f" The survivors span only {spanned} of {_full_span(plan)} dimensions, and the draws will "
                "miss the others: start again with more particles."
            )
    warn(f"{message} {detail}".strip())


def warn_of_ending(plan: Plan, state: State) -> None:
    sampler, streaks = plan.sampler, state.failures.streaks
    stuck = np.argwhere(streaks >= np.maximum(_STUCK_STEPS, state.step[:, None] // 4))
    if sampler._stochastic and len(stuck):
        warn(
            f"Particle {stuck[0, 1]} is stuck: its last {streaks[tuple(stuck[0])]} moves failed or were "
            "rejected, which biases the draws. Lower `step_size`, or start nearer the posterior."
        )
    if sampler._interacting and not sampler._collapses:
        spanned = min(span(ensemble, slack=4) for ensemble in state.particles.positions)
        if spanned < _full_span(plan):
            warn(
                f"The ensemble has collapsed: above rounding it spans {spanned} of {_full_span(plan)} "
                "dimensions, so its spread is not to be trusted. Use float64 (`jax_enable_x64`), a smaller "
                "`step_size` or more particles."
            )


def may_lag(plan: Plan) -> bool:
    """With local covariances, a particle that falls behind has no neighbours to speed it up."""
    return isinstance(plan.sampler, LocalizedALDI)


def unsettled(plan: Plan, state: State) -> str:
    """Says so if some particles are still far from the posterior. A run of a few steps claims nothing."""
    step = int(state.step.max())
    if not may_lag(plan) or step < _STUCK_STEPS:
        return ""
    spread = float(np.ptp(potential_of(plan, state), axis=1).max())
    if spread <= _SETTLED_SPREAD[0] + _SETTLED_SPREAD[1] * plan.model.dimension:
        return ""
    return (
        f"`LocalizedALDI` has not settled: at step {step}, time {state.time.min():.2g}, its particles differ "
        f"by {spread:.3g} in log density, so some draws are far from the posterior. On a stiff problem it "
        "needs a longer `num_warmup`, a larger `bandwidth`, or a start from the particles of `ALDI`."
    )


def _full_span(plan: Plan) -> int:
    return min(plan.size - 1, plan.model.dimension)
