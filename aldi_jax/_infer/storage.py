"""A run in a checkpoint: the record, under names that hold for good, and the stages' state as a cache."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._evaluation.points import Points
from .._evaluation.probes import Edited
from .._storage.checkpoint import Checkpoint, Saved
from . import cache, format_1, report, route
from .engine import Mark
from .record import Draws, Record, are_weighted
from .run import Run


class Storage:
    def __init__(self, checkpoint: Checkpoint, run: Run):
        self.checkpoint = checkpoint
        self._run = run
        self._draws: list[Draws] | None = None  # the list that the file follows
        self._num_draws = 0
        self._num_runs = 0

    def restore(self, saved: Saved) -> None:
        """`saved` is as `load` gave it."""
        run = self._run
        arrays = saved.arrays
        evaluate = run.evaluate
        try:
            run.record = _record_from(arrays)
            run.draws = _draws_from(run, arrays, saved.draws.view("<f8"))
            evaluate.restore(arrays)
            width = evaluate.runs.pending.shape[1]
            evaluate.runs.keep(saved.runs.view("<f8").reshape(-1, width))
            evaluate.runs.pending = arrays["runs.pending"].reshape(-1, width)
            evaluate.runs.unused = int(arrays["runs.unused"])
            evaluate.runs.salvage = tuple(arrays["runs.salvage"].tolist())
            cached = cache.unpack(arrays, run.settings)
            if cached is not None:
                run.stage, run.ended, run.history, run.ess = cached
            else:
                # New chains must match the kept ones in number, and be checked anew.
                chains = run.draws and not are_weighted(run.draws)
                size = len(run.draws[0].potential) if chains else run.record.size
                run.note(size=size, passed=run.record.passed and run.record.finished)
        except (KeyError, ValueError, TypeError, IndexError) as error:
            raise _damaged(self.checkpoint, error) from error
        if run.observer is not None and not run.observer.gave(arrays.get("observed")):
            raise self.checkpoint.refusal("is from a run with another `observe`")
        try:
            evaluate.require_unchanged(run.record.points)
        except Edited as error:
            raise self.checkpoint.refusal(str(error)) from None
        # A file of format 1 holds its draws in another form, so the first save begins a new one.
        self._draws = run.draws if saved.version > 1 else []
        self._num_draws = len(run.draws)
        self._num_runs = len(evaluate.runs.kept)
        wants_more = run.min_ess > run.record.min_ess and not run.record.doubts
        if wants_more and run.draws and (cached is not None or report.shortcoming(run)):
            route.extend(run)

    def save(
        self, mark: Mark, pending: Float[np.ndarray, "M P+K"], extra: dict[str, Any] | None = None
    ) -> None:
        """`pending` holds the model runs since `mark`."""
        run = self._run
        if mark.record.points is None and not len(pending) and extra is None:
            return
        draws = mark.draws[: mark.num_draws] if mark.num_draws < len(mark.draws) else mark.draws
        arrays = _record_arrays(
            mark.record._replace(min_ess=max(run.min_ess, mark.record.min_ess * mark.record.passed))
        )
        arrays |= mark.tally.arrays() | (extra or {})
        arrays |= {"runs.pending": pending, "runs.unused": run.evaluate.runs.unused}
        arrays |= {
            "draws.shape": draws[0].values.shape if draws else (0, 0),
            "draws.weighted": are_weighted(draws),
        }
        arrays["runs.salvage"] = run.evaluate.runs.salvage
        if run.observer is not None:
            arrays["observed"] = run.observer.sample
        arrays |= cache.pack((mark.stage, mark.ended, mark.history, mark.ess), run.settings)
        replaced = self._draws is not None and mark.draws is not self._draws
        rows = [
            np.column_stack([part for part in block if part is not None])
            for block in draws[0 if replaced else self._num_draws :]
        ]
        kept = run.evaluate.runs.kept
        self.checkpoint.save(arrays, _bytes(rows), new_log=replaced, new_runs=_bytes(kept[self._num_runs :]))
        self._draws = mark.draws
        self._num_draws = mark.num_draws
        self._num_runs = len(kept)


def load(checkpoint: Checkpoint) -> Saved | None:
    """What is saved, in the arrays of the current format."""
    saved = checkpoint.load()
    if saved is None:
        return None
    try:
        if saved.version == 1:
            arrays, rows = format_1.upgrade(saved.arrays, saved.draws)
            saved = saved._replace(arrays=arrays, draws=np.frombuffer(_bytes([rows]), np.uint8))
        int(saved.arrays["record.size"])
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise _damaged(checkpoint, error) from error
    return saved


def _damaged(checkpoint: Checkpoint, error: Exception) -> ValueError:
    return checkpoint.refusal(f"is damaged: it lacks or garbles {error}")


def _bytes(blocks: list[np.ndarray]) -> bytes:
    return b"".join(block.astype("<f8", copy=False).tobytes() for block in blocks)


def _record_arrays(record: Record) -> dict[str, Any]:
    points = record.points or Points(np.empty((0, 0)), np.empty(0))
    return {
        "record.size": record.size,
        "record.steps": record.steps,
        "record.time": record.time,
        "record.positions": points.positions,
        "record.potential": points.potential,
        "record.stages": np.array(list(record.costs), str),
        "record.costs": np.array(list(record.costs.values()), int),
        "record.note_names": np.array(list(record.notes), str),
        "record.notes": np.array(list(record.notes.values()), float),
        "record.offset": record.offset,
        "record.doubts": np.array(record.doubts, str),
        "record.cautions": np.array(record.cautions, str),
        "record.reruns": record.reruns,
        "record.log_integral": record.log_integral,
        "record.min_ess": record.min_ess,
        "record.passed": record.passed,
        "record.finished": record.finished,
        "record.emulator_error": record.emulator_error,
        "record.emulation": record.emulation,
    }


def _record_from(arrays: dict[str, np.ndarray]) -> Record:
    def read(name: str) -> Any:
        return np.asarray(arrays[f"record.{name}"]).tolist()

    points = Points(arrays["record.positions"], arrays["record.potential"])
    return Record(
        size=read("size"),
        steps=read("steps"),
        time=read("time"),
        points=points if points.size else None,
        costs=dict(zip(read("stages"), read("costs"), strict=True)),
        notes=dict(zip(read("note_names"), read("notes"), strict=True)),
        offset=read("offset"),
        doubts=tuple(read("doubts")),
        cautions=tuple(read("cautions")),
        reruns=tuple(read("reruns")),
        log_integral=tuple(read("log_integral")),
        min_ess=read("min_ess"),
        passed=read("passed"),
        finished=read("finished"),
        emulator_error=float(arrays.get("record.emulator_error", np.nan)),
        emulation=str(arrays.get("record.emulation", "")),
    )


def _draws_from(run: Run, arrays: dict[str, np.ndarray], numbers: Float[np.ndarray, " M"]) -> list[Draws]:
    size, width = arrays["draws.shape"]
    if not len(numbers):
        return []
    if arrays["draws.weighted"]:
        rows = numbers.reshape(-1, width + 2)
        return [Draws(rows[:, :width], rows[:, width], rows[:, width + 1])]
    dtype = run.evaluate.model.dtype if run.observer is None else float
    return [
        Draws(rows[:, :width].astype(dtype), rows[:, width]) for rows in numbers.reshape(-1, size, width + 1)
    ]
