"""Refusing draws that cannot fit, and holding those that can."""

import contextlib
import math
import os
import pathlib
from typing import Any

import jax
import numpy as np


def host_memory() -> float:
    """The bytes that this process may use, or infinity if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def bytes_of(shapes: list[jax.ShapeDtypeStruct]) -> int:
    return sum(math.prod(shape.shape) * shape.dtype.itemsize for shape in shapes)


def require_room(num_draws: int, shapes: list[jax.ShapeDtypeStruct]) -> None:
    needed, limit = num_draws * bytes_of(shapes), host_memory()
    if needed > limit:
        raise ValueError(
            f"The {num_draws:,} kept draws need {needed / 2**30:,.1f} GiB, but this machine has "
            f"{limit / 2**30:,.1f} GiB of memory. Keep fewer with `thin`, or less of each with `observe`."
        )


def allocate(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Aligned to 64 bytes, so that JAX can take it over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def hand_over(tree: Any) -> Any:
    """JAX arrays on a CPU. Beside an accelerator they stay in NumPy, since draws may outgrow its memory."""
    if jax.default_backend() != "cpu":
        return tree
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)
