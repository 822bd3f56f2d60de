"""The values that move an edge of a traced density's support.

An edge is a comparison with the position, which picks an infinite or absurd constant for a term of the log
density. Automatic differentiation sees no comparison, and so misses the mass that crosses a moving edge.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import is_traced
from .dataflow import SUMS, Analysis, Closed

# A term this large stands for zero density.
_ABSURD = 1e5
_ORDERS = ("lt", "le", "gt", "ge")
_ADDITIONS = ("add", "add_any", "sub")
_NONE: frozenset[int] = frozenset()


class _Reach(NamedTuple):
    """What a value depends on. The sets hold places among the traced constants."""

    position: bool = False
    constants: frozenset[int] = _NONE
    compared: frozenset[int] = _NONE  # it is false or zero on one side, by comparing these with the position
    edges: frozenset[int] = _NONE  # it falls to an absurd constant, at an edge that these move
    guards: frozenset[int] = _NONE  # the same for a value on the way to it
    absurd: bool = False  # it is such a constant
    zero: bool = False


def movers(log_density: Closed) -> tuple[list[Any], list[Any]]:
    """Those of its traced constants that move an edge, and those that move a guard within the model.

    Many solvers have a guard, which gives NaN beyond their range. It is an edge only if the draws meet it.
    """
    constants = [
        _Reach(constants=frozenset({i})) if is_traced(value) else _constant(value)
        for i, value in enumerate(log_density.constants)
    ]
    inputs = [_Reach(position=True)] * len(log_density.jaxpr.invars)
    found = _REACH.follow(log_density.jaxpr, inputs, constants)[0]
    edges, guards = (
        [log_density.constants[i] for i in sorted(places)] for places in (found.edges, found.guards)
    )
    return edges, guards


def _constant(value: Any) -> _Reach:
    if is_traced(value) or getattr(value, "dtype", np.dtype(float)).kind not in "fi" or not np.size(value):
        return _Reach()
    sizes = np.abs(np.asarray(value, float))
    return _Reach(absurd=not (sizes < (np.inf if sizes.ndim else _ABSURD)).any(), zero=not sizes.any())


def _join(first: _Reach, second: _Reach) -> _Reach:
    return _Reach(*(a | b for a, b in zip(first, second, strict=True)))  # pyright: ignore


def _choose(given: list[_Reach]) -> _Reach:
    branches = functools.reduce(_join, given[1:])
    picked_by = given[0].compared
    return _join(given[0], branches)._replace(
        compared=branches.compared | (picked_by if branches.zero else _NONE),
        edges=branches.edges | (picked_by if branches.absurd else _NONE),
        absurd=False,
        zero=False,
    )


def _apply(equation: Any, given: list[_Reach]) -> _Reach:
    name = equation.primitive.name
    found = functools.reduce(_join, given, _Reach())
    plain = _Reach(found.position, found.constants, guards=found.guards | found.edges)
    if name == "stop_gradient":
        return _Reach(found.position)
    if name in _ORDERS:
        return plain._replace(compared=found.constants if found.position else _NONE)
    if name == "log":
        return plain._replace(edges=found.compared)
    if name == "exp":
        return plain._replace(compared=found.edges)
    if name == "div":
        found = plain._replace(compared=given[0].compared, edges=given[0].edges)
    if name in ("gather", "dynamic_slice"):
        found = found._replace(compared=given[0].compared)
    if name in _ADDITIONS and not all(each.compared for each in given):
        found = found._replace(compared=_NONE)
    if name == "mul" and all(each.position for each in given):
        return plain._replace(compared=found.compared)
    if name in SUMS or name in ("mul", "div"):
        zero = all(each.zero for each in given)
        return found._replace(absurd=found.absurd and not found.position, zero=zero)
    # `jnp.select` turns its conditions into an index.
    is_logic = all(output.aval.dtype.kind in "biu" for output in equation.outvars)
    return plain._replace(compared=found.compared) if is_logic else plain


_REACH = Analysis(_constant, _apply, _join, _choose)
