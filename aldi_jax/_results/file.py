"""A result as one file. docs/results.md gives the format."""

import dataclasses
import json
import os
import pathlib
from typing import Any, TypeVar

import numpy as np

from .._storage.files import Damaged, read_archive, sync_directory, write_archive
from .._storage.trees import describe, rebuild
from .runs import Beside, Runs
from .status import Code, Status

# Fields may be added, with defaults, under one version. It rises when an older release would misread a file.
FORMAT_VERSION = 1
_CONTENT = "aldi-jax result"
_BESIDE = ("predictions", "marks")

T = TypeVar("T")


def write(path: str | os.PathLike[str], result: Any) -> None:
    arrays: dict[str, np.ndarray] = {}
    fields = _fields_of(result) | {"status": _fields_of(result.status)}
    del fields["beside"]
    if result.runs is not None:
        fields["runs"] = {"positions": result.runs.positions, "outputs": result.runs.outputs}
    fields |= {name: value for name in _BESIDE if (value := getattr(result._beside, name)) is not None}
    header = {name: describe(value, name, arrays) for name, value in fields.items()}
    marks = {"content": _CONTENT, "format_version": FORMAT_VERSION, "header": json.dumps(header)}
    # A link is written through, and not replaced.
    destination = pathlib.Path(os.path.realpath(path))
    try:
        write_archive(destination, marks | arrays)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Saving to {os.fspath(path)} failed ({error.strerror or error}). What was there is unchanged.",
        ) from error
    sync_directory(destination.parent)


def read(path: str | os.PathLike[str], kind: type[T]) -> T:
    def refusal(cause: str) -> ValueError:
        return ValueError(f"The file {os.fspath(path)} {cause}.")

    if os.path.isdir(path):
        raise ValueError(
            f"{os.fspath(path)} is a directory, not a file from `Result.save`. To open a checkpoint, repeat "
            "the call that made it."
        )
    try:
        arrays = read_archive(path)
    except Damaged as error:
        raise refusal(f"is damaged, or is not from `Result.save` ({error})") from error
    version = arrays.get("format_version", np.array(0)).tolist()
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise refusal(
            f"has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade aldi-jax"
        )
    if str(arrays.get("content")) != _CONTENT or version != FORMAT_VERSION:
        raise refusal("is damaged, or is not from `Result.save`: it is not marked as a result")
    try:
        fields = {name: rebuild(node, arrays) for name, node in json.loads(str(arrays["header"])).items()}
        status = _from_fields(Status, fields["status"])
        runs = Runs._of(**fields["runs"]) if "runs" in fields else None
        beside = Beside(runs, *map(fields.get, _BESIDE))
        result = _from_fields(kind, fields | {"status": status, "beside": beside})
    except (KeyError, StopIteration, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise refusal(f"is damaged: its header does not describe a result ({error!r})") from error
    if not np.isin(status.code, list(Code)).all():
        raise refusal(f"has the status code {status.code}, from a newer release. Upgrade aldi-jax")
    return result


def _fields_of(module: Any) -> dict[str, Any]:
    return {field.name.lstrip("_"): getattr(module, field.name) for field in dataclasses.fields(module)}


def _from_fields(kind: Any, fields: dict[str, Any]) -> Any:
    names = {field.name: field.name.lstrip("_") for field in dataclasses.fields(kind)}
    return kind(**{name: fields[stored] for name, stored in names.items() if stored in fields})
