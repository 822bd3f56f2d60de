"""How many runs an emulated posterior takes, and whether it is ever wrong with `ok`."""

import statistics
import tempfile
from collections.abc import Sequence

from .. import simulators
from ..report import header, row
from .fitting import VERDICTS, emulate, median, verdicts

BUDGETS = (100, 150, 200, 300, 400, 500, 700, 1000, 1500, 2000, 3000)


def runs(names: Sequence[str], keys: int) -> None:
    """Errors of the draws are the worst over the keys. Columns with no other word are medians."""
    costs = "runs, geometric mean", "runs, most", "rounds"
    errors = "worst mean (sd)", "worst width", "`emulator_error`", "error of log Z"
    header("problem", VERDICTS, *costs, *errors, "own CPU s a round")
    for name in names:
        case = simulators.problem(name)
        fits = [emulate(simulators.problem(name, seed), seed) for seed in range(keys)]
        found = [case.errors(fit.result.draws) for fit in fits]
        row(
            name,
            verdicts([each.right for each in found], [fit.ok for fit in fits]),
            statistics.geometric_mean(fit.runs for fit in fits),
            float(max(fit.runs for fit in fits)),
            median([fit.rounds for fit in fits]),
            max(each.mean for each in found),
            f"{max(each.width for each in found):.0%}",
            median([fit.result.emulator_error for fit in fits]),
            median([abs(fit.result.log_evidence - case.log_evidence) for fit in fits]),
            median([statistics.mean(fit.seconds) for fit in fits]),
        )


def _outcomes(name: str, seed: int) -> list[tuple[bool, bool]]:
    """Whether the answer is right, and whether it is `ok`, at each budget.

    The path does not depend on a budget of whole rounds. So each budget carries on from the last, and an
    answer that is `ok` stands for all larger ones.
    """
    case = simulators.problem(name, seed)
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        for budget in BUDGETS:
            fit = emulate(case, seed, budget, checkpoint=f"{folder}/fit")
            outcomes.append((case.errors(fit.result.draws).right, fit.ok))
            if fit.ok:
                break
    return outcomes + outcomes[-1:] * (len(BUDGETS) - len(outcomes))


def budgets(names: Sequence[str], keys: int) -> None:
    print(f"Each cell counts the keys that are {VERDICTS} with `ok`.\n")
    header("problem", *(f"{budget:,}" for budget in BUDGETS))
    everything = []
    for name in names:
        by_budget = list(zip(*(_outcomes(name, seed) for seed in range(keys)), strict=True))
        row(name, *(verdicts(*zip(*outcomes, strict=True)) for outcomes in by_budget))
        everything += [outcome for outcomes in by_budget for outcome in outcomes]
    print(f"\nIn all: {verdicts(*zip(*everything, strict=True))}.")
