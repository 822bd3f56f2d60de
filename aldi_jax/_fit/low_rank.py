"""Gaussians for many unknowns: a base, rescaled coordinate by coordinate and along a few directions.

The base is the prior where there is one. Everything here runs in NumPy and under `jit`, and costs O(D R)
for each position. Only a dense prior brings a D x D matrix, its own. The data inform few directions
(Cui and others, arXiv:1403.4680), which are fitted as by Seyboldt, Carlson and Carpenter's nutpie.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._algebra.arrays import dot, namespace
from .._targets.covariance import Covariance
from .mixture import Mixture

# A direction whose white gradients miss a standard normal's by less than this variance slows no move.
_NEGLIGIBLE = 0.01
# Sampling noise alone reaches the edge of the Marchenko-Pastur law. A direction must clear it by this factor.
_CLEARANCE = 1.5
# The least curvature believed in one fit, so that a flat direction becomes ten times wider than its rows.
_LEAST_CURVATURE = 1e-2
# Widths and directions are found in turn. Each pass takes more of the directions out of the widths.
_PASSES = 2
# Enough rows for 48 directions.
FEWEST_ROWS = 96
# A variance of the white gradient that is left to short steps, since more directions would cost more.
TOLERATED = 1.0


class LowRank(NamedTuple):
    """In component k, a position is `means[k] + (widths[k] * stretched) @ root` for white z.

    `stretched` is z, multiplied by `scales[k]` along the orthonormal rows of `directions[k]`. A spare row is
    zero, with scale one. `root` is the base's: a scalar, a diagonal or a matrix.
    """

    means: Float[Any, "G D"]
    widths: Float[Any, "G D"]
    directions: Float[Any, "G R D"]
    scales: Float[Any, "G R"]
    log_volumes: Float[Any, " G"]
    weights: Float[Any, " G"]
    root: Float[Any, "..."]
    inverse_root: Float[Any, "..."]

    @classmethod
    def base(cls, mean: Float[Any, " D"], covariance: Covariance | None = None, rank: int = 0) -> "LowRank":
        """The Gaussian with this covariance, or the identity, and room for `rank` directions."""
        xp = namespace(mean, covariance)
        dimension = len(mean)

        def filled(value: float, *shape: int) -> Any:
            return xp.full(shape, value, mean.dtype)

        root = filled(1)
        inverse = filled(1)
        if covariance is not None:
            root, inverse = (
                xp.asarray(leaf, mean.dtype) for leaf in (covariance.root, covariance.inverse_root)
            )
        # The roots of a `Covariance` are triangular.
        diagonal = xp.diagonal(root) if root.ndim == 2 else xp.broadcast_to(root, (dimension,))
        spare = filled(0, 1, rank, dimension), filled(1, 1, rank)
        log_volumes = xp.log(diagonal).sum()[None]
        return cls(mean[None], filled(1, 1, dimension), *spare, log_volumes, filled(1, 1), root, inverse)

    @property
    def size(self) -> int:
        return len(self.means)

    @property
    def rank(self) -> int:
        return self.scales.shape[1]

    def take(self, component: int) -> "LowRank":
        own = [leaf[component : component + 1] for leaf in self[:5]]
        return LowRank._make([*own, np.ones(1), self.root, self.inverse_root]).trimmed()

    def trimmed(self) -> "LowRank":
        """Without the spare rows. In NumPy only."""
        used = (np.abs(self.scales - 1) > 1e-9).any(axis=0)
        return self._replace(directions=self.directions[:, used], scales=self.scales[:, used])

    def reshaped(
        self, widths: Float[Any, "G D"], directions: Float[Any, "G S D"], scales: Float[Any, "G S"]
    ) -> "LowRank":
        log = namespace(self, widths, scales).log
        growth = (
            log(widths / self.widths).sum(axis=1) + log(scales).sum(axis=1) - log(self.scales).sum(axis=1)
        )
        return LowRank(self.means, widths, directions, scales, self.log_volumes + growth, *self[5:])

    def plain(self, widths: Float[np.ndarray, "1 D"], rank: int) -> "LowRank":
        """One component with these widths, and `rank` spare rows in place of its directions."""
        return self.reshaped(widths, np.zeros((1, rank, widths.shape[1])), np.ones((1, rank)))

    def emptied(self, rows: int, has_prior: bool) -> "LowRank":
        """The start of a refit to so many rows. Under a prior, the uninformed widths are known exactly."""
        return self.plain(np.ones_like(self.widths) if has_prior else self.widths, rows // 2)

    def whiten(self, positions: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, "N D"]:
        steps = self.base_steps(positions - self._own(self.means, labels))
        return self._stretch(steps / self._own(self.widths, labels), 1 / self.scales, labels)

    def colour(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, "N D"]:
        steps = self._stretch(white, self.scales, labels) * self._own(self.widths, labels)
        return self._own(self.means, labels) + Covariance(self.root, self.inverse_root).colour(steps)

    def log_stretch(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, " N"]:
        return namespace(self, labels).asarray(self.log_volumes)[labels]

    def white_gradient(
        self, gradient: Float[Any, "N D"], white: Float[Any, "N D"], labels: Int[Any, " N"]
    ) -> Float[Any, "N D"]:
        scaled = self.base_gradients(gradient) * self._own(self.widths, labels)
        return self._stretch(scaled, self.scales, labels)

    def log_shares(self, positions: Float[Any, "N D"]) -> Float[Any, "N G"]:
        xp = namespace(self, positions)
        log_density = -self.squared_radii(positions).T / 2
        log_density += (xp.log(self.weights) - self.log_volumes)[None]
        log_density -= log_density.max(axis=1, keepdims=True)
        return log_density - xp.log(xp.exp(log_density).sum(axis=1, keepdims=True))

    def log_share(self, positions: Float[Any, "N D"], labels: Int[Any, " N"]) -> Any:
        if self.size == 1:
            return 0.0
        xp = namespace(self, positions, labels)
        return xp.take_along_axis(self.log_shares(positions), labels[:, None], axis=1)[:, 0]

    def squared_radii(self, positions: Float[Any, "N D"]) -> Float[Any, "G N"]:
        whites = (self.whiten(positions, np.full(len(positions), k, np.int32)) for k in range(self.size))
        return namespace(self, positions).stack([(white**2).sum(axis=1) for white in whites])

    def widened(self, component: int, factor: float, share: float) -> "LowRank":
        """With a copy of one component, `factor` times as wide, that has this `share` of the weight."""
        fits = [self.take(k) for k in range(self.size)]
        own = fits[component]
        wide = own.reshaped(factor * own.widths, own.directions, own.scales)
        return joined([*fits, wide], np.append((1 - share) * self.weights, share))

    def dense(self) -> Mixture:
        identity = np.eye(self.means.shape[1])
        ends = [self.colour(identity, np.full(len(identity), k)) for k in range(self.size)]
        return Mixture.of(self.means, np.array(ends) - self.means[:, None], self.weights)

    def base_steps(self, steps: Float[Any, "N D"]) -> Float[Any, "N D"]:
        """Differences of positions, in the white coordinates of the base."""
        return Covariance(self.root, self.inverse_root).whiten(steps)

    def base_gradients(self, gradients: Float[Any, "N D"]) -> Float[Any, "N D"]:
        return Covariance(self.root.T, self.inverse_root.T).colour(gradients)

    def _own(self, rows: Float[Any, "G D"], labels: Int[Any, " N"]) -> Float[Any, "#N D"]:
        return rows if self.size == 1 else namespace(rows, labels).asarray(rows)[labels]

    def _stretch(
        self, rows: Float[Any, "N D"], scales: Float[Any, "G R"], labels: Int[Any, " N"]
    ) -> Float[Any, "N D"]:
        xp = namespace(self, rows, labels)
        stretched = rows
        for k in range(self.size):
            change = dot(rows, self.directions[k].T) * (scales[k] - 1)[None]
            if self.size > 1:
                change = xp.where((labels == k)[:, None], change, 0)
            stretched = stretched + dot(change, self.directions[k])
        return stretched


def most_rows(dimension: int) -> int:
    """Of one fit. It holds about six arrays of them, and this keeps each to 200 MB."""
    return max(FEWEST_ROWS, min(2048, 2 * dimension, 25_000_000 // dimension))


def joined(fits: list[LowRank], weights: Float[np.ndarray, " G"]) -> LowRank:
    """Single components on one base, as a mixture."""
    rank = max(fit.rank for fit in fits)
    parts = (_padded(fit, rank)[:5] for fit in fits)
    joined = map(np.concatenate, zip(*parts, strict=True))
    return LowRank._make([*joined, weights / weights.sum(), *fits[0][6:]])


def _padded(fit: LowRank, rank: int) -> LowRank:
    xp = namespace(fit)
    spare = ((0, 0), (0, rank - fit.rank))
    return fit._replace(
        directions=xp.pad(fit.directions, (*spare, (0, 0))),
        scales=xp.pad(fit.scales, spare, constant_values=1),
    )


def from_gradients(
    positions: Float[Any, "M D"], gradients: Float[Any, "M D"], start: LowRank, widest: Any = np.inf
) -> LowRank:
    """The fit of least Fisher divergence to the particles and their ∇Φ, with the base and shapes of `start`.

    It finds at most M / 2 directions, and is exact for a Gaussian that needs no more. `from_differences`
    explains `start` and `widest`.
    """
    centre = positions.mean(axis=0, keepdims=True)
    slope = gradients.mean(axis=0, keepdims=True)
    fit, _ = from_differences(positions - centre, gradients - slope, start, widest)
    return centred(fit, centre, slope)


def centred(fit: LowRank, position: Float[Any, "1 D"], gradient: Float[Any, "1 D"]) -> LowRank:
    """One component, moved to the end of a Newton step from `position`."""
    labels = np.zeros(1, np.int32)
    fit = fit._replace(means=position)
    return fit._replace(means=fit.colour(-fit.white_gradient(gradient, position, labels), labels))


def from_differences(
    steps: Float[Any, "M D"],
    changes: Float[Any, "M D"],
    start: LowRank,
    widest: Any = np.inf,
    passes: int = _PASSES,
    negligible: float = _NEGLIGIBLE,
) -> tuple[LowRank, Float[Any, ""]]:
    """`start` with the covariance C that solves C Cov(changes) C = Cov(steps), and what C leaves unexplained.

    A row of `changes` is the change of ∇Φ over a row of `steps`, about as long as a deviation of the
    posterior. The widths are refined from those of `start`: begin at the base if it is a prior, and otherwise
    at the last fit, or at `diagonal`. None exceeds `widest`, and with no `passes` they stay. The second value
    is the mean square of the white gradient outside the directions that the widths do not predict.
    """
    widths = start.widths
    steps = start.base_steps(steps)
    changes = start.base_gradients(changes)
    count = len(steps)
    room = start.rank
    for _ in range(passes):
        scores, _ = _leading(changes * widths - steps / widths, room, negligible)
        left = (_norms(rows - dot(scores.T, dot(scores, rows))) for rows in (steps, changes))
        widths = _widths(*left, widths, widest)

    steps = steps / widths
    changes = changes * widths
    errors = changes - steps
    scores, found = _leading(errors, room, negligible)
    directions = _orthonormal(dot(scores, errors), found)
    scales, axes = _balance(dot(steps, directions.T), dot(changes, directions.T), found)
    # The directions were chosen to suit these rows, so new rows would leave more.
    optimism = (1 - found.astype(steps.dtype).sum() / count) ** 2
    unexplained = ((errors - dot(scores.T, dot(scores, errors))) ** 2).sum() / count / optimism

    return _padded(start.reshaped(widths, dot(axes, directions)[None], scales[None]), room), unexplained


def no_wider(fit: LowRank, positions: Float[np.ndarray, "M D"], factor: float) -> LowRank:
    """One component, held along its directions to `factor` times the standard deviation of `positions`.

    Gradients do not see a wall, and between two walls they call for a fit without end.
    """
    steps = fit.base_steps(positions - positions.mean(axis=0)) / fit.widths
    seen = (steps @ fit.directions[0].T).std(axis=0)
    return fit.reshaped(fit.widths, fit.directions, np.minimum(fit.scales, np.maximum(factor * seen, 1)))


def diagonal(steps: Float[Any, "M D"], changes: Float[Any, "M D"], start: LowRank) -> LowRank:
    """`start` with the widths that suit these rows if there are no directions."""
    norms = _norms(start.base_steps(steps)), _norms(start.base_gradients(changes))
    return start.reshaped(_widths(*norms, start.widths, np.inf), start.directions, start.scales)


def _norms(rows: Float[Any, "M D"]) -> Float[Any, "1 D"]:
    return (rows**2).sum(axis=0, keepdims=True) ** 0.5


def _widths(
    steps: Float[Any, "1 D"], changes: Float[Any, "1 D"], old: Float[Any, "1 D"], widest: Any
) -> Float[Any, "1 D"]:
    """From the norms of each coordinate's steps and changes."""
    xp = namespace(steps, changes, old)
    changes = xp.maximum(changes, _LEAST_CURVATURE * steps / old**2)
    known = (steps > 0) & (changes > 0) & xp.isfinite(changes)
    return xp.minimum(xp.where(known, (steps / xp.where(known, changes, 1)) ** 0.5, old), widest)


def _leading(errors: Float[Any, "M D"], room: int, negligible: float) -> tuple[Float[Any, "R M"], Any]:
    """The leading left singular vectors, and which of them stand out. The others are zero."""
    xp = namespace(errors)
    count, dimension = errors.shape
    # The smaller of the two Gram matrices has the same eigenvalues.
    tall = xp is np and count > dimension
    values, vectors = xp.linalg.eigh((errors.T @ errors if tall else dot(errors, errors.T)) / count)
    values = values[::-1]
    vectors = vectors.T[::-1]
    rank = min(room, count // 2, dimension)
    least = xp.maximum(negligible, count * xp.finfo(errors.dtype).eps * values[0])
    # With rows to spare for every coordinate, none of the directions is noise.
    if count < 2 * dimension:
        shorter, longer = sorted((count, dimension))
        edge = (1 + (shorter / longer) ** 0.5) ** 2
        least = xp.maximum(least, _CLEARANCE * edge * values[shorter // 2])
    found = values[:rank] > least
    if tall:
        return vectors[:rank][found] @ errors.T / np.sqrt(count * values[:rank][found])[:, None], found[found]
    if xp is np:
        return vectors[:rank][found], found[found]
    return xp.where(found[:, None], vectors[:rank], 0), found


def _orthonormal(rows: Float[Any, "R D"], found: Any) -> Float[Any, "R D"]:
    """For rows that are orthogonal but for rounding, which would make `whiten` no inverse of `colour`."""
    xp = namespace(rows)
    rows = rows / xp.where(found, _norms(rows.T)[0], 1)[:, None]
    overlaps = dot(rows, rows.T) + xp.diag((~found).astype(rows.dtype))
    return dot(xp.linalg.inv(xp.linalg.cholesky(overlaps)), rows)


def _balance(
    steps: Float[Any, "M R"], changes: Float[Any, "M R"], found: Any
) -> tuple[Float[Any, " R"], Float[Any, "R R"]]:
    """The scales and axes of C. Working with roots keeps them accurate over many orders of magnitude."""
    xp = namespace(steps, changes)
    spare = namespace(found).diag((~found).astype(steps.dtype))
    # So few rows may miss a direction altogether. A trace of the base then keeps its scale finite.
    trace = xp.finfo(steps.dtype).eps * xp.eye(len(found), dtype=steps.dtype)
    spread, slopes = (
        xp.linalg.qr(xp.concatenate([rows / len(rows) ** 0.5, spare + trace]), mode="r")
        for rows in (steps, changes)
    )
    axes, curvatures, _ = xp.linalg.svd(dot(spread, slopes.T))
    root = xp.maximum(curvatures, _LEAST_CURVATURE)[:, None] ** -0.5 * dot(axes.T, spread)
    _, scales, axes = xp.linalg.svd(root)
    return scales, axes
