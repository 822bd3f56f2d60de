"""The runs that the emulator learns from, in a memory that grows with neither the mesh nor the outputs."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._targets.model import Model
from ..._targets.noise import usable, without_omitted

# A fit costs the cube of this.
MOST_RUNS = 3000
# The first runs are the only ones that span the prior, so they stay.
_FIRST_RUNS = 200
_MOST_COMPONENTS = 256
# In standard deviations of the noise. A component that varies less changes no acceptance.
_NEGLIGIBLE = 3e-3


class Compressed(NamedTuple):
    """Rows as `scores @ components`, by an incremental singular value decomposition."""

    scores: Float[np.ndarray, "N C"]
    components: Float[np.ndarray, "C K"]  # orthonormal

    @classmethod
    def empty(cls, width: int) -> "Compressed":
        return cls(np.empty((0, 0)), np.empty((0, width)))

    def extended(self, rows: Float[np.ndarray, "M K"]) -> "Compressed":
        inside = rows @ self.components.T
        outside = rows - inside @ self.components
        # The basis of all rows is the old one, and that of what it leaves of the new ones.
        _, sizes, fresh = _svd(outside)
        fresh = fresh[sizes > max(_NEGLIGIBLE, 1e-12 * np.abs(rows).max())]
        if not len(fresh) + len(self.components):
            fresh = np.eye(1, rows.shape[1])
        old = np.pad(self.scores, ((0, 0), (0, len(fresh))))
        scores = np.vstack([old, np.hstack([inside, outside @ fresh.T])])
        _, sizes, axes = _svd(scores)
        count = np.clip(np.sum(sizes > _NEGLIGIBLE * len(scores) ** 0.5), 1, _MOST_COMPONENTS)
        return Compressed(scores @ axes[:count].T, axes[:count] @ np.vstack([self.components, fresh]))


class Training(NamedTuple):
    white: Float[np.ndarray, "N L"]  # the leading coordinates
    errors: Compressed  # the outputs less the data, decorrelated, in `units`
    log_variances: Compressed | None  # of the noise on those, where it is a function
    units: Float[np.ndarray, " #K"]

    @classmethod
    def empty(cls, model: Model, num_read: int) -> "Training":
        nothing = Compressed.empty(model.width)
        return cls(np.empty((0, num_read), np.float32), nothing, model.noise and nothing, np.ones(1))

    @property
    def size(self) -> int:
        return len(self.white)

    def extended(
        self,
        model: Model,
        positions: Float[np.ndarray, "M D"],
        white: Float[np.ndarray, "M D"],
        outputs: Float[np.ndarray, "M K"],
    ) -> "Training":
        """With runs that worked."""
        errors, deviations = decorrelated(model, positions, outputs)
        units = self.units if self.size else np.quantile(deviations, 0.05, axis=0)
        total = self.size + len(positions)
        kept = np.delete(np.arange(total), slice(_FIRST_RUNS, _FIRST_RUNS + max(0, total - MOST_RUNS)))

        def grown(old: Compressed, rows: Float[np.ndarray, "M K"]) -> Compressed:
            new = old.extended(rows)
            return new._replace(scores=new.scores[kept])

        return Training(
            np.vstack([self.white, white[:, : self.white.shape[1]]], dtype=np.float32)[kept],
            grown(self.errors, errors / units),
            self.log_variances and grown(self.log_variances, 2 * np.log(deviations / units)),
            units,
        )


def decorrelated(
    model: Model, positions: Float[np.ndarray, "M D"], outputs: Float[np.ndarray, "M K"]
) -> tuple[Float[np.ndarray, "M K"], Float[np.ndarray, "M #K"]]:
    """Errors that are independent under the noise, and their standard deviations.

    A level of noise that is unknown scales only the second, so the first stays as smooth as the model.
    """
    noise = model.noise
    if noise is None:
        assert model.data is not None
        return np.asarray(model.data.whiten(outputs), float), np.ones((len(outputs), 1))
    outputs = np.array(usable(outputs, noise.present), float)
    errors = (outputs - np.asarray(noise.observations)) * (1 if noise.present is None else noise.present)
    deviations = np.empty_like(errors)
    for row, physical in enumerate(np.array(model.space.physical(positions))):
        covariance = noise.covariance(model.space.layout.unflatten(physical), outputs[row])
        covariance = np.asarray(without_omitted(covariance, noise.present), float)
        if covariance.ndim < 2:
            deviations[row] = np.sqrt(covariance)
        else:
            root = np.linalg.cholesky(covariance)
            deviations[row] = root.diagonal()
            errors[row] = scipy.linalg.solve_triangular(root, errors[row], lower=True) * root.diagonal()
    return errors, deviations


def _svd(rows: Float[np.ndarray, "M K"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.linalg.svd(rows, full_matrices=False)
