"""The values that move an edge of a traced density's support.

An edge is a comparison with the position, which picks an infinite or absurd constant for a term of the log
density. Automatic differentiation sees no comparison, and so misses the mass that crosses a moving edge.
"""

from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import is_traced
from .dataflow import SUMS, Analysis, Closed

# A term this large stands for zero density.
_ABSURD = 1e5
_ORDERS = ("lt", "le", "gt", "ge")
_NONE: frozenset[int] = frozenset()


class _Reach(NamedTuple):
    """What a value depends on. The sets hold places among the traced constants."""

    position: bool = False
    constants: frozenset[int] = _NONE
    compared: frozenset[int] = _NONE  # it is a truth value, from comparing these with the position
    edges: frozenset[int] = _NONE  # it falls to an absurd constant, at an edge that these move
    absurd: bool = False  # it is such a constant


def movers(log_density: Closed) -> list[Any]:
    """Those of its traced constants that move an edge."""
    constants = [
        _Reach(constants=frozenset({i})) if is_traced(value) else _constant(value)
        for i, value in enumerate(log_density.constants)
    ]
    inputs = [_Reach(position=True)] * len(log_density.jaxpr.invars)
    edges = _REACH.follow(log_density.jaxpr, inputs, constants)[0].edges
    return [log_density.constants[i] for i in sorted(edges)]


def _constant(value: Any) -> _Reach:
    is_number = not is_traced(value) and not np.ndim(value) and np.result_type(value).kind in "fi"
    return _Reach(absurd=bool(is_number and not abs(float(value)) < _ABSURD))


def _join(first: _Reach, second: _Reach) -> _Reach:
    return _Reach(*(a | b for a, b in zip(first, second, strict=True)))  # pyright: ignore


def _choose(given: list[_Reach]) -> _Reach:
    branches = _REACH.joined(given[1:])
    found = _REACH.joined(given)._replace(compared=branches.compared, absurd=False)
    return found._replace(edges=branches.edges | given[0].compared) if branches.absurd else found


def _apply(equation: Any, given: list[_Reach]) -> _Reach:
    name = equation.primitive.name
    found = _REACH.joined(given)
    plain = _Reach(found.position, found.constants)
    if name == "stop_gradient":
        return _Reach(found.position)
    if name in _ORDERS:
        return plain._replace(compared=found.constants if found.position else _NONE)
    if name == "log":
        return plain._replace(edges=found.compared)
    is_scaled = name in ("mul", "div") and not all(each.position for each in given)
    if name in SUMS or is_scaled:
        return found._replace(absurd=found.absurd and not found.position)
    # `jnp.select` turns its conditions into an index.
    is_logic = all(output.aval.dtype.kind in "biu" for output in equation.outvars)
    return plain._replace(compared=found.compared) if is_logic or name == "mul" else plain


_REACH = Analysis(_constant, _apply, _join, _choose)
