"""The checkpoint directory. docs/checkpoints.md gives the format."""

import contextlib
import hashlib
import json
import os
import pathlib
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._evaluation.devices import agree, fetch, same_everywhere
from .._targets.model import Model
from .._targets.targets import Target
from . import files
from .lock import InUse, locked

FORMAT_VERSION = 1
_STATE = "state.npz"
_PARTIAL = "state.npz.partial"


class Saved(NamedTuple):
    arrays: dict[str, np.ndarray]
    draws: np.ndarray  # the log's bytes


class Checkpoint:
    """A state file that each save replaces, and a log of draws that each save appends to.

    The state names how much of the log is whole, so a save that is cut short leaves the last one intact.
    """

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, str]):
        self.path = pathlib.Path(path)
        self._identity = identity
        self._log = {"number": 0, "bytes": 0, "crc32": 0}
        self._holding = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Turns other runs away. `load` and `save` hold it for themselves, and a run for all its length."""
        if self._holding:
            yield
            return
        if self.path.exists() and not self.path.is_dir():
            raise self.refusal("is a file, but a checkpoint is a directory")
        self.path.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            free = True
            try:
                if jax.process_index() == 0:
                    stack.enter_context(locked(self.path))
            except InUse:
                free = False
            if not agree(free):
                raise self.refusal("is in use by another run, which holds its lock. Wait for that run to end")
            self._holding = True
            stack.callback(setattr, self, "_holding", False)
            yield

    def load(self) -> Saved | None:
        """What is saved, or None for a new directory. Files that it refuses stay untouched."""
        with self.held():
            return self._load()

    def _load(self) -> Saved | None:
        # No process may read until the first has finished saving, or write until all have read.
        same_everywhere(0)
        saved, content = None, b""
        if (self.path / _STATE).exists():
            content = (self.path / _STATE).read_bytes()
            saved = self._read(content)
        elif any(self.path.glob("draws-*.bin")) and not (self.path / _PARTIAL).exists():
            raise self.refusal(f"is damaged: it has draws but no {_STATE}")
        if not same_everywhere(zlib.crc32(content) >> 1):
            raise self.refusal("differs between the processes, which must share one file system")
        # Fail now, and not after the first costly step, if the directory cannot be written.
        if saved is None and not os.access(self.path, os.W_OK):
            raise PermissionError(f"The checkpoint directory {self.path} cannot be written.")
        return saved

    def save(self, arrays: dict[str, Any], new_draws: bytes = b"", *, new_log: bool = False) -> None:
        log = {"number": self._log["number"] + 1, "bytes": 0, "crc32": 0} if new_log else self._log
        extended = log | {
            "bytes": log["bytes"] + len(new_draws),
            "crc32": zlib.crc32(new_draws, log["crc32"]),
        }
        with self.held():
            if jax.process_index() == 0:
                try:
                    self._write(arrays, log, extended, new_draws)
                except OSError as error:
                    raise OSError(
                        error.errno,
                        f"Saving to {self.path} failed ({error}). Its last whole checkpoint still loads.",
                    ) from error
                if new_log:
                    files.sync_directory(self.path)
                    self._log_path(self._log).unlink(missing_ok=True)
        self._log = extended

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {cause}. It is untouched; to start afresh, use another directory."
        )

    def _log_path(self, log: dict[str, int]) -> pathlib.Path:
        return self.path / f"draws-{log['number']}.bin"

    def _write(
        self, arrays: dict[str, Any], log: dict[str, int], extended: dict[str, int], draws: bytes
    ) -> None:
        def add_draws() -> None:
            if draws:
                files.append(self._log_path(log), log["bytes"], draws)

        header = {"identity": self._identity, "log": extended, "arrays": sorted(arrays)}
        # The partial state comes first: it marks a first save that was cut short as no damage.
        files.write_archive(
            self.path / _STATE,
            {"format_version": FORMAT_VERSION, "header": json.dumps(header)} | arrays,
            partial=self.path / _PARTIAL,
            before_replacing=add_draws,
        )

    def _read(self, content: bytes) -> Saved:
        arrays, identity, log = {}, {}, {}
        try:
            archive = files.read_archive(content)
            version = int(archive["format_version"])
            if version == FORMAT_VERSION:
                header = json.loads(str(archive["header"]))
                arrays = {name: archive[name] for name in header["arrays"]}
                identity, log = dict(header["identity"]), {n: int(header["log"][n]) for n in self._log}
        except (ValueError, KeyError, TypeError, OverflowError) as error:
            raise self.refusal(f"is damaged: {_STATE} cannot be read ({error})") from error
        if version != FORMAT_VERSION:
            raise self.refusal(
                f"has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
                "Upgrade aldi-jax"
            )
        for name, value in self._identity.items():
            # A setting that a later release adds is absent from older files.
            found = identity.get(name, value)
            if found != value:
                shown = "" if value.startswith("sha256:") else f" ({found}, not {value})"
                raise self.refusal(f"is from a run with another {name}{shown}")
        path, draws = self._log_path(log), np.empty(0, np.uint8)
        if path.exists() and 0 < log["bytes"] <= path.stat().st_size:
            draws = np.fromfile(path, np.uint8, log["bytes"])
        if len(draws) != log["bytes"] or zlib.crc32(draws.data) != log["crc32"]:
            raise self.refusal(f"is damaged: {path.name} is missing, cut short or altered")
        self._log = log
        return Saved(arrays, draws)


def digest(tree: PyTree) -> str:
    """A hash of the numbers and strings in `tree`, whatever their containers and types."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(fetch(tree)):
        if isinstance(leaf, jax.Array):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, str):
            total.update(leaf.encode())
        elif eqx.is_array_like(leaf) or (hasattr(leaf, "__array__") and not callable(leaf)):
            array = np.asarray(leaf)
            total.update(str(array.shape).encode())
            if array.dtype.kind in "OSU":
                total.update(json.dumps(array.tolist(), default=lambda item: None).encode())
            else:
                total.update(array.astype("<c16" if array.dtype.kind == "c" else "<f8").tobytes())
    return f"sha256:{total.hexdigest()}"


def identify(driver: str, key_data: Any, target: Target, model: Model) -> dict[str, str]:
    """What every checkpoint must share with the call that resumes it."""
    return {
        "driver": driver,
        "kind of target": type(target).__name__.lstrip("_"),
        "position shape": str([shape for shape in model.space.layout.shapes if shape is not None]),
        "precision": np.dtype(model.dtype).name,
        "key": digest(key_data),
    } | {name: digest(part) for name, part in target._parts().items()}
