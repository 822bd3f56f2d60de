"""The `aldi-jax` command."""

import argparse
import os
import pathlib
import sys
from collections.abc import Callable, Sequence

import jax

from ._errors import SamplingError
from ._experiments.darcy import run_experiment
from ._experiments.figures import write_figures
from ._experiments.tables import format_tables, rows_of, write_csv


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= int(text) < 2**32:
            raise argparse.ArgumentTypeError(f"must be from {least} to {2**32 - 1}, but is {text}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="aldi-jax", description="Bayesian inference with interacting particles."
    )
    summary = "Reproduce the paper's Darcy experiment: print its tables, and write them and its figures."
    darcy = parser.add_subparsers(dest="command", required=True).add_parser(
        "darcy", help=summary, description=summary, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    darcy.add_argument(
        "--out", type=pathlib.Path, default="results", metavar="DIR", help="where the files go"
    )
    darcy.add_argument(
        "--ensemble-sizes",
        type=_at_least(2),
        nargs="+",
        default=[25, 52, 100, 200],
        metavar="N",
        help="particles",
    )
    darcy.add_argument(
        "--repeats", type=_at_least(1), default=10, metavar="R", help="runs of each method and size"
    )
    darcy.add_argument("--seed", type=_at_least(0), default=0, metavar="S", help="for the data and the paths")
    darcy.add_argument(
        "--noise", choices=["rademacher", "gaussian"], default="rademacher", help="the increments"
    )
    darcy.add_argument("--dtype", choices=["float32", "float64"], default="float64", help="the precision")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: cannot make the directory {options.out}: {error.strerror}")
    if not os.access(options.out, os.W_OK):
        parser.error(f"--out: cannot write to {options.out}")
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    try:
        cells = run_experiment(
            sorted(set(options.ensemble_sizes)), options.repeats, options.seed, options.noise
        )
        rows = rows_of(cells)
        print(format_tables(rows))
        write_csv(rows, options.out / "tables.csv")
        print(
            "\nWrote", ", ".join(map(str, [options.out / "tables.csv", *write_figures(cells, options.out)]))
        )
    except (SamplingError, OSError) as error:
        print(f"aldi-jax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        # The compiled runs in other threads cannot be interrupted, and a normal exit would wait for them.
        os._exit(130)
    return 0
