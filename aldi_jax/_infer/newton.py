"""Newton's method at several points, with the curvature at the scale of each one's Gaussian."""

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.evaluator import Evaluator
from .._evaluation.points import Points
from .._fit.mixture import squares

# In standard deviations. So wide a probe sees past kinks, rounding and a simulator's own noise.
_PROBE = 0.2
# The least curvature believed in one step, which bounds how fast a Gaussian can widen.
_LEAST_CURVATURE = 1e-2
_BLOCKED_CURVATURE = 1e3
# In Φ. A probe that fits its Gaussian rises by a hundredth of this.
_UNEXPLAINED = 2.0
_LENGTHS = np.array([2.0, 1.0, 0.3, 0.06, 0.01])
# In prior standard deviations: a simulator should not be run at absurd values.
_LONGEST_STRIDE = 5.0


def curvature(
    rng: np.random.Generator, evaluate: Evaluator, points: Points, axes: Float[np.ndarray, "M L D"]
) -> tuple[Float[np.ndarray, "M L"], Float[np.ndarray, "M L L"]]:
    """The gradient and Hessian along each point's axes. From residuals, those of Gauss and Newton."""
    if points.gradient is None and points.residuals is None:
        return _from_values(evaluate, points, axes)
    slopes, blocked = differences(rng, evaluate, points, axes)
    if points.residuals is None:
        hessian = slopes @ axes.mT
        return _where_known(np.einsum("mde,me->md", axes, points.slopes), (hessian + hessian.mT) / 2, blocked)
    prior = evaluate.model.prior
    assert prior is not None
    jacobian = np.concatenate([slopes, prior.covariance.whiten(axes)], axis=2)
    residuals = np.concatenate([points.residuals, prior.whiten(points.positions)], axis=1)
    return _where_known(np.einsum("mdk,mk->md", jacobian, residuals), jacobian @ jacobian.mT, blocked)


def differences(
    rng: np.random.Generator, evaluate: Evaluator, points: Points, axes: Float[np.ndarray, "M L D"]
) -> tuple[Float[np.ndarray, "M L K"], Bool[np.ndarray, "M L"]]:
    """The slopes of the gradient, or else of the residuals; and the axes on which both sides failed."""
    count, length, dimension = axes.shape
    offsets = _PROBE * rng.choice([-1.0, 1.0], (count * length, 1))
    origins = points._replace(residuals=None).take(np.repeat(np.arange(count), length))
    steps = axes.reshape(-1, dimension)
    probes = evaluate.with_residuals(origins.positions + offsets * steps, origins.potential)
    again = _is_lost(evaluate, origins, probes)
    if again.any():
        offsets[again] *= -1
        positions = origins.positions[again] + offsets[again] * steps[again]
        probes = probes.replaced(again, evaluate.with_residuals(positions, origins.potential[again]))
    before, after = (each.slopes if each.residuals is None else each.residuals for each in (points, probes))
    slopes = (after.reshape(count, length, -1) - before[:, None]) / offsets.reshape(count, length, 1)
    return slopes, _is_lost(evaluate, origins, probes).reshape(count, length)


def _is_lost(evaluate: Evaluator, origins: Points, probes: Points) -> Bool[np.ndarray, " M"]:
    """Whether each probe failed, or left its basin: then Φ has risen more than either slope accounts for."""
    failed = np.isinf(probes.potential)
    if origins.gradient is None:
        return failed
    steps = probes.positions - origins.positions
    explained = np.maximum(*(np.abs(np.sum(each.slopes * steps, axis=1)) for each in (origins, probes)))
    rounding = 100 * np.finfo(evaluate.model.dtype).eps * np.abs(origins.potential)
    return failed | (probes.potential - origins.potential > 2 * explained + rounding + _UNEXPLAINED)


def _from_values(
    evaluate: Evaluator, points: Points, roots: Float[np.ndarray, "M L D"]
) -> tuple[Float[np.ndarray, "M L"], Float[np.ndarray, "M L L"]]:
    """By differences of the potential alone, at (L² + 3L)/2 probes."""
    count, dimension = roots.shape[:2]
    first, second = np.triu_indices(dimension, 1)
    axes = np.eye(dimension)
    offsets = _PROBE * np.vstack([axes, -axes, axes[first] + axes[second]])
    near = np.repeat(points.potential, len(offsets))
    probes = evaluate((points.positions[:, None] + offsets @ roots).reshape(-1, roots.shape[2]), near)
    ahead, behind, across = np.split(
        (probes.potential - near).reshape(count, -1), [dimension, 2 * dimension], axis=1
    )
    blocked = np.isinf(ahead) & np.isinf(behind)
    # Beside a wall, the open side gives the slope, and the Gaussian keeps its width.
    ahead, behind = (
        np.where(np.isinf(one), _PROBE**2 - other, one) for one, other in ((ahead, behind), (behind, ahead))
    )
    hessian = (ahead + behind)[:, :, None] * axes
    hessian[:, first, second] = hessian[:, second, first] = across - ahead[:, first] - ahead[:, second]
    return _where_known((ahead - behind) / (2 * _PROBE), hessian / _PROBE**2, blocked)


def _where_known(
    gradient: Float[np.ndarray, "M D"], hessian: Float[np.ndarray, "M D D"], blocked: Bool[np.ndarray, "M D"]
) -> tuple[Float[np.ndarray, "M D"], Float[np.ndarray, "M D D"]]:
    """Where both probes failed, the Gaussian is far too wide."""
    unknown = blocked[:, :, None] | blocked[:, None] | ~np.isfinite(hessian)
    hessian = np.where(unknown, _BLOCKED_CURVATURE * np.eye(gradient.shape[1]), hessian)
    return np.where(blocked | ~np.isfinite(gradient), 0, gradient), hessian


def rescaling(
    hessian: Float[np.ndarray, "M D D"], least: float = _LEAST_CURVATURE
) -> Float[np.ndarray, "M D D"]:
    """A root of |H|⁻¹. The diagonal is taken out first, so that `eigh` need not span every scale at once."""
    scales = np.sqrt(np.maximum(np.abs(np.diagonal(hessian, axis1=1, axis2=2)), least))
    values, vectors = np.linalg.eigh(hessian / scales[:, :, None] / scales[:, None])
    values = np.maximum(np.abs(values), least)
    return vectors.swapaxes(1, 2) / np.sqrt(values)[:, :, None] / scales[:, None]


def near_rescaling(hessian: Float[np.ndarray, "D D"]) -> Float[np.ndarray, "D D"]:
    """Likewise, on axes that are already about right. It never more than doubles a width.

    Where the density is flat or convex, a width would be a guess, and a large one.
    """
    values, vectors = np.linalg.eigh(hessian)
    return vectors.T / np.sqrt(np.maximum(np.abs(values), 0.25))[:, None]


def line_search(
    evaluate: Evaluator, points: Points, steps: Float[np.ndarray, "M D"], reach: Float[np.ndarray, " M"]
) -> tuple[Points, Float[np.ndarray, " M"]]:
    """The best of several lengths, tried together, and the share of a Newton step to try next."""
    count, dimension = steps.shape
    if evaluate.model.prior is not None:
        stride = np.sqrt(squares(evaluate.model.prior.covariance.whiten(steps)) / dimension)
        steps = steps * np.minimum(1, _LONGEST_STRIDE / _LENGTHS[0] / stride)[:, None]
    lengths = reach[:, None] * _LENGTHS
    trials = evaluate.with_residuals(
        (points.positions[:, None] + lengths[:, :, None] * steps[:, None]).reshape(-1, dimension)
    )
    choice = trials.potential.reshape(count, -1).argmin(axis=1)
    best = trials.take(np.arange(count) * len(_LENGTHS) + choice)
    improved = best.potential < points.potential
    reach = np.where(improved, np.minimum(1, 10 * reach * _LENGTHS[choice]), reach * _LENGTHS[-1] / 10)
    return points.where(improved, best), reach
