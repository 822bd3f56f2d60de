"""What a result keeps of the model's outputs: its runs, and the predictions at the draws."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._evaluation import closure, failures, runs
from .._evaluation.points import Points
from .._results.runs import Beside, Runs
from .._targets.model import Model
from .record import are_weighted
from .run import Run


def beside(run: Run, ensembles: Sequence[Points]) -> Beside:
    """The predictions are at the chains' draws if there are any, and else at `ensembles`."""
    model = run.evaluate.model
    predictions = _predictions_of(run, ensembles)
    if predictions is None:
        return Beside(_runs_of(run))
    marks = np.intersect1d(run.evaluate.marks, closure.marks_of(model.function))
    return Beside(_runs_of(run), predictions, marks)


def _runs_of(run: Run) -> Runs | None:
    """The given runs, and then its own in the order that they were made."""
    log = run.evaluate.runs
    whole = run.evaluate.gradient_free and log.held == "runs"
    return as_runs(run.evaluate.model, [log.given, *log.own()]) if whole else None


def as_runs(model: Model, blocks: list[runs.Rows]) -> Runs | None:
    space = model.space
    size = space.layout.size
    count = sum(map(len, blocks))
    if not count or sum(block.nbytes for block in blocks) > runs.MOST_BYTES:
        return None
    physical = np.concatenate([block[:, :size] for block in blocks])
    outputs = np.concatenate([block[:, size:] for block in blocks])
    outputs[failures.of_outputs(model, outputs)] = np.nan
    if model.is_program:
        # A probabilistic program runs on unconstrained values, and its positions may hold many more.
        physical = physical.astype(model.dtype)
        one = jax.tree.leaves(eqx.filter(space.position(physical[:1]), eqx.is_array))
        if count * sum(leaf.nbytes for leaf in one) > runs.MOST_BYTES:
            return None
        positions = space.position(physical)
    else:
        positions = space.layout.unflatten(physical)
    return Runs._of(positions, outputs[:, 0] if model.output is None else model.output.unflatten(outputs))


def _predictions_of(run: Run, ensembles: Sequence[Points]) -> PyTree | None:
    evaluate = run.evaluate
    model = evaluate.model
    if not evaluate.gradient_free or model.output is None:
        return None
    chains = run.draws if not are_weighted(run.draws) else []
    shape = (len(chains), len(chains[0].potential)) if chains else (len(ensembles), ensembles[0].size)
    if 8 * shape[0] * shape[1] * model.width > runs.MOST_BYTES:
        return None
    if chains and run.observer is not None:
        tags = [ensemble.tags for ensemble in chains if ensemble.tags is not None]
        outputs = evaluate.runs.outputs_at(np.concatenate(tags)) if len(tags) == len(chains) else None
    else:
        rows = [ensemble.values for ensemble in chains] or [points.positions for points in ensembles]
        outputs = _outputs_at(run, np.concatenate(rows, dtype=model.dtype))
    return None if outputs is None else model.output.unflatten(outputs.reshape(*shape, -1))


def _outputs_at(run: Run, hidden: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M K"] | None:
    evaluate = run.evaluate
    emulated = getattr(run.stage, "predictions", None)
    if emulated is not None:
        return emulated(run, np.asarray(hidden, float))
    outputs = evaluate.runs.outputs_at(runs.tags_of(hidden))
    return evaluate.recomputed(hidden) if outputs is None else outputs
