"""A run in a checkpoint: the record, under names that hold for good, and the stages' state as a cache."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._evaluation.audit import Progress
from .._evaluation.points import Points
from .._evaluation.probes import Edited
from .._evaluation.runs import Held
from .._storage.checkpoint import Added, Checkpoint, Saved
from . import cache, engine, format_1, report, route
from .engine import Mark
from .record import Draws, Record, are_weighted
from .run import Run

# A checkpoint stores the place in this list.
_HELD: tuple[Held, ...] = ("runs", "outputs", "nothing")


class Storage:
    def __init__(self, checkpoint: Checkpoint, run: Run):
        self.checkpoint = checkpoint
        self._run = run
        self._draws: list[Draws] | None = None  # the list that the file follows
        self._num_draws = 0
        # What the files of runs hold: which parts, how many blocks, and how many given runs.
        self._held: Held | None = "runs"
        self._num_blocks = 0
        self._num_given = 0

    @property
    def lacks_given(self) -> bool:
        return self._num_given < len(self._run.evaluate.runs.given)

    def restore(self, saved: Saved, has_given: bool) -> None:
        """`saved` is as `load` gave it. `has_given` says whether the call brings runs."""
        run = self._run
        arrays = saved.arrays
        evaluate = run.evaluate
        try:
            run.record = _record_from(arrays)
            run.draws = _draws_from(run, arrays, saved.draws.view("<f8"))
            evaluate.restore(arrays)
            self._restore_runs(saved)
            evaluate.batch_size = _batch_size_of(saved)
            cached = cache.unpack(arrays, run.settings, evaluate.model)
            if cached is not None:
                run.stage, run.ended, run.history, run.ess = cached
            else:
                # New chains must match the kept ones in number, and be checked anew.
                chains = run.draws and not are_weighted(run.draws)
                size = len(run.draws[0].potential) if chains else run.record.size
                run.note(size=size, passed=run.record.passed and run.record.finished)
                # The emulator begins anew, from all the runs so far. A first round may still be replayed.
                if run.emulate and not run.record.finished and (evaluate.evaluations or not has_given):
                    evaluate.runs.set_rest_aside()
                    evaluate.runs.adopted = sum(map(len, evaluate.runs.own()))
        except (KeyError, ValueError, TypeError, IndexError) as error:
            raise _damaged(self.checkpoint, error) from error
        if run.observer is not None and not run.observer.gave(arrays.get("observed")):
            raise self.checkpoint.refusal("is from a run with another `observe`")
        try:
            evaluate.require_unchanged(run.record.points)
        except Edited as error:
            raise self.checkpoint.refusal(str(error)) from None
        # A file of format 1 holds its draws in another form, so the first save begins a new one.
        same_form = saved.version > 1 and bool(arrays.get("draws.tagged")) == _are_tagged(run.draws)
        self._draws = run.draws if same_form else []
        self._num_draws = len(run.draws)
        if not evaluate.runs.has_pending and "asked" not in arrays:
            engine.adopt_batch_size(run)
        wants_more = run.min_ess > run.record.min_ess and not run.record.doubts
        if wants_more and run.draws and (cached is not None or report.shortcoming(run)):
            route.extend(run)

    def _restore_runs(self, saved: Saved) -> None:
        evaluate = self._run.evaluate
        log = evaluate.runs
        arrays = saved.arrays
        numbers = {name: content.view("<f8") for name, content in saved.logs.items()}
        width = log.given.shape[1]
        log.given = numbers["given"].reshape(-1, width)
        log.held = held = _HELD[int(arrays.get("runs.held", 0))]
        rows = numbers["runs"].reshape(-1, width)
        rows = rows if held == "runs" else numbers["outputs"].reshape(-1, evaluate.model.width)
        log.keep(rows, numbers["tags"])
        # Runs from before there were tags are written anew, with them.
        self._held = held if len(numbers["tags"]) == len(rows) else None
        self._num_blocks = len(log.kept)
        self._num_given = len(log.given)
        log.add(arrays["runs.pending"].reshape(-1, width))
        log.rewind()
        log.unused = int(arrays["runs.unused"])
        log.adopted = int(arrays.get("runs.adopted", 0))
        log.salvage = tuple(arrays["runs.salvage"].tolist())
        if not evaluate.replays:
            log.set_rest_aside()

    def save_contradicted(self, mark: Mark, extra: dict[str, Any]) -> None:
        """Without the given runs that failed their audit, or the stages, which may have used them."""
        log = self._run.evaluate.runs
        passed = mark.tally.audited.passed
        log.given = log.given[:passed]
        record = mark.record
        if self._run.emulate:
            record = Record(record.size, record.steps, costs=record.costs)
            mark = mark._replace(draws=[], num_draws=0)
        # From the very start, the next call may ask for the same first round.
        record = record if mark.tally.counts["evaluations"] else Record(record.size)
        mark = mark._replace(record=record, tally=mark.tally._replace(audited=Progress(passed)))
        self.save(mark, log.pending, extra, cached=False)

    def save(
        self,
        mark: Mark,
        pending: Float[np.ndarray, "M P+K"],
        extra: dict[str, Any] | None = None,
        cached: bool = True,
    ) -> None:
        """`pending` holds the model runs since `mark`."""
        run = self._run
        log = run.evaluate.runs
        pending = pending if run.evaluate.replays else log.given[:0]
        if mark.record.points is None and not len(pending) and extra is None:
            return
        draws = mark.draws[: mark.num_draws] if mark.num_draws < len(mark.draws) else mark.draws
        arrays = _record_arrays(
            mark.record._replace(min_ess=max(run.min_ess, mark.record.min_ess * mark.record.passed))
        )
        arrays |= mark.tally.arrays() | (extra or {})
        arrays |= {"runs.pending": pending, "runs.unused": log.unused, "runs.salvage": log.salvage}
        arrays |= {"runs.held": _HELD.index(log.held), "runs.adopted": log.adopted}
        arrays |= {
            "draws.shape": draws[0].values.shape if draws else (0, 0),
            "draws.weighted": are_weighted(draws),
            "draws.tagged": _are_tagged(draws),
        }
        if run.observer is not None:
            arrays["observed"] = run.observer.sample
        if cached:
            arrays |= cache.pack((mark.stage, mark.ended, mark.history, mark.ess), run.settings)
        replaced = self._draws is not None and mark.draws is not self._draws
        rows = [
            np.column_stack([part for part in block if part is not None])
            for block in draws[0 if replaced else self._num_draws :]
        ]
        self.checkpoint.save(arrays, _bytes(rows), new_log=replaced, others=self._new_runs())
        self._draws = mark.draws
        self._num_draws = mark.num_draws
        self._held = log.held
        self._num_blocks = len(log.kept)
        self._num_given = len(log.given)

    def _new_runs(self) -> dict[str, Added]:
        log = self._run.evaluate.runs
        anew = log.held != self._held
        blocks = log.kept[0 if anew else self._num_blocks :]
        rows = [block.rows for block in blocks]
        fewer = len(log.given) < self._num_given
        return {
            "runs": Added(rows if log.held == "runs" else [], anew),
            "outputs": Added(rows if log.held == "outputs" else [], anew),
            "tags": Added([block.tags for block in blocks], anew),
            "given": Added([log.given[0 if fewer else self._num_given :]], fewer),
        }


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


def _batch_size_of(saved: Saved) -> int | None:
    """That of the step in progress. Earlier releases made it part of the identity."""
    found = str(saved.arrays.get("batch_size", saved.identity.get("`batch_size`")))
    return None if found in ("0", "None") else int(found)


def _are_tagged(draws: list[Draws]) -> bool:
    return bool(draws) and draws[0].tags is not None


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
    tagged = bool(arrays.get("draws.tagged"))
    lacking = np.zeros(size) if run.tags_draws else None
    return [
        Draws(rows[:, :width].astype(dtype), rows[:, width], tags=rows[:, width + 1] if tagged else lacking)
        for rows in numbers.reshape(-1, size, width + 1 + tagged)
    ]
