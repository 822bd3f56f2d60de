"""The runs that an emulator learns from. Long outputs are kept by their principal components."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._fit.mixture import squares
from ..._targets.model import Model
from . import noise

# Components: at least these, and two for each unknown. Outputs up to that length are kept whole.
_COMPONENTS = 128
# So many numbers are compressed at once.
_BLOCK = 2**22
# A direction must hold this share of a run's square, which is more than rounding does.
_RESOLVED = 1e-14


class Archive(NamedTuple):
    """A run's outputs are `origin + units * (coefficients @ basis)`, and the origin is the data."""

    white: Float[np.ndarray, "N D"]
    coefficients: Float[np.ndarray, "N R"]  # NaN where the run failed, or gave zero density
    log_likelihood: Float[np.ndarray, " N"]
    origin: Float[np.ndarray, " K"]
    units: Float[np.ndarray, " K"]  # none until a run has worked
    basis: Float[np.ndarray, "R K"] | None
    gaps: Float[np.ndarray, " K"]  # the highest log-likelihood at which an omitted output was not finite

    @classmethod
    def empty(cls, model: Model) -> "Archive":
        whole = model.width <= _most_components(model.dimension)
        return cls(
            np.empty((0, model.dimension)),
            np.empty((0, model.width * whole)),
            np.empty(0),
            noise.observations(model),
            np.empty(0),
            None if whole else np.empty((0, model.width)),
            np.full(model.width, -np.inf),
        )

    @property
    def size(self) -> int:
        return len(self.white)

    @property
    def worked(self) -> Bool[np.ndarray, " N"]:
        return np.isfinite(self.log_likelihood)

    def added(
        self,
        model: Model,
        white: Float[np.ndarray, "M D"],
        outputs: Float[np.ndarray, "M K"],
        log_likelihood: Float[np.ndarray, " M"],
    ) -> "Archive":
        archive = self
        worked = np.isfinite(log_likelihood)
        if not len(self.units) and worked.any():
            best = int(np.where(worked, log_likelihood, -np.inf).argmax())
            archive = archive._replace(units=noise.units(model, white[best], outputs[best]))
        length = max(8, _BLOCK // model.width)
        for first in range(0, len(white), length):
            rows = slice(first, first + length)
            archive = archive._with_block(white[rows], outputs[rows], log_likelihood[rows])
        return archive

    def encode(self, outputs: Float[np.ndarray, "M K"]) -> Float[np.ndarray, "M R"]:
        return self._projected((outputs - self.origin) / self.units)

    def decode(self, coefficients: Float[np.ndarray, "M R"]) -> Float[np.ndarray, "M K"]:
        return self.origin + self.units * (coefficients if self.basis is None else coefficients @ self.basis)

    def _projected(self, rows: Float[np.ndarray, "M K"]) -> Float[np.ndarray, "M R"]:
        return rows if self.basis is None else rows @ self.basis.T

    def _with_block(
        self,
        white: Float[np.ndarray, "M D"],
        outputs: Float[np.ndarray, "M K"],
        log_likelihood: Float[np.ndarray, " M"],
    ) -> "Archive":
        worked = np.isfinite(log_likelihood)
        archive = self
        new = np.full((len(white), self.coefficients.shape[1]), np.nan)
        if worked.any():
            rows = (outputs[worked] - self.origin) / self.units
            missing = ~np.isfinite(rows)
            if missing.any():
                levels = np.where(missing, log_likelihood[worked, None], -np.inf)
                archive = archive._replace(gaps=np.maximum(self.gaps, levels.max(axis=0)))
                rows[missing] = 0
            archive = archive._spanning(rows)
            new = np.full((len(white), archive.coefficients.shape[1]), np.nan)
            new[worked] = archive._projected(rows)
        return archive._replace(
            white=np.vstack([self.white, white]),
            coefficients=np.vstack([archive.coefficients, new]),
            log_likelihood=np.concatenate([self.log_likelihood, np.where(worked, log_likelihood, -np.inf)]),
        )._truncated()

    def _spanning(self, rows: Float[np.ndarray, "M K"]) -> "Archive":
        """With the directions that these rows add to the basis (Brand, 2002)."""
        if self.basis is None:
            return self
        rest = rows / np.sqrt(squares(rows) + 1e-300)[:, None]
        # The second pass removes what rounding left of the first.
        for least in (_RESOLVED, 0.25):
            rest -= rest @ self.basis.T @ self.basis
            values, vectors = np.linalg.eigh(rest @ rest.T)
            kept = values > least * max(1, values.max(initial=0))
            rest = (vectors[:, kept] / np.sqrt(values[kept])).T @ rest
        padded = np.pad(self.coefficients, [(0, 0), (0, len(rest))])
        return self._replace(basis=np.vstack([self.basis, rest]), coefficients=padded)

    def _truncated(self) -> "Archive":
        """To the components that matter most to the runs which fit best."""
        most = _most_components(self.white.shape[1])
        if self.basis is None or len(self.basis) <= most:
            return self
        rows = self.coefficients[self.worked]
        best = rows[squares(rows).argmin()]
        distances = np.sqrt(squares(rows - best))
        weighted = (rows - best) / (distances + np.quantile(distances, 0.1) + 1e-300)[:, None]
        weighted = np.vstack([weighted, 1e3 * best / np.sqrt(squares(best) + 1e-300)])
        axes = np.linalg.eigh(weighted.T @ weighted)[1][:, -most:]
        return self._replace(basis=axes.T @ self.basis, coefficients=self.coefficients @ axes)


def _most_components(dimension: int) -> int:
    return max(_COMPONENTS, 2 * dimension)
