import argparse
import importlib

import jax

from .report import machine

NAMES = ("speed", "peers", "darcy2d", "methods", "scaling", "workers", "gradients")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="docs/benchmarks.md explains each."
    )
    parser.add_argument("name", nargs="?", default="speed", choices=NAMES)
    parser.add_argument("only", nargs="*", help="for `peers`, the problems and methods to run (default: all)")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n", flush=True)
    importlib.import_module(f"benchmarks.{options.name}").main(*options.only)
