"""Which compiled programs must not run side by side.

In jaxlib 0.10 a batched LAPACK call holds a thread of XLA's CPU pool while it waits for the others. As many
such calls as there are cores wait for ever. jaxlib 0.12.1 is free of this.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Jaxpr, Primitive, jaxprs_in_params

_PRIMITIVES = {value.name for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}


def must_run_alone(function: Callable[..., Any], *arguments: Any) -> bool:
    affected = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 12, 1)
    return affected and _calls_lapack(function, arguments)


@eqx.filter_jit  # for its cache: the answer is a constant, and tracing is slow
def _calls_lapack(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bool:
    return _holds_lapack(jax.make_jaxpr(lambda: function(*arguments))().jaxpr)


def _holds_lapack(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name in _PRIMITIVES or any(map(_holds_lapack, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
