"""Steps a run through its stages. It can be saved between any two steps."""

from typing import NamedTuple

import numpy as np

from .._evaluation.evaluator import Tally
from .._evaluation.points import Points
from . import route, salvage
from .record import Draws, Record
from .run import Run, Stage, name_of

# A stage with no approximation yet leaves at most this share of the budget for a last, rough answer.
_MOST_RESERVED = 0.25
_BEFORE_CHAINS = {"update", "search", "emulate", "multistart", "tempering", "importance", "check"}


class Mark(NamedTuple):
    """A run between two steps."""

    record: Record
    draws: list[Draws]
    num_draws: int
    stage: Stage | None
    ended: dict[str, Stage]
    history: tuple[str, ...]
    ess: float
    tally: Tally

    @classmethod
    def of(cls, run: Run) -> "Mark":
        tally = run.evaluate.tally()
        return cls(run.record, run.draws, len(run.draws), run.stage, run.ended, run.history, run.ess, tally)

    def restore(self, run: Run) -> None:
        """All but the evaluator, whose runs were made all the same."""
        del self.draws[self.num_draws :]
        run.record = self.record
        run.draws = self.draws
        run.stage = self.stage
        run.ended = self.ended
        run.history = self.history
        run.ess = self.ess


def _generator(key_data: np.ndarray, run: Run) -> np.random.Generator:
    """The key and the step's number fix the randomness."""
    return np.random.default_rng([*key_data.tolist(), run.record.steps])


def cut_short(key_data: np.ndarray, run: Run) -> list[Points]:
    """For a budget that is spent: rough draws, unless there are exact ones."""
    if run.draws:
        return []
    before = run.evaluate.evaluations
    rough = salvage.rough_draws(_generator(key_data, run), run)
    run.note(costs=run.record.costs | {"salvage": run.evaluate.evaluations - before})
    return rough


def step(key_data: np.ndarray, run: Run) -> None:
    """A step of the current stage, or the choice of the next. If it raises, return to a `Mark`."""
    evaluate = run.evaluate
    stage = run.stage
    rng = _generator(key_data, run)
    evaluate.watch.step = run.record.steps
    # No run can end well with fewer than `min_ess` further runs, so this reserve costs none its answer.
    exploring = not salvage.is_free(run) and (stage is None or stage.fit is None)
    evaluate.reserve = int(min(run.min_ess, _MOST_RESERVED * evaluate.budget)) if exploring else 0
    before = evaluate.evaluations

    if stage is not None and not stage.outcome:
        after = stage.step(rng, run)
    else:
        if stage is not None:
            run.ended = run.ended | {name_of(stage): stage}
            run.history = (*run.history, f"{name_of(stage)} {stage.outcome}")
        after = route.next_stage(rng, run)
    if after is None:
        assert run.record.passed or run.record.doubts, f"`route` has no case for {run.history[-1]}"
        run.note(finished=True)
        return
    name = name_of(after)
    costs = run.record.costs | {name: run.record.costs.get(name, 0) + evaluate.evaluations - before}
    run.stage = after
    run.note(steps=run.record.steps + 1, points=after.points.values(), costs=costs)
    adopt_batch_size(run)


def adopt_batch_size(run: Run) -> None:
    """That of this call, after a resume with another. Chains that have begun keep their number."""
    evaluate = run.evaluate
    if evaluate.batch_size != evaluate.at_once:
        evaluate.batch_size = evaluate.at_once
        if set(run.record.costs) <= _BEFORE_CHAINS:
            run.note(size=run.size)
