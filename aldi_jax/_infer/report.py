"""What `infer` can say of its draws."""

import math

import numpy as np

from .._errors import warn
from .._results.result import Result
from .._results.status import Code, Status
from .._storage.memory import allocate, hand_over
from . import chains, evidence, importance, subspace
from .importance import Importance
from .machine import Machine
from .modes import MOST_MODES, count_unvisited
from .sampling import Sampling
from .search import Search
from .tempering import Tempering


def conclude(machine: Machine, waiting: bool = False) -> Result:
    """The result, with one warning of whatever casts doubt on it."""
    oracle, phase = machine.oracle, machine.phase
    if waiting:
        return result_of(machine, Code.UNCONVERGED, "It is not done: `ask` and `tell` further rounds.")
    found = " ".join(
        oracle.doubts(phase.points, not isinstance(phase, Search | Tempering)) + _doubts(machine)
    )
    exception = oracle.watch.first_exception
    found = found and f"{found} {exception}".strip()
    result = result_of(machine, Code.UNCONVERGED if found else Code.OK, found)
    oracle.watch.warn_if_flat()
    if found:
        warn(str(result.status))
    elif exception:
        warn(f"{oracle.failures} model runs failed, and each counted as a rejection. {exception}")
    return result


def require_start(machine: Machine) -> None:
    """For a budget that has run out."""
    if machine.phase is None or not machine.oracle.evaluations:
        raise ValueError(
            f"`max_evaluations` is {machine.oracle.budget}, too few even to start. Raise it."
        ) from None


def _doubts(machine: Machine) -> list[str]:
    """Each reason not to vouch for the draws, with its remedy."""
    phase = machine.phase
    if found := subspace.doubts(machine, phase):
        return found
    if isinstance(phase, Search) and machine.ended:
        return [
            "The density does not fall off in some direction, so it seems improper. "
            "Give every parameter a proper prior, or one that the data constrain."
        ]
    if isinstance(phase, Sampling):
        found += _missed_modes(machine, phase) + chains.doubts(phase)
    if not machine.ended and not machine.sampled:
        reached = "before the warm-up ended"
        if isinstance(phase, Sampling) and machine.log:
            reached = chains.shortcoming(machine, phase)
        elif isinstance(phase, Importance) and machine.log:
            reached = importance.shortcoming(machine, phase)
        if reached:
            found.append(
                f"The budget of {machine.oracle.budget:,} model runs was spent {reached}. "
                "Raise `max_evaluations`. If R-hat stays high, the density may be improper, have modes that "
                "the particles cannot cross between, or need to be reparameterised."
            )
    return found


def _missed_modes(machine: Machine, phase: Sampling) -> list[str]:
    left_out, remedy = (
        machine.totals.left_out,
        "Break the model's symmetry, say by ordering a mixture's components, or narrow the prior.",
    )
    if machine.totals.unsure:
        return [f"Further searchers kept finding further modes, so some may be missing. {remedy}"]
    if not left_out.size or not machine.log:
        return []
    draws = [phase.points.positions] if machine.observed else machine.log[:: 1 + len(machine.log) // 100]
    missed = count_unvisited(left_out, np.concatenate(draws))
    return (
        [f"It can follow {MOST_MODES} modes, and the draws miss {missed} more that matter. {remedy}"]
        if missed
        else []
    )


def result_of(machine: Machine, code: Code, detail: str) -> Result:
    """Short of the last phase, the draws are the latest particles."""
    phase, oracle, observer = machine.phase, machine.oracle, machine.observer
    model, last, notes, log_evidence = oracle.model, phase.points, {}, (math.nan, math.nan)
    if isinstance(phase, Sampling) and machine.log:
        rows, notes, log_evidence = machine.log, chains.notes(machine, phase), evidence.estimate(machine)
    elif isinstance(phase, Importance) and machine.log:
        *_, last = ensembles = importance.draws(machine, phase)
        rows = [machine.keep(*points[:2]) for points in ensembles]
        notes, log_evidence = importance.notes(machine), importance.evidence(machine, phase)
    else:
        rows = [machine.keep(*last[:2])]
    log_evidence = evidence.stated(machine, *log_evidence)
    kept = np.stack(rows, out=allocate((len(rows), *rows[0].shape), rows[0].dtype))
    status = Status(
        np.array(code, np.int32), np.array(machine.totals.steps), np.array(0), np.array(0.0), detail
    )
    return hand_over(
        Result(
            draws=model.space.position(kept) if observer is None else observer.unflatten(kept),
            particles=model.space.position(
                np.array(kept[-1] if observer is None else last.positions, model.dtype)
            ),
            status=status,
            time=np.array(machine.totals.time, model.dtype),
            num_evaluations=np.array(oracle.total),
            num_failures=np.array(oracle.failures),
            _notes={name: np.array(value) for name, value in notes.items()},
            _evidence=np.array(log_evidence) if code == Code.OK and math.isfinite(log_evidence[0]) else None,
            _interacting=False,
            _holds="positions" if observer is None else "values",
            _labels=model.space.labels,
        )
    )
