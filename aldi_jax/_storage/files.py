"""The one place that writes a file, and the one reader of archives."""

import contextlib
import errno
import io
import math
import os
import pathlib
import secrets
import time
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

# Windows refuses to replace a file that is open. A reader, or a virus scanner, lets go within seconds.
_PAUSES_SECONDS = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)
_MOST_BUFFERED = 2**24
_HEADER_READERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


class Damaged(ValueError):
    """The bytes are not a whole archive of plain arrays."""


def write_archive(
    path: str | os.PathLike[str],
    arrays: Mapping[str, Any],
    *,
    partial: pathlib.Path | None = None,
    before_replacing: Callable[[], None] = lambda: None,
) -> None:
    """Writes an `.npz` archive at exactly `path`. Whatever happens, the old file or the new one is whole.

    It goes through a temporary file. If the caller names that `partial`, a failure leaves it in place.
    """
    path = pathlib.Path(path)
    # In memory first: on a file, each of the archive's many small members costs several system calls.
    content = io.BytesIO()
    large = sum(getattr(array, "nbytes", 0) for array in arrays.values()) > _MOST_BUFFERED
    if not large:
        np.savez(content, allow_pickle=False, **arrays)
    temporary = partial or path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(temporary, "wb") as file:
            if large:
                np.savez(file, allow_pickle=False, **arrays)
            _write_through(file, content.getbuffer())
        before_replacing()
        _replace(temporary, path)
    except BaseException:
        if partial is None:
            with contextlib.suppress(OSError):
                temporary.unlink()
        raise


def append(path: pathlib.Path, whole: int, *data: Any) -> None:
    """Writes `data` after the first `whole` bytes, over whatever a save that was cut short left there."""
    with open(path, "ab") as file:
        if file.tell() < whole:
            raise OSError(errno.EBUSY, f"{file.name} has shrunk: is another run using this directory?")
        file.truncate(whole)
        _write_through(file, *data)


def sync_directory(path: pathlib.Path) -> None:
    """Makes a rename outlast a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read_archive(source: str | os.PathLike[str] | bytes, only: str | None = None) -> dict[str, np.ndarray]:
    """The arrays of a file, or of its bytes. It never unpickles, and believes no size beyond the file's."""
    with io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb") as file:
        return _read_members(file, file.seek(0, os.SEEK_END), only)


def _read_members(file: Any, size: int, only: str | None) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(file) as archive:
            members = [m for m in archive.infolist() if only in (None, m.filename.removesuffix(".npy"))]
            if sum(member.file_size for member in members) > size:
                raise ValueError("it claims more bytes than it has")
            if any(member.compress_type != zipfile.ZIP_STORED for member in members):
                raise ValueError("it is compressed")
            # Reading a member tests its checksum.
            return {
                m.filename.removesuffix(".npy"): _read_array(m.filename, archive.read(m)) for m in members
            }
    except Exception as error:  # a damaged archive can fail in almost any way
        raise Damaged(str(error) or type(error).__name__) from error


def _read_array(name: str, content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)[0]](stream)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects")
    if math.prod(shape) * max(1, dtype.itemsize) > len(content):
        raise ValueError(f"{name} claims the shape {shape}, more than its {len(content)} bytes hold")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _write_through(file: Any, *data: Any) -> None:
    for piece in data:
        file.write(piece)
    file.flush()
    os.fsync(file.fileno())


def _replace(source: pathlib.Path, destination: pathlib.Path) -> None:
    for pause in _PAUSES_SECONDS:
        with contextlib.suppress(PermissionError):
            return os.replace(source, destination)
        time.sleep(pause)
    os.replace(source, destination)
