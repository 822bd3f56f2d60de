"""The Metropolis moves, as pure functions of their random numbers, for NumPy and traced arrays alike.

Each keeps the posterior, extended by a label that is drawn from the fit's shares.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._algebra.arrays import namespace, repeat, select
from .._evaluation.points import Evaluate, Points
from .._fit.base import Fit, labels_of
from .._fit.mixture import squares, student_falloff

DIVERGENCE = 1000.0
# A fine step that still diverges marks a region that no step reaches. Rare ones come from far tails.
MOST_DIVERGENT = 2e-3
# Some moves take much shorter steps, or heavier tails, so that no region is out of a particle's reach.
_CAUTIOUS_SHARE = 0.125
_HEAVY_TAILS = 3.0


class Outcome(NamedTuple):
    points: Points
    accepted: Bool[Any, " N"]
    probability: Float[Any, " N"]
    cautious: Bool[Any, " N"]
    diverged: Bool[Any, " N"]
    blocked: Bool[Any, " N"]  # it met a failing model with its energy still in order
    path: tuple[Float[Any, "N D"], Float[Any, "N D"]] | None = None  # a trajectory's white start and end
    fatal: Points | None = None  # what each move met, if it met a failure


def metropolis(uniform: Float[Any, " N"], log_ratio: Float[Any, " N"]) -> tuple[Any, Any]:
    """Which proposals are accepted, and with what probability."""
    probability = _probability(log_ratio)
    return uniform < probability, probability


def _probability(log_ratio: Float[Any, " N"]) -> Float[Any, " N"]:
    xp = namespace(log_ratio)
    return xp.where(xp.isnan(log_ratio), 0, xp.exp(xp.minimum(log_ratio, 0)))


class Site(NamedTuple):
    """Evaluated positions as a fit sees them."""

    points: Points
    white: Float[Any, "N D"]
    force: Float[Any, "N D"]  # what the fit misses: z less the potential's gradient in z


def locate(fit: Fit, labels: Int[Any, " N"], points: Points, white: Float[Any, "N D"] | None = None) -> Site:
    white = fit.whiten(points.positions, labels) if white is None else white
    return Site(points, white, white - fit.white_gradient(points.slopes, white, labels))


class Flight(NamedTuple):
    site: Site
    momentum: Float[Any, "N D"]
    error: Float[Any, " N"]  # in the energy; infinite once the trajectory is lost
    diverged: Bool[Any, " N"]
    fatal: Points  # where it was lost, or else its start

    @property
    def blocked(self) -> Bool[Any, " N"]:
        return (self.error == math.inf) & ~self.diverged


def too_divergent(cautious_divergences: Any, cautious_moves: Any) -> Any:
    return cautious_divergences > 2 + MOST_DIVERGENT * cautious_moves


def trajectory(
    evaluate: Evaluate,
    fit: Fit,
    labels: Int[Any, " N"],
    start: Site,
    momentum: Float[Any, "N D"],
    angles: Float[Any, " N"],
    count: Any,
    tolerance: Any = DIVERGENCE,
    taper: Any = None,
) -> Flight:
    """`count` steps of split Hamiltonian dynamics: exact rotations for the fit, and kicks for the rest
    (Shahbaba, Lan, Johnson and Neal, arXiv:1106.5941).

    The kicks integrate the force by the trapezoidal rule. A `taper` moves that share of a kick from each end
    to its neighbour, as Gregory's rule does, so fewer moves fail from a tail, where the force is large. For
    two steps it is a two-stage scheme of Blanes, Casas and Sanz-Serna (arXiv:1405.3153).

    A value that is not finite ends a trajectory, so `evaluate` need not clear such values away.
    """
    xp = namespace(start.white, momentum)
    cos = xp.cos(angles)[:, None]
    sin = xp.sin(angles)[:, None]
    half = angles[:, None] / 2
    energy = start.points.potential - fit.log_stretch(start.white, labels) + squares(momentum) / 2

    def leapfrog(flight: Flight, opening: Any = half, closing: Any = half) -> Flight:
        white = flight.site.white
        momentum = flight.momentum + opening * flight.site.force
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        # A lost trajectory waits at its start, where the model is known to work.
        stopped = flight.error == xp.inf
        white = select(stopped, start.white, white)
        site = locate(fit, labels, evaluate(fit.colour(white, labels)), white)
        momentum = momentum + closing * site.force
        potential = site.points.potential
        kinetic = squares(momentum) / 2
        error = potential - fit.log_stretch(white, labels) + kinetic - energy
        lost = ~((-xp.inf < error) & (error < tolerance)) & ~stopped
        # An unstable step flings the momentum. A failed run or a fill value does not: it is a wall.
        walled = ~xp.isfinite(error) | (2e3 * kinetic < potential - start.points.potential)
        walled &= xp.abs(flight.error) < 10
        return Flight(
            site,
            momentum,
            xp.where(lost | stopped, xp.inf, error),
            flight.diverged | (lost & ~walled),
            select(lost, site.points, flight.fatal),
        )

    first = Flight(start, momentum, xp.zeros_like(energy), xp.zeros(len(momentum), bool), start.points)
    if taper is None:
        return repeat(count, leapfrog, first)

    def tapered(state: tuple[Any, Flight]) -> tuple[Any, Flight]:
        number, flight = state
        shift = 2 * (xp.where(number == 0, taper, 0) - xp.where(number == count - 1, taper, 0))
        return number + 1, leapfrog(flight, (1 - shift) * half, (1 + shift) * half)

    return repeat(count, tapered, (0, first))[1]


def stride(cautious: Bool[Any, " N"], uniform: Float[Any, " N"]) -> Float[Any, " N"]:
    """Each particle's share of the usual step. One step for all would resonate with some direction."""
    xp = namespace(uniform)
    return xp.where(cautious, 0.5 * xp.exp(-math.log(16) * uniform), 0.8 + 0.4 * uniform)


class TrajectoryNoise(NamedTuple):
    momentum: Float[Any, "N D"]
    uniform: Float[Any, "N 4"]

    @classmethod
    def draw(cls, rng: np.random.Generator, shape: tuple[int, ...], dimension: int) -> "TrajectoryNoise":
        """`shape` ends in N, after any axes of steps."""
        return cls(rng.standard_normal((*shape, dimension)), rng.random((*shape, 4)))


def hamiltonian(
    noise: TrajectoryNoise, evaluate: Evaluate, fit: Fit, start: Points, angle: Any, count: Any
) -> Outcome:
    """A trajectory from a fresh momentum, and its test."""
    choice, caution, spread, test = noise.uniform.T
    labels = labels_of(fit, start.positions, choice)
    cautious = caution < _CAUTIOUS_SHARE
    first = locate(fit, labels, start)
    flight = trajectory(evaluate, fit, labels, first, noise.momentum, angle * stride(cautious, spread), count)
    end = flight.site.points
    shares = fit.log_share(end.positions, labels) - fit.log_share(start.positions, labels)
    accepted, _ = metropolis(test, shares - flight.error)
    # For tuning, only the energy counts: no step is small enough to stop a particle leaving its component.
    probability = _probability(-flight.error)
    blocked = flight.blocked
    path = first.white, flight.site.white
    return Outcome(
        select(accepted, end, start),
        accepted,
        probability,
        cautious,
        flight.diverged,
        blocked,
        path,
        flight.fatal,
    )


class RotationNoise(NamedTuple):
    normal: Float[Any, "N D"]
    uniform: Float[Any, "N 4"]
    independent: Bool[Any, " N"]
    cautious: Bool[Any, " N"]
    stretching: Bool[Any, " N"]
    log_scale: Float[Any, " N"]
    degrees: Float[Any, " N"]
    chi_square: Float[Any, " N"]

    @classmethod
    def draw(
        cls,
        rng: np.random.Generator,
        independent: Bool[np.ndarray, "*steps N"],
        dimension: int,
        degrees_of_freedom: float,
    ) -> "RotationNoise":
        shape = independent.shape
        caution = rng.random(shape) / _CAUTIOUS_SHARE
        degrees = np.where(caution < 1, min(degrees_of_freedom, _HEAVY_TAILS), degrees_of_freedom)
        return cls(
            rng.standard_normal((*shape, dimension)),
            rng.random((*shape, 4)),
            independent,
            caution < 1,
            caution < 0.5,
            rng.normal(0, 1.5 / math.sqrt(dimension), shape),
            degrees,
            rng.chisquare(degrees + dimension * ~independent),
        )


def crank_nicolson(noise: RotationNoise, evaluate: Evaluate, fit: Fit, start: Points, angle: Any) -> Outcome:
    """A preconditioned Crank-Nicolson step that keeps the fitted Student t (Cotter and others,
    arXiv:1202.0709). Where `independent`, it is an independence proposal from any component.
    """
    xp = namespace(noise)
    size, dimension = start.positions.shape
    normal, uniform, independent, cautious, stretching, log_scale, degrees, chi_square = noise
    choice, target, spread, test = uniform.T
    weights = xp.asarray(fit.weights, normal.dtype)
    labels = labels_of(fit, start.positions, choice)
    landing = (xp.cumsum(weights)[None, :-1] < target[:, None]).sum(axis=1, dtype=labels.dtype)
    new_labels = xp.where(independent & ~stretching, landing, labels)
    angles = xp.where(independent, math.pi / 2, xp.minimum(angle * 2 ** (4 * spread - 3), math.pi / 2))

    white = fit.whiten(start.positions, labels)
    # A t is a Gaussian of random variance. A rotation draws it given the position, and an independence
    # proposal afresh.
    variance = (degrees + xp.where(independent, 0, squares(white))) / chi_square
    # No t is heavy enough for every tail. Scaling the radius walks back from afar in logarithmic time.
    kept = xp.where(stretching, xp.exp(log_scale), xp.cos(angles))
    fresh = xp.where(stretching, 0, xp.sin(angles) * xp.sqrt(variance))
    moved = kept[:, None] * white + fresh[:, None] * normal
    end = evaluate(fit.colour(moved, new_labels), start.potential)

    def log_weight(points: Points, white: Any, labels: Any) -> Any:
        proposal = xp.log(weights)[labels] - fit.log_stretch(white, labels)
        proposal += xp.where(stretching, 0, student_falloff(squares(white), degrees, dimension))
        return fit.log_share(points.positions, labels) - points.potential - proposal

    log_ratio = log_weight(end, moved, new_labels) - log_weight(start, white, labels)
    log_ratio += xp.where(stretching, dimension * log_scale, 0)
    failed = ~xp.isfinite(end.potential if end.gradient is None else end.potential + end.gradient.sum(axis=1))
    accepted, probability = metropolis(test, xp.where(failed, -xp.inf, log_ratio))
    points = select(accepted, end, start)
    diverged = xp.zeros(size, bool)
    return Outcome(points, accepted, probability, cautious, diverged, failed, fatal=end)
