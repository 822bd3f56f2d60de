"""How `EnsembleHMC` learns its Gaussian: dense where the particles span every direction, else of low rank."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._algebra.arrays import dot
from .._algebra.ensemble import centre
from .._algebra.symmetric import one_at_a_time
from .._evaluation.points import Points
from .._fit import gaussian, low_rank
from .._fit.gaussian import Scatter
from .._fit.low_rank import LowRank
from .._fit.mixture import Mixture
from .._targets.priors import Normal
from .moves import Site

# A low-rank fit pools this many rows, and finds up to half as many directions.
_POOLED_ROWS = 128
_MOST_POOLED_VALUES = 2**23


class Dense(NamedTuple):
    """All of its work is in white coordinates, which no affine change of the problem alters."""

    fit: Mixture
    scatter: Scatter

    @classmethod
    def start(cls, mixing: Float[Array, "N D"], points: Points) -> "Dense":
        positions, dimension = points.positions, points.positions.shape[1]
        root, inverse = one_at_a_time(_invariant_root, (centre(positions), mixing))
        one = jnp.ones(1, positions.dtype)
        # A single component's volume cancels in every test.
        fit = Mixture(positions.mean(axis=0)[None], root[None], inverse[None], 0 * one, one)
        shapes = (), (2, dimension), (3, dimension, dimension)
        return cls(fit, Scatter(*(jnp.zeros(shape, positions.dtype) for shape in shapes)))

    def see(self, site: Site) -> "Dense":
        added = Scatter.of(site.white, site.white - site.force)
        return self._replace(scatter=jax.tree.map(jnp.add, self.scatter, added))

    def refit(self, prior: Normal | None) -> "Dense":
        mean, root, inverse = gaussian.from_scatter(self.scatter, gaussian.LEANING)
        fit = self.fit._replace(
            means=self.fit.means + dot(mean[None], self.fit.roots[0]),
            roots=dot(root, self.fit.roots[0])[None],
            inverse_roots=dot(self.fit.inverse_roots[0], inverse)[None],
        )
        return Dense(_if_finite(fit, self.fit), jax.tree.map(jnp.zeros_like, self.scatter))


def _invariant_root(
    arrays: tuple[Float[Array, "N D"], Float[Array, "N D"]],
) -> tuple[Float[Array, "D D"], Float[Array, "D D"]]:
    """A root of the covariance, and its inverse. The white axes are `mixing`, projected on the deviations."""
    deviations, mixing = arrays
    size, dimension = deviations.shape
    scales, identity = jnp.abs(deviations).max(axis=0), jnp.eye(dimension, dtype=deviations.dtype)
    # Copies, in place of particles that failed at the start, may leave a direction unspanned.
    trace = jnp.finfo(deviations.dtype).eps ** 0.75 * identity
    basis, triangle = jnp.linalg.qr(jnp.concatenate([deviations / scales[None], trace]))
    turn, signs = jnp.linalg.qr(dot(basis[:size].T, mixing))
    turn = turn * jnp.sign(jnp.diagonal(signs))[None]
    inverse = jax.scipy.linalg.solve_triangular(triangle, turn)
    return dot(turn.T, triangle) * scales[None] / size**0.5, inverse / scales[:, None] * size**0.5


class Thin(NamedTuple):
    """The prior, or a diagonal, and a few directions. It forms no D x D matrix."""

    fit: LowRank
    means: Float[Array, "2 D"]  # of the latest positions and gradients
    deviations: Float[Array, "2 M D"]  # of the latest few ensembles

    @classmethod
    def start(cls, points: Points, prior: Normal | None) -> "Thin":
        (size, dimension), dtype = points.positions.shape, points.positions.dtype
        rows = size * max(1, min(-(-_POOLED_ROWS // size), _MOST_POOLED_VALUES // (size * dimension)))
        covariance = None if prior is None else prior.covariance
        fit = LowRank.base(points.positions.mean(axis=0), covariance, min(rows // 2, dimension))
        if prior is None:
            fit = low_rank.diagonal(centre(points.positions), centre(points.slopes), fit)
        return cls(fit, jnp.zeros((2, dimension), dtype), jnp.zeros((2, rows, dimension), dtype))

    def see(self, site: Site) -> "Thin":
        kept = (gaussian.ordinary(site.white) & gaussian.ordinary(site.white - site.force))[None, :, None]
        rows = jnp.stack([site.points.positions, site.points.slopes])
        means = jnp.where(kept, rows, 0).sum(axis=1) / jnp.maximum(kept.sum(dtype=rows.dtype), 1)
        latest = jnp.where(kept, rows - means[:, None], 0)
        return Thin(self.fit, means, jnp.concatenate([self.deviations[:, rows.shape[1] :], latest], axis=1))

    def refit(self, prior: Normal | None) -> "Thin":
        def solve(thin: Thin) -> LowRank:
            start = thin.fit if prior is None else thin.fit._replace(widths=jnp.ones_like(thin.fit.widths))
            fit, _ = low_rank.from_differences(thin.deviations[0], thin.deviations[1], start)
            fit = fit._replace(log_volumes=jnp.zeros_like(fit.log_volumes))
            return low_rank.centred(fit, thin.means[:1], thin.means[1:])

        return self._replace(fit=_if_finite(one_at_a_time(solve, self), self.fit))


def _if_finite(new: Any, old: Any) -> Any:
    finite: Bool[Array, ""] = jnp.stack([jnp.isfinite(leaf).all() for leaf in new]).all()
    return jax.tree.map(lambda new, old: jnp.where(finite, new, old), new, old)


def start(mixing: Float[Array, "N D"], points: Points, prior: Normal | None) -> Dense | Thin:
    size, dimension = points.positions.shape
    return Dense.start(mixing, points) if size > dimension + 1 else Thin.start(points, prior)
