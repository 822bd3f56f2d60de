"""How many runs an emulated posterior takes, and whether it is ever wrong with `ok`."""

import statistics
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

from .. import simulators
from ..report import header, row
from .case import Errors
from .fitting import VERDICTS, Fit, emulate, median, verdicts

BUDGETS = (100, 150, 200, 300, 400, 500, 700, 1000, 1500, 2000, 3000)


class Course(NamedTuple):
    """The last fit, with the costs of all; and at each budget, its errors and whether it is `ok`."""

    fit: Fit
    errors: list[Errors]
    ok: list[bool]


def _course(name: str, seed: int) -> Course:
    """The path does not depend on a budget of whole rounds.

    So each budget carries on from the last, and an answer that is `ok` stands for all larger ones.
    """
    case = simulators.problem(name, seed)
    fits = []
    with tempfile.TemporaryDirectory() as folder:
        for budget in BUDGETS:
            fits.append(emulate(case, seed, budget, checkpoint=f"{folder}/fit"))
            if fits[-1].ok:
                break
    seconds = [each for fit in fits for each in fit.seconds]
    whole = Fit(fits[-1].result, sum(fit.runs for fit in fits), seconds)
    fits += fits[-1:] * (len(BUDGETS) - len(fits))
    return Course(whole, [case.errors(fit.result.draws) for fit in fits], [fit.ok for fit in fits])


def table(names: Sequence[str], keys: int) -> None:
    """Errors of the draws are the worst over the keys. Columns with no other word are medians."""
    costs = "runs, geometric mean", "runs, most", "right from"
    errors = "worst mean (sd)", "worst width", "`emulator_error`", "error of log Z"
    header("problem", VERDICTS, "wrong at any budget", *costs, *errors, "own CPU s a round")
    for name in names:
        log_evidence = simulators.problem(name).log_evidence
        courses = [_course(name, seed) for seed in range(keys)]
        fits = [course.fit for course in courses]
        last = [course.errors[-1] for course in courses]
        row(
            name,
            verdicts([each.right for each in last], [fit.ok for fit in fits]),
            sum(_is_ever_wrong(course) for course in courses),
            statistics.geometric_mean(fit.runs for fit in fits),
            float(max(fit.runs for fit in fits)),
            _right_from(courses),
            max(each.mean for each in last),
            f"{max(each.width for each in last):.0%}",
            median([fit.result.emulator_error for fit in fits]),
            median([abs(fit.result.log_evidence - log_evidence) for fit in fits]),
            median([each for fit in fits for each in fit.seconds]),
        )


def _is_ever_wrong(course: Course) -> bool:
    return any(ok and not errors.right for errors, ok in zip(course.errors, course.ok, strict=True))


def _right_from(courses: list[Course]) -> float | str:
    """The budget from which the draws of most keys are right, whether or not they are `ok` yet."""
    found: float | str = ""
    for index in reversed(range(len(BUDGETS))):
        if 2 * sum(course.errors[index].right for course in courses) <= len(courses):
            break
        found = float(BUDGETS[index])
    return found
