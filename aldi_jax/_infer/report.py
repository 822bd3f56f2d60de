"""What `infer` can say of its draws."""

import numpy as np

from .._results.result import Result
from .._results.status import Code, Status
from .._storage.memory import allocate, hand_over
from . import chains
from .machine import Machine
from .modes import MOST_MODES, count_unvisited
from .sampling import Sampling
from .search import Search


def doubts(machine: Machine) -> list[str]:
    """Each reason not to vouch for the draws, with its remedy."""
    phase, found = machine.phase, []
    if isinstance(phase, Search) and machine.ended:
        return [
            "The density does not fall off in some direction, so it seems improper. "
            "Give every parameter a proper prior, or one that the data constrain."
        ]
    draws = machine.log[:: 1 + len(machine.log) // 100] if isinstance(phase, Sampling) else []
    left_out = machine.totals.left_out
    missed = count_unvisited(left_out, np.concatenate(draws)) if draws and left_out.size else 0
    if missed:
        found.append(
            f"It can follow {MOST_MODES} modes, and the draws miss {missed} more that matter. Break "
            "the model's symmetry, say by ordering a mixture's components, or narrow the prior."
        )
    if isinstance(phase, Sampling):
        found += chains.doubts(phase)
    if not machine.ended:
        reached = "before the warm-up ended"
        if isinstance(phase, Sampling) and machine.log:
            reached = chains.shortcoming(machine)
            if not reached:
                return found
        found.append(
            f"The budget of {machine.oracle.budget:,} model runs was spent {reached}. "
            "Raise `max_evaluations`. If R-hat stays high, the density may be improper, have modes that "
            "the particles cannot cross between, or need to be reparameterised."
        )
    return found


def result_of(machine: Machine, code: Code, detail: str) -> Result:
    """Short of the last phase, the draws are the latest particles."""
    phase, oracle = machine.phase, machine.oracle
    assert phase is not None
    model, notes = oracle.model, {}
    rows = machine.log if isinstance(phase, Sampling) and machine.log else [phase.points.positions]
    hidden = np.stack(rows, out=allocate((len(rows), *rows[0].shape), model.dtype), casting="same_kind")
    if isinstance(phase, Sampling) and phase.steps:
        notes = chains.notes(machine, phase)
    status = Status(
        np.array(code, np.int32), np.array(machine.totals.steps), np.array(0), np.array(0.0), detail
    )
    return hand_over(
        Result(
            draws=model.space.position(hidden),
            particles=model.space.position(hidden[-1].copy()),
            status=status,
            time=np.array(machine.totals.time, model.dtype),
            num_evaluations=np.array(oracle.total),
            num_failures=np.array(oracle.failures),
            _notes={name: np.array(value) for name, value in notes.items()},
            _interacting=False,
        )
    )
