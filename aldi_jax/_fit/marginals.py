"""A triangular map of a few coordinates, from tables. It runs in NumPy only.

Each white value gives its own coordinate a tabulated density, and carries the later ones along a path.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from .._targets.links import log_normal

_SPACING = 1 / 16
# White values. In the outermost cells, and beyond them, the map is straight.
_GRID = np.arange(-68, 69) * _SPACING


class Marginals(NamedTuple):
    """The log of a slope is linear within each cell of the grid, so both directions have a closed form."""

    coordinates: Int[np.ndarray, " H"]
    values: Float[np.ndarray, "H J"]
    log_slopes: Float[np.ndarray, "H J"]
    paths: Float[np.ndarray, "H J H"]  # the shifts of the later coordinates, linear between the values

    @classmethod
    def of(
        cls,
        coordinates: Int[np.ndarray, " H"],
        places: Float[np.ndarray, "H M"],
        log_densities: Float[np.ndarray, "H M"],
        shifts: Float[np.ndarray, "H M H"],
    ) -> "Marginals":
        """From each log density, up to a constant, and the shifts, at rising places close together."""
        values, log_slopes = np.stack([_table(*pair) for pair in zip(places, log_densities, strict=True)], 1)
        paths = [
            [np.interp(own, known, column) for column in path.T]
            for own, known, path in zip(values, places, shifts, strict=True)
        ]
        later = np.triu(np.ones((len(values),) * 2), 1)
        return cls(coordinates, values, log_slopes, np.array(paths).mT * later[:, None])

    def forward(self, white: Float[np.ndarray, "N D"]) -> tuple[Float[np.ndarray, "N D"], Any]:
        cell, within = self._cells(white)
        ways = np.exp(cell.log_slope) * within * scipy.special.exprel(cell.rate * within)
        positions = white.copy()
        positions[:, self.coordinates] = cell.value + ways + cell.shifts(ways).sum(axis=1)
        return positions, np.sum(cell.log_slope + cell.rate * within, axis=1)

    def inverse(self, positions: Float[Any, "N D"], gradient: Float[Any, "N D"]) -> tuple[Any, Any, Any]:
        own = positions[:, self.coordinates]
        white = positions.copy()
        log_determinant = 0.0
        for row, coordinate in enumerate(self.coordinates):
            index = np.searchsorted(self.values[row, 1:-1], own[:, row], side="right")
            cell = self._cell(row, index)
            ways = own[:, row] - cell.value
            straight = ways * np.exp(-cell.log_slope)
            within = straight / scipy.special.exprel(np.log1p(cell.rate * straight))
            white[:, coordinate] = _GRID[index] + within
            log_determinant = log_determinant + cell.log_slope + cell.rate * within
            own = own - cell.shifts(ways)
        return white, white if gradient is positions else self.pull_back(white, gradient), log_determinant

    def pull_back(
        self, white: Float[np.ndarray, "N D"], gradient: Float[np.ndarray, "N D"]
    ) -> Float[np.ndarray, "N D"]:
        cell, within = self._cells(white)
        own = gradient[:, self.coordinates]
        own = own + np.sum(cell.trends * own[:, None], axis=2)
        pulled = gradient.copy()
        pulled[:, self.coordinates] = own * np.exp(cell.log_slope + cell.rate * within) - cell.rate
        return pulled

    def _cells(self, white: Float[np.ndarray, "N D"]) -> tuple["_Cell", Float[np.ndarray, "N H"]]:
        own = white[:, self.coordinates]
        index = np.searchsorted(_GRID[1:-1], own, side="right")
        return self._cell(np.arange(len(self.coordinates)), index), own - _GRID[index]

    def _cell(self, row: Any, index: Int[np.ndarray, "..."]) -> "_Cell":
        value, log_slope, shift = (table[row, index] for table in self[1:])
        last, steepest, farthest = (table[row, index + 1] for table in self[1:])
        trends = (farthest - shift) / (last - value)[..., None]
        return _Cell(value, log_slope, (steepest - log_slope) / _SPACING, shift, trends)


class _Cell(NamedTuple):
    """Where it begins, and how the log slope and the shifts change within it."""

    value: Float[np.ndarray, " *batch"]
    log_slope: Float[np.ndarray, " *batch"]
    rate: Float[np.ndarray, " *batch"]
    shift: Float[np.ndarray, "*batch H"]
    trends: Float[np.ndarray, "*batch H"]

    def shifts(self, ways: Float[np.ndarray, " *batch"]) -> Float[np.ndarray, "*batch H"]:
        return self.shift + ways[..., None] * self.trends


def _table(places: Float[np.ndarray, " M"], log_density: Float[np.ndarray, " M"]) -> Float[np.ndarray, "2 J"]:
    density = np.exp(log_density - log_density.max())
    masses = np.diff(places) * (density[1:] + density[:-1]) / 2
    quantiles = np.interp(scipy.special.ndtr(_GRID), np.cumsum([0, *masses]) / masses.sum(), places)
    log_slopes = log_normal(_GRID) - np.interp(quantiles, places, log_density - log_density.max())
    log_slopes = np.pad(log_slopes[1:-1], 1, "edge") + np.log(masses.sum())
    lengths = _SPACING * np.exp(log_slopes[:-1]) * scipy.special.exprel(np.diff(log_slopes))
    values = np.cumsum([0, *lengths])
    middle = len(_GRID) // 2
    return np.stack([values - values[middle] + quantiles[middle], log_slopes])
