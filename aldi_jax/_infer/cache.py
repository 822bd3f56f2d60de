"""The state of the stages in a checkpoint. It is of use only to the very engine that wrote it."""

import functools
import hashlib
import json
import sys
from typing import Any

import numpy as np

from .._targets.dependent import Field, declared_field
from .._targets.model import Model
from .settings import Settings

# Raise it with any change that gives a stored field another meaning, as a new order of the checks does.
ENGINE_VERSION = 1
_PACKAGE = __name__.split(".")[0]
_LAYERS = tuple(f"{_PACKAGE}.{layer}" for layer in ("_evaluation.points", "_fit", "_infer"))


def pack(value: Any, settings: Settings) -> dict[str, Any]:
    """For named tuples, tuples, dicts, arrays and scalars. An array that occurs twice is stored once."""
    parts: list[bytes] = []
    nodes: dict[int, dict[str, Any]] = {}

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            if id(value) not in nodes:
                # The order in memory decides the order of sums, and so the last bit of a result.
                order = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
                scalar = isinstance(value, np.generic)
                nodes[id(value)] = {"array": [len(parts), value.dtype.str, value.shape, order, scalar]}
                parts.append(value.tobytes(order))
            return nodes[id(value)]
        if isinstance(value, Field):
            return {"declared": True}
        if isinstance(value, tuple):
            return {"class": _name(type(value)), "items": [describe(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": {name: describe(item) for name, item in value.items()}}
        return value

    tree = json.dumps(describe(value))
    return {
        "cache.engine": _engine(settings),
        "cache.tree": np.frombuffer(tree.encode(), np.uint8),
        "cache.ends": np.cumsum([0, *map(len, parts)]),
        "cache.bytes": np.frombuffer(b"".join(parts), np.uint8),
    }


def unpack(arrays: dict[str, np.ndarray], settings: Settings, model: Model) -> Any:
    """What was packed, or None if another engine packed it. The functions of a prior come from `model`."""
    if str(arrays.get("cache.engine")) != _engine(settings):
        return None
    ends = arrays["cache.ends"]

    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "declared" in node:
            return declared_field(model.space.link)
        if "dict" in node:
            return {name: build(item) for name, item in node["dict"].items()}
        if "class" in node:
            items = map(build, node["items"])
            return tuple(items) if node["class"] == _name(tuple) else _classes()[node["class"]](*items)
        index, dtype, shape, order, scalar = node["array"]
        flat = arrays["cache.bytes"][ends[index] : ends[index + 1]].copy().view(dtype)
        array = flat.reshape(shape, order=order)
        return array[()] if scalar else array

    return build(json.loads(arrays["cache.tree"].tobytes()))


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


@functools.cache
def _classes() -> dict[str, Any]:
    """Every named tuple of the engine, so that a new one needs no line here."""
    modules = [module for name, module in sorted(sys.modules.items()) if name.startswith(_LAYERS)]
    kinds = [kind for module in modules for kind in vars(module).values() if isinstance(kind, type)]
    return {
        _name(kind): kind
        for kind in kinds
        if hasattr(kind, "_fields") and kind.__module__.startswith(_LAYERS)
    }


@functools.cache
def _engine(settings: Settings) -> str:
    structure = sorted((name, kind._fields) for name, kind in _classes().items())
    return f"{ENGINE_VERSION} sha256:{hashlib.sha256(repr((structure, settings)).encode()).hexdigest()}"
