"""White coordinates in the order of the prior's decay: its Karhunen-Loève basis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._fit.ridge import Kernel
from ..._targets.model import Model
from ..._targets.parts import parts_of

# The regression reads no more coordinates than this, which is more than its runs could determine.
_MOST_READ = 4096


class Basis(NamedTuple):
    rotations: tuple[tuple[int, Float[np.ndarray, "B B"]], ...]  # where each correlated part begins; its axes
    order: Int[np.ndarray, " D"]
    kernel: Kernel  # for the leading coordinates, before any run

    @classmethod
    def of(cls, model: Model) -> "Basis":
        """Each part of the prior has its own units, so they begin with equal shares."""
        assert model.prior is not None
        variances = _physical_variances(model)
        ranks = np.empty(model.dimension, int)
        groups = np.empty(model.dimension, int)
        rotations = []
        first = 0
        for size, root in parts_of(model.prior, model.space.link):
            part = slice(first, first + size)
            if root is not None:
                variances[part], axes = np.linalg.eigh(np.asarray(root @ root.T, float))
                rotations.append((first, axes))
            variances[part] = np.maximum(variances[part] / max(variances[part].sum(), 1e-300), 1e-30)
            # Coordinates of one width keep their order, which may be that of a decay inside the model.
            ranks[part] = np.argsort(np.argsort(-variances[part].astype(np.float32), kind="stable"))
            groups[part] = first + np.floor(2 * np.log2(1 + ranks[part]))
            first += size
        order = np.argsort(ranks, kind="stable")
        read = order[:_MOST_READ]
        return cls(tuple(rotations), order, Kernel.of(variances[read], groups[read]))

    @property
    def num_read(self) -> int:
        return len(self.kernel.expected)

    def white(self, model: Model, positions: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N D"]:
        assert model.prior is not None
        white = np.array(model.prior.whiten(positions), float)
        for first, axes in self.rotations:
            white[:, first : first + len(axes)] = white[:, first : first + len(axes)] @ axes
        return white[:, self.order]

    def positions(self, model: Model, white: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N D"]:
        assert model.prior is not None
        return np.asarray(model.prior.colour(self.unrotated(white)), float)

    def unrotated(self, white: Float[np.ndarray, "N L"]) -> Float[np.ndarray, "N D"]:
        """In the prior's own white coordinates. Those that `white` lacks are zero."""
        rows = np.zeros((len(white), len(self.order)))
        rows[:, self.order[: white.shape[1]]] = white
        for first, axes in self.rotations:
            rows[:, first : first + len(axes)] = rows[:, first : first + len(axes)] @ axes.T
        return rows


def _physical_variances(model: Model) -> Float[np.ndarray, " D"]:
    """Up to a factor, for coordinates that each move one physical value."""
    assert model.prior is not None
    ends = model.prior.colour(np.outer([-1.0, 1.0], np.ones(model.dimension)))
    low, high = np.asarray(model.space.physical(ends), float)
    return np.nan_to_num((high - low)[model.space.owners] ** 2, posinf=0)
