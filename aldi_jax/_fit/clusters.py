"""A Gaussian mixture for weighted points, with as many components as they can support."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from .mixture import Mixture, squares
from .weights import effective_size

_MOST_COMPONENTS = 512
# Twice Akaike's penalty on a parameter. With less, components chase single heavy points and starve the tails.
_PENALTY = 2.0
# A component that holds less of the weight than this is dropped.
_NEGLIGIBLE = 1e-6
# The share of its points that a component gives up to one that it might merge with, or that it touches.
_OVERLAP = 0.05
_TOUCHING = 0.003


class Cloud(NamedTuple):
    positions: Float[np.ndarray, "M D"]
    weights: Float[np.ndarray, " M"]

    def part(self, shares: Float[np.ndarray, " M"]) -> "Cloud":
        """These shares of the points, without those that then hardly count."""
        weights = shares * self.weights + 1e-100
        rows = weights > 0.01 * squares(weights) / weights.sum()
        return Cloud(self.positions[rows], weights[rows] / weights[rows].sum())


def refit(rng: np.random.Generator, last: Mixture, cloud: Cloud, splits: int = 2) -> Mixture:
    """Starts from `last`, so that a light mode is not lost, and merges and splits where that pays."""
    mixture = _merge(_improve(last, cloud, 3), cloud)
    for _ in range(splits):
        finer = _split(rng, mixture, cloud)
        if finer.size == mixture.size:
            break
        mixture = _improve(finer, cloud, 2)
    return mixture


def islands(mixture: Mixture, cloud: Cloud) -> Int[np.ndarray, " G"]:
    """Each component's group, of those that touch no other: about its mode."""
    touching = _overlaps(_expect(mixture, cloud)[1], cloud) > _TOUCHING
    return connected_components(touching, directed=False)[1]


def count_islands(mixture: Mixture, cloud: Cloud) -> int:
    return int(islands(mixture, cloud).max()) + 1


def spread_out(mixture: Mixture, count: int) -> Mixture:
    """At most `count` components, each the farthest from those before, so that every mode keeps one."""
    heavy = mixture.take(mixture.weights > 1e-3 * mixture.weights.max())
    chosen = [int(heavy.weights.argmax())]
    gaps = np.full(heavy.size, np.inf)
    while len(chosen) < min(count, heavy.size):
        gaps = np.minimum(gaps, [heavy.separation(chosen[-1], other) for other in range(heavy.size)])
        gaps[chosen] = -1
        chosen.append(int(gaps.argmax()))
    return heavy.take(chosen)


def mean_log_density(mixture: Mixture, cloud: Cloud) -> float:
    """Up to a constant."""
    return float(np.average(_expect(mixture, cloud)[2], weights=cloud.weights))


def join(parts: list[Mixture], weights: list[float]) -> Mixture:
    scaled = [
        part._replace(weights=weight * part.weights) for part, weight in zip(parts, weights, strict=True)
    ]
    return Mixture(*map(np.concatenate, zip(*scaled, strict=True))).take(slice(None))


def _expect(
    mixture: Mixture, cloud: Cloud
) -> tuple[Float[np.ndarray, "G M D"], Float[np.ndarray, "G M"], Float[np.ndarray, " M"]]:
    """The white positions, each component's share of them, and their log density up to a constant."""
    white = (cloud.positions[None] - mixture.means[:, None]) @ mixture.inverse_roots
    terms = (np.log(mixture.weights) - mixture.log_volumes)[:, None] - squares(white) / 2
    largest = terms.max(axis=0)
    # The floor spares the slow arithmetic of subnormal numbers.
    shares = np.exp(np.maximum(terms - largest, -100))
    totals = shares.sum(axis=0)
    return white, shares / totals, largest + np.log(totals)


def _improve(mixture: Mixture, cloud: Cloud, iterations: int) -> Mixture:
    """Expectation-maximisation. A few points' worth of its first covariance keeps each from collapsing."""
    anchors = mixture.roots
    pull = 1 + cloud.positions.shape[1] / 2
    for _ in range(iterations):
        white, shares, _ = _expect(mixture, cloud)
        shares *= cloud.weights
        totals = shares.sum(axis=1)
        kept = totals > _NEGLIGIBLE * totals.sum()
        if not kept.all():
            mixture = mixture.take(kept)
            anchors = anchors[kept]
            white = white[kept]
            shares = shares[kept]
            totals = totals[kept]
        shares /= totals[:, None]
        counts = effective_size(shares)[:, None, None]
        offsets = shares[:, None] @ white
        white -= offsets
        anchor = anchors @ mixture.inverse_roots
        scatter = counts * (shares[:, :, None] * white).mT @ white + pull * anchor.mT @ anchor
        scatter = scatter / (counts - 1 + pull) * (1 + 1e-10 * np.eye(white.shape[2]))
        roots = np.linalg.cholesky(scatter).mT @ mixture.roots
        mixture = Mixture.of(mixture.means + (offsets @ mixture.roots)[:, 0], roots, totals)
    return mixture


def _gain(pair: Mixture, whole: Mixture, cloud: Cloud) -> float:
    """What two components can be expected to gain over one, in the log density of an unseen point."""
    dimension = cloud.positions.shape[1]
    _, shares, log_density = _expect(pair, cloud)
    counts = effective_size(shares * cloud.weights)
    count = effective_size(cloud.weights)
    gain = cloud.weights @ (log_density - _expect(whole, cloud)[2])
    if pair.size < 2 or counts.min() < dimension + 2:
        return -np.inf
    # Each parameter that is fitted to n points raises their mean log density by 1/n.
    optimism = max(pair.weights @ (1 / counts) - 1 / count, 1 / count) * (dimension + 1) * (dimension + 2) / 2
    return float(gain - _PENALTY * optimism)


def _overlaps(shares: Float[np.ndarray, "G M"], cloud: Cloud) -> Float[np.ndarray, "G G"]:
    """The share of the row's points that the column's component claims."""
    overlaps = (shares * cloud.weights) @ shares.T
    return overlaps / overlaps.sum(axis=1, keepdims=True) * (1 - np.eye(len(shares)))


def _merge(mixture: Mixture, cloud: Cloud) -> Mixture:
    """Joins each pair that overlaps, unless it is worth its parameters."""
    shares = _expect(mixture, cloud)[1]
    overlaps = _overlaps(shares, cloud)
    free = np.ones(mixture.size, bool)
    parts = []
    weights = []
    for first in np.argsort(-overlaps.max(axis=1)):
        second = np.argmax(overlaps[first] * free)
        if free[first] and free[second] and overlaps[first, second] >= _OVERLAP:
            rows = np.array([first, second])
            own = cloud.part(shares[rows].sum(axis=0))
            whole = _improve(mixture.take(rows[[mixture.weights[rows].argmax()]]), own, 1)
            if _gain(mixture.take(rows), whole, own) < 0:
                parts.append(whole)
                weights.append(mixture.weights[rows].sum())
                free[rows] = False
    return join([mixture.take(free), *parts], [mixture.weights[free].sum(), *weights])


def _split(rng: np.random.Generator, mixture: Mixture, cloud: Cloud) -> Mixture:
    parts = []
    room = _MOST_COMPONENTS - mixture.size
    for label, shares in enumerate(_expect(mixture, cloud)[1]):
        part = mixture.take([label])
        own = cloud.part(shares)
        if room > 0 and effective_size(own.weights) > 4 * (own.positions.shape[1] + 2):
            whole = _improve(part, own, 1)
            pairs = [_improve(pair, own, 2) for pair in _halves(rng, whole, own)]
            pair = _improve(pairs[int(np.argmax([_gain(pair, whole, own) for pair in pairs]))], own, 4)
            if _gain(pair, whole, own) > 0:
                part = pair
                room = room - 1
        parts.append(part)
    return join(parts, list(mixture.weights))


def _halves(rng: np.random.Generator, whole: Mixture, cloud: Cloud) -> list[Mixture]:
    """Ways to cut a component in two: where it is flattest, where it bends most, and core from tails."""
    (mean,) = whole.means
    (root,) = whole.roots
    weights = cloud.weights
    white = (cloud.positions - mean) @ whole.inverse_roots[0]
    dimension = len(mean)
    excess = weights * (squares(white) - dimension)
    axes = np.linalg.eigh((excess[:, None] * white).T @ white)[1].T
    directions = np.vstack([axes, root.T, excess @ white + 1e-9, rng.standard_normal(root.shape)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    square = (along := directions @ white.T) ** 2
    # Kurtosis less squared skewness is least for two clusters, whatever their weights.
    flatness = square**2 @ weights - ((square * along) @ weights) ** 2
    bend = squares((square * weights) @ white) + squares((along * weights) @ white**2)
    pairs = [Mixture.of([mean, mean], [0.7 * root, 1.4 * root], [2, 1])]
    for direction in directions[np.unique([flatness.argmin(), bend.argmax()])]:
        # Either half of a standard normal has mean 0.8 and standard deviation 0.6.
        step = direction @ root
        half = root - 0.4 * np.outer(direction, step)
        pairs.append(Mixture.of([mean - 0.8 * step, mean + 0.8 * step], [half, half], [1, 1]))
    return pairs
