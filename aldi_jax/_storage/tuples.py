"""Named tuples as arrays keyed by path, such as `sampling.kernel.angle`."""

import functools
import importlib
import pkgutil
import types
import typing
from typing import Any

import numpy as np

from .. import _fit
from .._fit.base import Fit

_hints = functools.cache(typing.get_type_hints)


def flatten(value: Any, name: str) -> dict[str, Any]:
    """None is left out, and a fit gives its class under `<name>.class`."""
    if type(value) is tuple:
        parts = (flatten(part, f"{name}.{i}") for i, part in enumerate(value))
        return {f"{name}.length": len(value)} | {
            path: array for part in parts for path, array in part.items()
        }
    if not hasattr(value, "_fields"):
        return {} if value is None else {name: value}
    arrays = {}
    for field, kind in _hints(type(value)).items():
        part = getattr(value, field)
        arrays |= flatten(part, f"{name}.{field}")
        if _without_none(kind) is Fit and part is not None:
            arrays[f"{name}.{field}.class"] = type(part).__name__
    return arrays


def build(kind: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Raises `KeyError` for what is missing. A field that an older file lacks takes its default."""
    kind = _without_none(kind)
    if kind is Fit:
        kind = _fits()[str(arrays.get(f"{name}.class", "Mixture"))]
    if typing.get_origin(kind) is tuple:
        return tuple(
            build(typing.get_args(kind)[0], f"{name}.{i}", arrays) for i in range(arrays[f"{name}.length"])
        )
    if kind in (int, float, bool, str):
        return kind(arrays[name])
    if not hasattr(kind, "_fields"):
        return arrays[name]
    fields = {}
    for field, hint in _hints(kind).items():
        path = f"{name}.{field}"
        own = {key: array for key, array in arrays.items() if f"{key}.".startswith(f"{path}.")}
        if field not in kind._field_defaults or own:
            fields[field] = build(hint, path, own)
    return kind(**fields)


def _without_none(kind: Any) -> Any:
    optional = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return typing.get_args(kind)[0] if optional else kind


@functools.cache
def _fits() -> dict[str, type]:
    """Every fit in the package, so that a new one needs no line here."""
    modules = [
        importlib.import_module(f"{_fit.__name__}.{found.name}")
        for found in pkgutil.iter_modules(_fit.__path__)
    ]
    return {
        name: kind for module in modules for name, kind in vars(module).items() if hasattr(kind, "_fields")
    }
