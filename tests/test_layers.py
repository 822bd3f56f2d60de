"""A layer imports only from those above it."""

import ast
import pathlib

import pytest

import aldi_jax as aj

PACKAGE = pathlib.Path(aj.__file__).parent
LAYERS = [
    {"_errors", "_extras"},
    {"_algebra"},
    {"_targets"},
    {"_evaluation"},
    {"_fit"},
    {"_samplers"},
    {"_storage"},
    {"_results"},
    {"_drivers"},
    {"_infer"},
    {"problems", "_interop", "plot"},
    {"_experiments"},
    {"_command"},
    {"__init__", "__main__"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def layers_imported(path, source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level == len(path.parts):
            yield from [node.module.split(".")[0]] if node.module else (name.name for name in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "aldi_jax" not in ast.unparse(node), "imports within the package are relative"


def breaches(path, source):
    own = DEPTH[path.parts[0].removesuffix(".py")]
    return [name for name in layers_imported(path, source) if DEPTH.get(name, len(LAYERS)) > own]


def test_no_layer_imports_from_below():
    assert {
        path: found for path in FILES if (found := breaches(path, (PACKAGE / path).read_text("utf-8")))
    } == {}


@pytest.mark.parametrize("source", ["from .._infer.infer import infer", "def f():\n    from .. import plot"])
def test_an_import_from_below_is_seen(source):
    assert breaches(pathlib.Path("_fit/new.py"), source)
