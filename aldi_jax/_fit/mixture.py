"""The Gaussians, one for each mode, that shape the moves."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

# Degrees of freedom at which a Student t is as good as a Gaussian.
GAUSSIAN = 1e6


class Mixture(NamedTuple):
    """In component k, a position is `means[k] + z @ roots[k]` for white z."""

    means: Float[np.ndarray, "G D"]
    roots: Float[np.ndarray, "G D D"]
    inverse_roots: Float[np.ndarray, "G D D"]
    log_volumes: Float[np.ndarray, " G"]
    weights: Float[np.ndarray, " G"]

    @classmethod
    def of(cls, means: Any, roots: Any, weights: Any) -> "Mixture":
        roots = np.asarray(roots)
        # Equal column scales keep the inverse accurate, whatever the coordinates' units.
        scales = np.abs(roots).max(axis=1, keepdims=True)
        inverses = np.linalg.inv(roots / scales) / scales.swapaxes(1, 2)
        return cls(
            np.asarray(means), roots, inverses, log_volume(roots), np.asarray(weights) / np.sum(weights)
        )

    @property
    def size(self) -> int:
        return len(self.means)

    def take(self, components: Any) -> "Mixture":
        taken = Mixture(*(leaf[components] for leaf in self))
        return taken._replace(weights=taken.weights / taken.weights.sum())

    def whiten(
        self, positions: Float[np.ndarray, "N D"], labels: Int[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N D"]:
        return _times(positions - self._means(labels), self.inverse_roots, labels)

    def colour(
        self, white: Float[np.ndarray, "N D"], labels: Int[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N D"]:
        return self._means(labels) + _times(white, self.roots, labels)

    def log_stretch(
        self, white: Float[np.ndarray, "N D"], labels: Int[np.ndarray, " N"]
    ) -> Float[np.ndarray, " N"]:
        return self.log_volumes[labels]

    def white_gradient(
        self,
        gradient: Float[np.ndarray, "N D"],
        white: Float[np.ndarray, "N D"],
        labels: Int[np.ndarray, " N"],
    ) -> Float[np.ndarray, "N D"]:
        return _times(gradient, self.roots.swapaxes(1, 2), labels)

    def log_shares(self, positions: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N G"]:
        """How far each position belongs to each component.

        Any shares that sum to one keep the moves exact. Heavy tails stop a wide component from claiming
        the outskirts of a narrow one.
        """
        if self.size == 1:
            return np.zeros((len(positions), 1))
        white = (positions[None] - self.means[:, None]) @ self.inverse_roots
        log_density = log_student(squares(white).T, 10.0, positions.shape[1]) - self.log_volumes
        log_density += np.log(self.weights)
        return log_density - np.logaddexp.reduce(log_density, axis=1, keepdims=True)

    def log_share(self, positions: Float[np.ndarray, "N D"], labels: Int[np.ndarray, " N"]) -> Any:
        return 0.0 if self.size == 1 else self.log_shares(positions)[np.arange(len(labels)), labels]

    def draw_labels(
        self, rng: np.random.Generator, positions: Float[np.ndarray, "N D"]
    ) -> Int[np.ndarray, " N"]:
        if self.size == 1:
            return np.zeros(len(positions), int)
        return np.argmax(self.log_shares(positions) + rng.gumbel(size=(len(positions), self.size)), axis=1)

    def separation(self, first: int, second: int) -> float:
        """The Bhattacharyya distance between two components."""
        _, ratios, axes = np.linalg.svd(self.roots[second] @ self.inverse_roots[first])
        offset = axes @ ((self.means[second] - self.means[first]) @ self.inverse_roots[first])
        mean_variance = (1 + ratios**2) / 2
        return float(np.sum(offset**2 / mean_variance / 8 + np.log(mean_variance / ratios) / 2))

    def _means(self, labels: Int[np.ndarray, " N"]) -> Float[np.ndarray, "#N D"]:
        return self.means if self.size == 1 else self.means[labels]


def _times(rows: np.ndarray, matrices: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if len(matrices) == 1:
        return rows @ matrices[0]
    products = np.empty_like(rows)
    for label, matrix in enumerate(matrices):
        products[labels == label] = rows[labels == label] @ matrix
    return products


def squares(rows: Float[np.ndarray, "*batch D"]) -> Float[np.ndarray, " *batch"]:
    return np.einsum("...d,...d->...", rows, rows)


def log_volume(roots: Float[np.ndarray, "G D D"]) -> Float[np.ndarray, " G"]:
    scales = np.abs(roots).max(axis=1, keepdims=True)
    return np.linalg.slogdet(roots / scales)[1] + np.log(scales).sum(axis=(1, 2))


def log_student(square: Any, freedom: Any, dimension: int) -> Any:
    """The log density of a standard Student t at squared radius `square`, less the Gaussian's constant."""
    constant = scipy.special.gammaln((freedom + dimension) / 2) - scipy.special.gammaln(freedom / 2)
    return (
        constant
        - dimension / 2 * np.log(freedom / 2)
        - (freedom + dimension) / 2 * np.log1p(square / freedom)
    )
