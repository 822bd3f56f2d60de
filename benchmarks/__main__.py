import argparse
import importlib
import pathlib

import jax

from .report import machine

FOLDER = pathlib.Path(__file__).parent
# A benchmark is a module or a package with a `main`.
NAMES = sorted(
    path.relative_to(FOLDER).parts[0].removesuffix(".py")
    for path in FOLDER.rglob("[a-z]*.py")
    if "\ndef main(" in path.read_text("utf-8")
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="docs/benchmarks.md explains each."
    )
    parser.add_argument("name", nargs="?", default="speed", choices=NAMES)
    parser.add_argument("only", nargs="*", help="the problems and methods to run, where it has several")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n", flush=True)
    importlib.import_module(f"benchmarks.{options.name}").main(*options.only)
