"""One run at a time in a directory. The system holds the lock, so it ends with its process."""

import contextlib
import errno
import os
import pathlib
import sys
from collections.abc import Iterator

_held: set[int] = set()


class InUse(Exception):
    """Another run holds the directory."""


@contextlib.contextmanager
def locked(directory: pathlib.Path) -> Iterator[None]:
    """Raises `InUse` at once, without waiting. On a file system that has no locks it holds nothing."""
    # POSIX can lock the directory itself, which adds no file to it. The `filelock` package cannot.
    windows = sys.platform == "win32"
    descriptor = (
        os.open(directory / "lock", os.O_RDWR | os.O_CREAT) if windows else os.open(directory, os.O_RDONLY)
    )
    _held.add(descriptor)
    try:
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InUse from None
        yield
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            os.close(descriptor)


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _let_go() -> None:
        """A forked worker would share the lock, and keep it after the run has ended or been killed."""
        while _held:
            os.close(_held.pop())

    os.register_at_fork(after_in_child=_let_go)
