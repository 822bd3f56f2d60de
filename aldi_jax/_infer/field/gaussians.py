"""Gauss-Newton Gaussians for the emulated posterior: one for each mode, or for each stretch of a funnel.

A Gaussian suits a particle if it predicts the particle's gradient. What it misses is the force that a
trajectory would have to follow in short steps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.points import Points
from ..._fit.mixture import Mixture, squares
from .emulator import Emulator

_MOST = 8
# A squared force below this slows no trajectory much.
_MILD = 12.0
# A further Gaussian must divide its particles' squared force by this, and must keep half of that gain.
_GAIN = 4.0
_FEWEST = 4


class Fitter(NamedTuple):
    emulator: Emulator
    power: float
    places: int  # over which the curvature is averaged

    def fit(self, rng: np.random.Generator, points: Points, labels: Int[np.ndarray, " N"]) -> Mixture:
        """A component for each label that occurs."""
        return _joined([self._one(rng, points.take(labels == label)) for label in np.unique(labels)])

    def labels(self, rng: np.random.Generator, points: Points, last: Mixture) -> Int[np.ndarray, " N"]:
        """By the components of `last` that are still of use, and new ones where none suits."""
        forces = _needed(_forces(last, points))
        while len(forces) < _MOST:
            least = forces.min(axis=0)
            seed = np.argsort(least)[-_FEWEST]
            if least[seed] < _MILD:
                break
            own = _forces(self._one(rng, points.take([seed])), points)[0]
            if (own < least).sum() >= _FEWEST:
                own = _forces(self._one(rng, points.take(own < least)), points)[0]
            # Copies of the seed would vouch for it.
            gained = points.take(_GAIN * own < least)
            if len(gained.distinct_rows()) < _FEWEST:
                break
            forces = np.vstack([forces, own])
        return np.unique(forces.argmin(axis=0), return_inverse=True)[1]

    def _one(self, rng: np.random.Generator, points: Points) -> Mixture:
        """Its root is symmetric, so that a white position means much the same in every component."""
        information = self.emulator.information(rng.permutation(points.positions)[: self.places])
        curvatures, axes = np.linalg.eigh(information)
        scales = (1 + self.power * np.maximum(curvatures, 0)) ** -0.5
        root = axes * scales @ axes.T
        mean = points.positions.mean(axis=0) - points.slopes.mean(axis=0) @ root @ root
        inverse = axes / scales @ axes.T
        return Mixture(
            mean[None], root[None], inverse[None], np.log(scales).sum()[None], np.ones(1) * points.size
        )


def _forces(gaussians: Mixture, points: Points) -> Float[np.ndarray, "G N"]:
    white = (points.positions - gaussians.means[:, None]) @ gaussians.inverse_roots
    return np.nan_to_num(squares(white - points.slopes @ gaussians.roots), nan=np.inf)


def _needed(forces: Float[np.ndarray, "G N"]) -> Float[np.ndarray, "H N"]:
    for component in reversed(range(len(forces))):
        others = np.delete(forces, component, axis=0)
        if len(others) and np.sum(others.min(axis=0) > _GAIN / 2 * forces[component] + _MILD / 2) < 2:
            forces = others
    return forces


def _joined(parts: list[Mixture]) -> Mixture:
    joined = Mixture(*map(np.concatenate, zip(*parts, strict=True)))
    return joined._replace(weights=joined.weights / joined.weights.sum())
