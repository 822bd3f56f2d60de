"""Why `infer` cannot vouch for its draws, in the user's terms: each gives the cause and the way out."""

_SYMMETRY = "Break the model's symmetry, say by fixing a sign or an order, or narrow the prior."
_NON_CENTRED = "Reparameterise the model; for a hierarchy, use the non-centred form."

IMPROPER = (
    "The density does not fall off in some direction, within its precision, so it seems improper. "
    "Give every parameter a proper prior, or one that the data constrain."
)
SLOW_TAIL = (
    "Beyond the farthest draws the density falls off so slowly that it seems improper. Give every parameter "
    "a proper prior, or one that the data constrain."
)
MORE_MODES = f"Further searchers kept finding further modes, so some may be missing. {_SYMMETRY}"
TOO_MANY_MODES = "{starts} starts ended in {found} separate modes, and it can weigh {most}. " + _SYMMETRY
UNVISITED_MODES = "It can follow {most} modes, and the draws miss {missed} more that matter. " + _SYMMETRY
NECK = (
    "The neck of a funnel holds mass that the draws do not reach: at {side} values of {name}, which sets the "
    "scale of other unknowns. " + _NON_CENTRED + " Or give that parameter a prior that keeps it from there."
)
DIVERGENT = (
    "{count} trajectories diverged, {cautious} of them with very small steps, so part of the posterior is "
    "out of reach, as in the neck of a funnel. " + _NON_CENTRED
)
STUCK = "{count} particles were stuck for a quarter of the run or more. Reparameterise the model."
DISCONTINUOUS = (
    "The log density has a jump of {size:.2g} within the posterior. Gradients do not see a discontinuity, so "
    "trajectories fail there. Set `gradient_free=True`, or smooth the jump."
)
UNEVEN_FAILURES = (
    "Model runs fail by chance, but more often in some places than in others: {overall:.0%} of those at the "
    "draws, and {there:.0%} where one had just failed. The draws avoid such places. Retry a failed run "
    "inside the model, or mend its cause, such as a time limit."
)
FREQUENT_FAILURES = (
    "{share:.0%} of the model runs failed by chance, even at the draws. That leaves the posterior alone only "
    "if the chance is the same everywhere. To be safe, retry a failed run inside the model."
)
CUT_BY_FAILURES = (
    "Model runs failed in a region that reaches into the bulk of the posterior, as at {position}, so the "
    "posterior is cut off there. If that is no true bound, mend the model. If it is, put it in the prior, or "
    "give a log density of minus infinity."
)
BUDGET = (
    "The budget of {budget:,} model runs was spent {when}. Raise `max_evaluations`. If R-hat stays high, the "
    "density may be improper, have modes that the particles cannot cross between, or need to be "
    "reparameterised."
)
EARLY_BUDGET = (
    "The budget of {budget:,} model runs is too small for exact draws, and these are only a rough "
    "approximation. Raise `max_evaluations`."
)
EMULATED_CHAINS = (
    "The chains on the emulator mix badly, with an ESS of {ess:.0f}. Reparameterise the model, or lower "
    "`min_ess`."
)
EMULATED_MISFIT = (
    "Either the model or its noise is wrong, or the runs have missed a far better fit. If the noise is "
    "unsure, make it an unknown. Otherwise give a `start` that fits, or narrow the prior."
)
EMULATED_CUT = (
    "Model runs failed in a region that reaches into the posterior, so the posterior is cut off there. If "
    "that is no true bound, mend the model."
)
EMULATE = "For a costly model, `emulate=True` gives a checked posterior from hundreds of runs."
