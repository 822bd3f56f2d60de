"""Errors and warnings for derivatives that would mislead.

An alarm goes off only where the derivative is used, so `stop_gradient` on a result silences it. It is a
linear map to zero, which is added to the tangents. Where that map is run, it can look at concrete values.
Where it is compiled it cannot, and it leaves nothing in the program, unless it `spoils` the derivative.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, PyTree

from .arrays import frozen, is_traced


@dataclasses.dataclass(frozen=True)
class Alarm:
    """`sound` raises or warns. It is called on a `doubt`, and `if_compiled` where none can be seen."""

    sound: Callable[[], None]
    if_compiled: Callable[[], None]
    spoils: bool = False  # a compiled derivative is NaN where there is a doubt

    @classmethod
    def always(cls, sound: Callable[[], None]) -> "Alarm":
        return cls(sound, sound)


# From the watched values and the others, the alarm and whether there is a doubt.
Judge = Callable[[list[Array], PyTree], tuple[Alarm, Bool[Any, ""]]]


def refused(
    values: PyTree, watched: Sequence[Any], message: str, only_if: Bool[Any, ""] | None = None
) -> PyTree:
    """`values`, whose derivative by any of `watched` is a `TypeError`; or NaN, if `only_if` is compiled."""

    def refuse() -> None:
        raise TypeError(message)

    if only_if is None:
        return alarmed(values, watched, lambda *_: (Alarm.always(refuse), np.True_))
    return alarmed(
        values, watched, lambda _, doubt: (Alarm(refuse, lambda: None, spoils=True), doubt), only_if
    )


def alarmed(values: PyTree, watched: Sequence[Any], judge: Judge, evidence: PyTree = None) -> PyTree:
    """`values`, whose derivative by any of `watched` sets off the alarm of `judge(watched, evidence)`.

    The judge is called only under differentiation, and must close over no tracer.
    """
    if not is_traced(watched):
        return values
    arrays, rest = eqx.partition(values, eqx.is_inexact_array)
    arrays = jax.tree.map(jnp.asarray, arrays)
    return eqx.combine(_alarmed(judge, arrays, list(watched), evidence), rest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _alarmed(judge: Judge, values: PyTree, watched: list[Array], evidence: PyTree) -> PyTree:
    return values


@functools.partial(_alarmed.defjvp, symbolic_zeros=True)
def _(judge: Judge, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    values = _alarmed(judge, *primals)
    moving = [tangent for tangent in tangents[1] if not isinstance(tangent, SymbolicZero)]
    moving = [tangent for tangent in moving if tangent.dtype != jax.dtypes.float0]
    if not moving:
        return values, tangents[0]
    alarm, doubt = judge(*frozen(primals[1:]))
    total = jnp.stack([jnp.real(tangent).sum().astype(jnp.float32) for tangent in moving]).sum()
    zero = _alarm.bind(total, jnp.asarray(doubt), alarm=alarm)

    def tied(tangent: Any) -> Array:
        own = jnp.broadcast_to(zero.astype(tangent.dtype), tangent.shape)
        return own if isinstance(tangent, SymbolicZero) else tangent + own

    return values, jax.tree.map(tied, tangents[0])


def _run(tangent: Float[Array, "*batch"], doubt: Bool[Array, "..."], *, alarm: Alarm) -> Array:
    if np.any(doubt):
        alarm.sound()
    return jnp.zeros_like(tangent)


def _compiled(tangent: Float[Array, "*batch"], doubt: Bool[Array, "..."], *, alarm: Alarm) -> Array:
    alarm.if_compiled()
    return jnp.where(doubt.any() & alarm.spoils, jnp.nan, jnp.zeros_like(tangent))


def _transposed(cotangent: Any, tangent: Any, doubt: Bool[Array, "..."], *, alarm: Alarm) -> list[Any]:
    return [cotangent if isinstance(cotangent, ad.Zero) else _alarm.bind(cotangent, doubt, alarm=alarm), None]


def _batched(arguments: Any, axes: Any, *, alarm: Alarm) -> tuple[Array, int | None]:
    return _alarm.bind(*arguments, alarm=alarm), axes[0]


_alarm = Primitive("alarm")
_alarm.def_impl(_run)
_alarm.def_abstract_eval(lambda tangent, doubt, *, alarm: tangent)
mlir.register_lowering(_alarm, mlir.lower_fun(_compiled, multiple_results=False))
ad.defjvp(_alarm, lambda change, tangent, doubt, *, alarm: _alarm.bind(change, doubt, alarm=alarm), None)
ad.primitive_transposes[_alarm] = _transposed
batching.primitive_batchers[_alarm] = _batched
