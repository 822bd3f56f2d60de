"""Tables 1 and 2, beside the values in Garbuno-Inigo, Nüsken and Reich (arXiv:1912.02859)."""

import csv
import math
import pathlib
from typing import Any

import numpy as np

from .darcy import METHODS, SPACING, Cells

PAPER = {
    "bias": {
        25: (0.5035, 0.4113, 0.4940, 0.4042),
        52: (0.3748, 0.3028, 0.3706, 0.2957),
        100: (0.3215, 0.3070, 0.3166, 0.3016),
        200: (0.3088, 0.3081, 0.3030, 0.3009),
    },
    "spread": {
        25: (0.0082, 0.0724, 0.0083, 0.0738),
        52: (0.0135, 0.0475, 0.0134, 0.0476),
        100: (0.0219, 0.0457, 0.0218, 0.0457),
        200: (0.0337, 0.0453, 0.0336, 0.0453),
    },
}
_TABLES = (
    ("Table 1: BIAS as the paper defines it", "bias", "paper_bias"),
    (
        "Table 1 without the mesh size h, which the paper's values seem to omit: BIAS/h",
        "bias_over_h",
        "paper_bias",
    ),
    ("Table 2: SPREAD", "spread", "paper_spread"),
)


def rows_of(cells: Cells) -> list[dict[str, Any]]:
    rows = []
    for size in sorted({size for size, _ in cells}):
        for column, method in enumerate(METHODS):
            cell, row = cells[size, method], {"ensemble_size": size, "method": method}
            for name, values in (
                ("bias", cell.bias),
                ("spread", cell.spread),
                ("bias_over_h", cell.bias / SPACING),
            ):
                error = np.std(values, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
                row |= {name: float(values.mean()), f"{name}_se": float(error)}
            rows.append(
                row | {f"paper_{name}": table[size][column] for name, table in PAPER.items() if size in table}
            )
    return rows


def write_csv(rows: list[dict[str, Any]], path: pathlib.Path) -> None:
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys([*rows[0], "paper_bias", "paper_spread"])))
        writer.writeheader()
        writer.writerows(rows)


def format_tables(rows: list[dict[str, Any]]) -> str:
    lines = [
        "Each cell is the mean over the repeats +- its standard error, with the paper's value in brackets."
    ]
    for title, name, paper in _TABLES:
        lines += ["", title, "   N" + "".join(f"{method:>27}" for method in METHODS)]
        for start in range(0, len(rows), len(METHODS)):
            cells = (
                f"{row[name]:.4f} +- {row[f'{name}_se']:.4f}"
                + (f" [{row[paper]:.4f}]" if paper in row else "")
                for row in rows[start : start + len(METHODS)]
            )
            lines.append(f"{rows[start]['ensemble_size']:4d}" + "".join(f"{cell:>27}" for cell in cells))
    return "\n".join(lines)
