"""How many more model runs a run of `infer` will take."""

from .run import Run


def runs_needed(run: Run) -> int:
    own = getattr(run.stage, "runs_needed", None)
    return 0 if own is None else int(own(run))
