"""How many more model runs a run of `infer` will take. Until it draws, that is a rough guess."""

import math

from .run import Run

# Of a run that has yet to draw: the runs for each effective draw, its warm-up and checks included.
_RUNS_A_DRAW = 3
# What is left of exploring and adapting is taken to cost this share of what they have so far: before there
# is a fit, and after.
_SHARES_AGAIN = 0.4, 0.15


def runs_needed(run: Run) -> int:
    """A stage that knows better has a method of this name. Zero stands for no estimate."""
    own = getattr(run.stage, "runs_needed", None)
    if run.record.finished or (own is None and run.emulate):
        return 0
    needed = _guess(run) if own is None else own(run)
    if not 0 < needed < math.inf:
        return 0
    # Two digits are more than it knows.
    return int(round(math.ceil(needed), 1 - math.floor(math.log10(math.ceil(needed)))))


def _guess(run: Run) -> float:
    evaluate = run.evaluate
    if run.draws:
        return evaluate.round_width
    spent = sum(runs for name, runs in run.record.costs.items() if name != "salvage")
    looks = 100 * evaluate.model.dimension if evaluate.gradient_free else 0
    share = _SHARES_AGAIN[run.stage is not None and run.stage.fit is not None]
    exploring = max(share * spent, run.settings.prior_draws + looks - spent)
    return exploring + _RUNS_A_DRAW * run.min_ess
