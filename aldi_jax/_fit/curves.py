"""A vector that is a sum of smooth curves, each in one coordinate of the position."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

NODES = 19


class Curves(NamedTuple):
    """Natural cubic splines, which go on in straight lines beyond their nodes, as log scales do in a neck."""

    coordinates: Int[np.ndarray, " K"]
    centres: Float[np.ndarray, "1 K"]
    units: Float[np.ndarray, "1 K"]
    nodes: Float[np.ndarray, "1 K J"]
    coefficients: Float[np.ndarray, "K*(J+2) W"]
    constant: Float[np.ndarray, "1 W"]

    @classmethod
    def through(
        cls, coordinate: int, nodes: Float[np.ndarray, " J"], values: Float[np.ndarray, "J W"]
    ) -> "Curves":
        """One curve. It leaves out the nodes whose values are not finite."""
        centre = nodes.mean()
        unit = np.ptp(nodes)
        nodes = (nodes - centre) / unit
        known = np.append(np.isfinite(values).all(axis=1), [True, True])
        features = _features(nodes[:, None], nodes[None, None])
        system = np.vstack([features, np.pad(features[:, -2:].T, ((0, 0), (0, 2)))])
        coefficients = np.zeros((len(known), values.shape[1]))
        wanted = np.pad(values, ((0, 2), (0, 0)))
        coefficients[known] = np.linalg.pinv(system[known][:, known]) @ wanted[known]
        return cls(
            np.array([coordinate]),
            np.array([[centre]]),
            np.array([[unit]]),
            nodes[None, None],
            coefficients,
            np.zeros_like(values[:1]),
        )

    @classmethod
    def sum(cls, curves: list["Curves"], constant: Float[np.ndarray, " W"]) -> "Curves":
        empty = (
            np.zeros(0, int),
            np.zeros((1, 0)),
            np.zeros((1, 0)),
            np.zeros((1, 0, NODES)),
            constant[None][:0],
        )
        fields = zip(empty, *(curve[:-1] for curve in curves), strict=True)
        joined = (np.concatenate(parts, axis) for parts, axis in zip(fields, (0, 1, 1, 1, 0), strict=True))
        return cls._make([*joined, constant[None]])

    def __call__(self, positions: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N W"]:
        return self.constant + _features(self._places(positions), self.nodes) @ self.coefficients

    def pull_back(
        self, positions: Float[np.ndarray, "N D"], by_values: Float[np.ndarray, "N W"]
    ) -> Float[np.ndarray, "N D"]:
        """The derivative by the positions, from that by the values."""
        offsets = self._places(positions)[..., None] - self.nodes
        by_features = (by_values @ self.coefficients.T).reshape(*offsets.shape[:2], NODES + 2)
        by_places = (
            np.sum(3 * offsets * np.abs(offsets) * by_features[..., :-2], axis=2) + by_features[..., -2]
        )
        pulled = np.zeros_like(positions)
        pulled[:, self.coordinates] = by_places / self.units
        return pulled

    def _places(self, positions: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N K"]:
        return (positions[:, self.coordinates] - self.centres) / self.units


def _features(
    places: Float[np.ndarray, "N K"], nodes: Float[np.ndarray, "1 K J"]
) -> Float[np.ndarray, "N K*(J+2)"]:
    places = places[..., None]
    features = np.concatenate([np.abs(places - nodes) ** 3, places, np.ones_like(places)], axis=2)
    return features.reshape(len(places), features.shape[1] * features.shape[2])
