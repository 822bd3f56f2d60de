"""The table of `Result.summary`."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .diagnostics import diagnose

# Below this many draws, or effective draws, in each chain, the estimates of ESS and R-hat mislead.
_FEWEST_DRAWS = 20
_FEWEST_EFFECTIVE = 10


class Summary(str):
    """A table as text. `columns` maps each heading to its values, NaN where the chains are too short."""

    columns: dict[str, Any]

    def __repr__(self) -> str:
        return str(self)


def tabulate(
    chains: dict[str, Float[np.ndarray, "chain draw ..."]],
) -> tuple[list[str], Float[np.ndarray, "chain draw P"]]:
    """A name for every scalar quantity, and their draws side by side."""
    names = [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, leaf in chains.items()
        for index in np.ndindex(leaf.shape[2:])
    ]
    blocks = [leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:])) for leaf in chains.values()]
    return names, blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=2)


def summarise(
    chains: dict[str, Float[np.ndarray, "chain draw ..."]],
    ensembles: int | None,
    notes: dict[str, Any],
    status: str,
) -> Summary:
    names, draws = tabulate(chains)
    count, length, width = draws.shape
    pooled = draws.reshape(-1, width) if length else np.full((1, width), np.nan)
    pooled = pooled if pooled.dtype.kind == "f" else pooled.astype(float)
    diagnostics = diagnose(draws, ensembles)
    short = (diagnostics.ess_bulk < _FEWEST_EFFECTIVE * count) | (length < _FEWEST_DRAWS)
    columns = {"mean": pooled.mean(axis=0, dtype=float), "sd": pooled.std(axis=0, dtype=float)}
    columns |= dict(zip(("5%", "50%", "95%"), np.quantile(pooled, [0.05, 0.5, 0.95], axis=0), strict=True))
    columns |= {name: np.where(short, np.nan, values) for name, values in diagnostics._asdict().items()}

    rows = [["", *columns]]
    for i, name in enumerate(names):
        rows.append(
            [name, *(_cell(heading, values[i], columns["sd"][i]) for heading, values in columns.items())]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]

    counts = (
        f"{name} {value:,.0f}" if value == int(value) else f"{name} {value:.2f}"
        for name, value in notes.items()
    )
    lines += ["", f"{count} chains of {length} draws; {', '.join(counts)}."]
    if short.any():
        lines.append(
            f"The chains are too short to estimate ESS and R-hat for {short.sum()} of {width} quantities "
            "(shown as -). Run for longer."
        )
    elif (columns["r_hat"] > 1.05).any():
        lines.append("R-hat is above 1.05: the chains disagree. Warm up and run for longer.")
    summary = Summary("\n".join([*lines, f"Status: {status}"]))
    summary.columns = {"name": names} | columns
    return summary


def _cell(heading: str, value: float, sd: float) -> str:
    if not np.isfinite(value):
        return "-"
    if heading.startswith("ess"):
        return f"{value:.0f}"
    if heading == "r_hat":
        return f"{value:.3f}"
    # Enough digits to show the spread, however far the value is from zero.
    extra = math.log10(abs(value) / sd) if 0 < sd < abs(value) else 0
    return f"{value:.{min(15, 3 + math.ceil(extra))}g}"
