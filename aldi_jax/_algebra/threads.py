"""BLAS threads, which cost a small matrix more than they gain."""

import contextlib
import functools
from typing import Any

import threadpoolctl

# Up to this many unknowns a product takes less time than waking a thread, which then spins against XLA's.
_SMALL = 256


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Finding them takes milliseconds."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def one_blas_thread(dimension: int) -> contextlib.AbstractContextManager[Any]:
    return _libraries().limit(limits=1) if dimension <= _SMALL else contextlib.nullcontext()
