"""The checkpoint directory. docs/checkpoints.md gives the format."""

import hashlib
import io
import json
import os
import pathlib
import zlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._targets.model import Model
from .._targets.targets import Target
from .devices import agree, fetch

FORMAT_VERSION = 1
_STATE = "state.npz"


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

    def load(self) -> Saved | None:
        """What is saved, or None for a new directory. Files that it refuses stay untouched."""
        if self.path.exists() and not self.path.is_dir():
            raise self.refusal("is a file, but a checkpoint is a directory")
        saved = None
        if (self.path / _STATE).exists():
            saved = self._read()
        elif any(self.path.glob("draws-*.bin")):
            raise self.refusal(f"is damaged: it has draws but no {_STATE}")
        # No process may write until all have read.
        agree(0)
        if saved is None:
            # Fail now, and not after the first costly step, if the directory cannot be written.
            self.path.mkdir(parents=True, exist_ok=True)
            if not os.access(self.path, os.W_OK):
                raise PermissionError(f"The checkpoint directory {self.path} cannot be written.")
        return saved

    def save(self, arrays: dict[str, Any], new_draws: bytes = b"", *, new_log: bool = False) -> None:
        log = {"number": self._log["number"] + 1, "bytes": 0, "crc32": 0} if new_log else self._log
        extended = log | {
            "bytes": log["bytes"] + len(new_draws),
            "crc32": zlib.crc32(new_draws, log["crc32"]),
        }
        if jax.process_index() == 0:
            try:
                if new_draws:
                    self._append(log, new_draws)
                self._replace_state(arrays, extended)
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"Saving to {self.path} failed ({error}). Its last whole checkpoint still loads.",
                ) from error
            if new_log:
                self._log_path(self._log).unlink(missing_ok=True)
        self._log = extended

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {cause}. It is untouched; to start afresh, use another directory."
        )

    def _log_path(self, log: dict[str, int]) -> pathlib.Path:
        return self.path / f"draws-{log['number']}.bin"

    def _append(self, log: dict[str, int], data: bytes) -> None:
        with open(self._log_path(log), "ab") as file:
            file.truncate(log["bytes"])
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def _replace_state(self, arrays: dict[str, Any], log: dict[str, int]) -> None:
        header = {"identity": self._identity, "log": log, "arrays": sorted(arrays)}
        partial = self.path / f"{_STATE}.partial"
        with open(partial, "wb") as file:
            np.savez(
                file, allow_pickle=False, format_version=FORMAT_VERSION, header=json.dumps(header), **arrays
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, self.path / _STATE)

    def _read(self) -> Saved:
        content = (self.path / _STATE).read_bytes()
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                version = int(archive["format_version"])
                damaged = archive.zip.testzip()
                arrays = dict(archive) if version == FORMAT_VERSION else {}
            header = json.loads(str(arrays["header"])) if arrays else {}
            arrays = {name: arrays[name] for name in header.get("arrays", ())}
        except Exception as error:  # a damaged archive can fail in almost any way
            raise self.refusal(f"is damaged: {_STATE} cannot be read ({error})") from error
        if damaged:
            raise self.refusal(f"is damaged: {damaged} in {_STATE} fails its checksum")
        if version != FORMAT_VERSION:
            raise self.refusal(
                f"has format version {version}, newer than the {FORMAT_VERSION} that this release reads. Upgrade aldi-jax"
            )
        for name, value in self._identity.items():
            # A setting that a later release adds is absent from older files.
            found = header["identity"].get(name, value)
            if found != value:
                shown = "" if value.startswith("sha256:") else f" ({found}, not {value})"
                raise self.refusal(f"is from a run with another {name}{shown}")
        log = header["log"]
        path, draws = self._log_path(log), np.empty(0, np.uint8)
        if log["bytes"] and path.exists():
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
        elif eqx.is_array_like(leaf):
            total.update(str(np.shape(leaf)).encode())
            total.update(np.ascontiguousarray(leaf, "<c16" if jnp.iscomplexobj(leaf) else "<f8").data)
    return f"sha256:{total.hexdigest()}"


def identify(driver: str, key_data: Any, target: Target, model: Model) -> dict[str, str]:
    """What every checkpoint must share with the call that resumes it."""
    return {
        "driver": driver,
        "position shape": str([shape for shape in model.space.layout.shapes if shape is not None]),
        "precision": np.dtype(model.dtype).name,
        "key": digest(key_data),
    } | {name: digest(part) for name, part in target._parts().items()}


def by_name(tree: PyTree) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def restore(checkpoint: Checkpoint, template: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
    """`template` filled by name, so that no array can land in the wrong place."""

    def find(path: Any, expected: Any) -> np.ndarray:
        array = arrays.get(_name(path))
        if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise checkpoint.refusal(f"is damaged: it lacks `{_name(path)}` of shape {expected.shape}")
        return array

    return jax.tree.map_with_path(find, template)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
