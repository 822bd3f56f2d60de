"""Running plain Python from inside a compiled model."""

import collections
import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

# An exception cannot cross compiled code, and JAX calls back from threads of its own, so it waits here.
_waiting: collections.deque[BaseException] = collections.deque()
# Several of those threads may call at once.
_one_at_a_time = threading.RLock()


def caught() -> BaseException | None:
    """The first exception that a callback has turned into NaN since the last call of this function."""
    error = _waiting[0] if _waiting else None
    _waiting.clear()
    return error


def on_host(
    function: Callable[[np.ndarray], Any], width: int, lanes: int, row: Float[Array, " D"]
) -> Float[Array, " width"]:
    """`function(row)` in NumPy, or NaN if it raises. Under `vmap`, `lanes` of the rows run side by side."""
    # As bytes: the calling thread cannot see a `with jax.enable_x64()`, and would round float64.
    shape = jax.ShapeDtypeStruct((width, row.dtype.itemsize), jnp.uint8)
    sent = jax.lax.bitcast_convert_type(row, jnp.uint8)
    received = jax.pure_callback(_Rows(function, width, lanes), shape, sent, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(received, row.dtype)


@dataclasses.dataclass(frozen=True)
class _Rows:
    """Equal for equal functions, so that tracing a model again finds the program already compiled."""

    function: Callable[[np.ndarray], Any]
    width: int
    lanes: int

    def __call__(self, sent: UInt8[Any, "*batch D bytes"]) -> UInt8[np.ndarray, "*batch width bytes"]:
        batch = np.ascontiguousarray(sent).view(f"f{sent.shape[-1]}")[..., 0]
        # A short batch is filled up with copies, which need not run.
        rows, places = np.unique(batch.reshape(-1, batch.shape[-1]), axis=0, return_inverse=True)
        if self.lanes == 1:
            with _one_at_a_time:
                outputs = list(map(self._one, rows))
        else:
            with ThreadPoolExecutor(self.lanes) as pool:
                outputs = list(pool.map(self._one, rows))
        return np.array(outputs, batch.dtype)[places].reshape(*batch.shape[:-1], self.width, 1).view(np.uint8)

    def _one(self, row: Float[np.ndarray, " D"]) -> Float[np.ndarray, " width"]:
        try:
            if np.isfinite(row).all():
                return self.function(row)
        except (Exception, SystemExit) as error:
            if not _waiting:
                _waiting.append(error)
        return np.full(self.width, np.nan)
