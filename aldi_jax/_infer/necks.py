"""A look past the farthest particles along each hub, for mass that the map would keep the chains from.

A map that misplaces a neck has its trajectories rejected there, with no divergence and no stuck particle.
Laplace's approximation, with the hubs held, finds the neck's mass wherever it lies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Oracle, Points
from .._fit.learned import Learned
from .._fit.mixture import squares
from .._fit.training import misfit

# Past the farthest particle, in sds of the hub.
_DEPTHS = (0.25, 0.75, 1.5, 2.5)
# Where a hub's density is below this share of that at its centre, a few thousandths of the mass remain.
_NEGLIGIBLE = 0.01
# The map is lost where it misses the centre by so many widths more than usual, or the width by this factor.
_FAR_OFF, _TOO_NARROW = 3.0, 4.0
# In white coordinates. A lower curvature would send Newton's step anywhere.
_LEAST_CURVATURE = 0.5
# The shares of Newton's step that are tried.
_LENGTHS = np.array([[0.0], [0.5], [1.0]])


class _Slice(NamedTuple):
    """The other coordinates, in white units, with the hubs held."""

    log_mass: float
    offset: Float[np.ndarray, " L"]  # of their centre, in its own widths
    stiffness: float  # the greatest curvature


def is_out_of_reach(oracle: Oracle, fit: Learned, pool: Points) -> bool:
    """`fit` has one component, and `pool` holds that mode's particles."""
    count, mapped = int(fit.is_hub.sum()), fit.flatten(pool.positions, pool.response)[0]
    centre, root = np.median(mapped, axis=0), fit.linear.roots[0]
    # The last rows of a triangular root leave the first coordinates alone.
    axes = np.asarray(np.linalg.qr(root, mode="r"))[count:]
    if not count or (middle := _slice(oracle, fit, centre, axes)) is None:
        return False
    usual = misfit(fit, pool) * len(centre) ** 0.5
    for hub in range(count):
        one_sd = root[:, hub] @ root / np.linalg.norm(root[:, hub])
        seen = (mapped[:, hub] - centre[hub]) / one_sd[hub]
        for side in (-1, 1):
            for depth in np.max(side * seen) + np.array(_DEPTHS):
                found = _slice(oracle, fit, centre + side * depth * one_sd, axes)
                if found is None or found.log_mass < middle.log_mass + np.log(_NEGLIGIBLE):
                    break
                far_off = squares(found.offset - middle.offset) > (usual + _FAR_OFF) ** 2
                if far_off or found.stiffness > _TOO_NARROW**2 * max(middle.stiffness, 1):
                    return True
    return False


def _slice(
    oracle: Oracle, fit: Learned, at: Float[np.ndarray, " D"], axes: Float[np.ndarray, "L D"]
) -> _Slice | None:
    """By differences over a whole width, which see past a kink. None if the model fails there."""

    def evaluate(offsets: Float[np.ndarray, "M L"]) -> tuple[np.ndarray, np.ndarray]:
        labels = np.zeros(len(offsets), int)
        white = fit.linear.whiten(at + offsets @ axes, labels)
        points = oracle(fit.colour(white, labels))
        gradients = fit.white_gradient(points.response, white, labels)
        return points.potential - fit.log_stretch(white, labels), gradients @ turn.T

    turn, units = axes @ fit.linear.inverse_roots[0], np.eye(len(axes))
    potential, gradients = evaluate(np.concatenate([units, -units]))
    if not np.isfinite(potential.sum() + gradients.sum()):
        return None
    ahead, behind = np.split(gradients, 2)
    values, vectors = np.linalg.eigh((ahead - behind + (ahead - behind).T) / 4)
    values = np.maximum(values, _LEAST_CURVATURE)
    offset = gradients.mean(axis=0) @ vectors / np.sqrt(values)
    # Only a Gaussian gains all that Newton's step promises, so the gain is measured.
    lowest = evaluate(-_LENGTHS * (vectors @ (offset / np.sqrt(values))))[0].min()
    return _Slice(-lowest - np.log(values).sum() / 2, vectors @ offset, values[-1])
