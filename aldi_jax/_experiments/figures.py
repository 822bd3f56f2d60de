"""Figures 1 and 2: the first and last permeability ensembles, EKS beside ALDI."""

import pathlib

import numpy as np

from .darcy import DARCY, Cells


def write_figures(cells: Cells, folder: pathlib.Path) -> list[pathlib.Path]:
    """For the smallest ensemble and for the largest."""
    from matplotlib.figure import Figure

    sizes, paths = [size for size, _ in cells], []
    for number, size in enumerate((min(sizes), max(sizes)), start=1):
        figure = Figure(figsize=(10, 6.5), layout="constrained")
        axes = figure.subplots(2, 2, sharex=True, sharey="row")
        for column, method in zip(axes.T, ("EKS", "ALDI"), strict=True):
            cell = cells[size, f"g-{method}"]
            for ax, ensemble, moment in zip(
                column, (cell.first, cell.last), ("t = 0", "t = 20"), strict=True
            ):
                lines = ax.plot(
                    DARCY.grid, np.exp(ensemble).T, color="C0", linewidth=0.7, alpha=min(0.6, 50 / size)
                )
                lines[0].set_label("particles")
                ax.plot(DARCY.grid, np.exp(DARCY.truth), color="C3", linewidth=2, label="true field")
                ax.set_title(f"{method}, {moment}")
        axes[0, 0].legend()
        figure.suptitle(f"Figure {number}: N = {size}")
        figure.supxlabel("x")
        figure.supylabel("permeability a(x)")
        paths.append(folder / f"figure{number}.png")
        figure.savefig(paths[-1], dpi=110)
    return paths
