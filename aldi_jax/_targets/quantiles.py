"""Any continuous distribution as a link: a table of its quantiles against those of the normal distribution.

The table holds a stretched value: the logarithm of the distance from a bound, the log odds between two, or
the inverse hyperbolic sine. That grows at most as the square of the hidden coordinate, even where the tail is
a power law, so cubic pieces follow it closely and its error is relative.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float, Int

from .._algebra.arrays import cast, is_traced, namespace, spread_over
from .links import Link, keep_inside, require_inside

# The table spans tail probabilities down to 1e-300. Its nodes are even in the bulk, and spread out beyond.
_REACH, _BULK = 37.0, 3.0
# The finer table is for densities with steps or gaps.
_INTERVALS = 512, 16384
# Errors in the distribution function: that at which the finer table is tried, and the most that may be left.
_FINE, _TOLERABLE = 2e-5, 1e-3
# Beyond this many standard deviations a quantile function may be noise, so the density must bear it out.
_TAIL, _AGREEMENT = 5.0, 0.01
# A bound is too far away to measure from if it is this many widths from the median, and the quantile of this
# tail probability has not come half way to it.
_FAR, _RARE = 50.0, 1e-9
_BISECTIONS = 64


class Distribution(NamedTuple):
    """One scalar distribution, by SciPy's names."""

    ppf: Callable[[Any], Any]
    isf: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    logpdf: Callable[[Any], Any]
    support: tuple[float, float]


class Stretch(NamedTuple):
    """A map from the line to the support. `start` or `stop` is infinite where it measures from no bound."""

    start: Any
    stop: Any
    centre: Any
    width: Any

    def value(self, stretched: Any) -> Any:
        xp = namespace(self, stretched)
        below, above = xp.isfinite(self.start), xp.isfinite(self.stop)
        start, stop = xp.where(below, self.start, 0), xp.where(above, self.stop, 0)
        low = below & (~above | (stretched < 0))
        # Short of overflow, which would give a NaN gradient.
        most = math.log(np.finfo(stretched.dtype).max) - 1
        gap = xp.exp(xp.minimum(xp.where(low, stretched, -stretched), most))
        gap = xp.where(below & above, (stop - start) * (gap / (1 + xp.where(below & above, gap, 0))), gap)
        free = self.centre + self.width * xp.sinh(xp.clip(stretched, -most, most))
        return xp.where(below | above, xp.where(low, start + gap, stop - gap), free)

    def stretched(self, value: Float[np.ndarray, " M"]) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `value` for one distribution, and the logarithm of its derivative."""
        if math.isinf(self.start) and math.isinf(self.stop):
            offset = value - self.centre
            return np.arcsinh(offset / self.width), -np.log(np.hypot(offset, self.width))
        ends = (1, self.start), (-1, self.stop)
        logs = [(sign, np.log(sign * (value - end))) for sign, end in ends if math.isfinite(end)]
        return np.sum([sign * log for sign, log in logs], axis=0), np.logaddexp.reduce([-x for _, x in logs])


class Table(NamedTuple):
    stretch: Stretch
    support: tuple[Any, Any]
    values: Float[Any, "*tables M"]
    slopes: Float[Any, "*tables M"]


def _nodes(intervals: int) -> Float[np.ndarray, " M"]:
    return _BULK * np.sinh(np.linspace(-1, 1, intervals + 1) * math.asinh(_REACH / _BULK))


def _interpolate(values: Float[Any, "U M"], slopes: Float[Any, "U M"], rows: Any, hidden: Any) -> Any:
    """Cubic Hermite pieces, and straight lines beyond the ends."""
    xp, intervals = namespace(values, rows, hidden), values.shape[-1] - 1
    nodes = xp.asarray(_nodes(intervals), hidden.dtype)
    place = (xp.arcsinh(hidden / _BULK) / math.asinh(_REACH / _BULK) + 1) * (intervals / 2)
    left = xp.clip(xp.nan_to_num(place), 0, intervals - 1).astype(np.int32)
    step = nodes[left + 1] - nodes[left]
    reached = (hidden - nodes[left]) / step
    t = xp.where(reached < 0, 0, xp.where(reached > 1, 1, reached))
    first, rise = values[rows, left], values[rows, left + 1] - values[rows, left]
    a, b = step * slopes[rows, left], step * slopes[rows, left + 1]
    cubic = first + t * (a + t * (3 * rise - 2 * a - b + t * (a + b - 2 * rise)))
    return cubic + (reached - t) * xp.where(reached < 0, a, b)


def tabulate(distribution: Distribution, name: str) -> Table:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of underflow and of quadrature, far out in the tails
        lower, upper = distribution.support
        if not lower < upper:
            raise ValueError(f"`{name}` has parameters that are not valid for its distribution.")
        first, centre, third = distribution.ppf(np.array([0.25, 0.5, 0.75]))
        width = (third - first) / 2

        def anchor(bound: float, quantile: Callable[[Any], Any], otherwise: float) -> float:
            # A distribution that is piled against a bound has no width to speak of.
            if math.isinf(bound) or not 0 < _FAR * width < abs(bound - centre):
                return bound
            return bound if abs(quantile(_RARE) - centre) > abs(bound - centre) / 2 else otherwise

        start, stop = anchor(lower, distribution.ppf, -math.inf), anchor(upper, distribution.isf, math.inf)
        stretch, error, table = Stretch(start, stop, centre, width), math.inf, None
        for intervals in _INTERVALS:
            if (found := _sample(distribution, stretch, _nodes(intervals))) is not None:
                table = Table(stretch, (lower, upper), *found)
                if (error := _error(distribution, table)) <= _FINE:
                    break
    if table is None or not error <= _TOLERABLE:
        raise ValueError(
            f"The quantile function of `{name}` cannot be followed: its distribution function is off by "
            f"{error:.2g}. Give that parameter a `Uniform` prior, and add its log density to the likelihood."
        )
    return table


def _sample(
    distribution: Distribution, stretch: Stretch, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The stretched quantiles and their slopes. Where SciPy's give out, straight lines carry on."""
    values, slopes = np.full((2, len(nodes)), np.nan)
    middle = len(nodes) // 2
    for side, quantile in (
        (np.arange(middle, -1, -1), distribution.ppf),
        (np.arange(middle, len(nodes)), distribution.isf),
    ):
        # Outwards in pieces, since a quantile function that has given out can be slow, or raise.
        for piece in np.array_split(side, 16):
            try:
                found = quantile(scipy.special.ndtr(-np.abs(nodes[piece])))
                values[piece], log_stretch = stretch.stretched(found)
                log_normal = -(nodes[piece] ** 2 + math.log(2 * math.pi)) / 2
                slopes[piece] = np.exp(log_normal - distribution.logpdf(found) + log_stretch)
            except (ArithmeticError, RuntimeError, ValueError):
                values[piece] = np.nan
            ascending = np.sort(piece)
            if (
                abs(nodes[piece[0]]) > _TAIL
                and not _sound(*(x[ascending] for x in (nodes, values, slopes))).all()
            ):
                break
    edges = np.flatnonzero(np.diff(np.r_[False, _sound(nodes, values, slopes), False])).reshape(-1, 2)
    if not len(edges):
        return None
    first, last = edges[np.argmax(np.diff(scipy.special.ndtr(nodes[edges])))]
    secants = np.diff(values[first : last + 1]) / np.diff(nodes[first : last + 1])
    # Fritsch and Carlson's bound keeps each piece monotone.
    steepest = 3 * np.minimum(np.r_[secants[0], secants], np.r_[secants, secants[-1]])
    slopes[first : last + 1] = np.fmin(slopes[first : last + 1], steepest)
    nearest = np.clip(np.arange(len(nodes)), first, last)
    return values[nearest] + slopes[nearest] * (nodes - nodes[nearest]), slopes[nearest]


def _sound(nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For each interval, whether its ends can be trusted."""
    secants = np.diff(values) / np.diff(nodes)
    least, most = np.minimum(slopes[1:], slopes[:-1]), np.maximum(slopes[1:], slopes[:-1])
    agree = ((1 - _AGREEMENT) * least < secants) & (secants < (1 + _AGREEMENT) * most)
    return np.isfinite(secants) & (secants > 0) & (agree | (np.abs(nodes[1:] + nodes[:-1]) < 2 * _TAIL))


def _error(distribution: Distribution, table: Table) -> float:
    """The largest error of the distribution function between nodes, beyond what rounding explains."""
    nodes = _nodes(len(table.values) - 1)
    between = (2 * nodes[1:] + nodes[:-1]) / 3
    between = between[np.abs(between) < _TAIL]
    found = table.stretch.value(_interpolate(table.values[None], table.slopes[None], 0, between))
    rounding, wanted = 4 * np.spacing(np.abs(found)) + 1e-300, scipy.special.ndtr(between)
    errors = distribution.cdf(found - rounding) - wanted, wanted - distribution.cdf(found + rounding)
    return float(np.max(errors, where=np.abs(found) < 1e300, initial=0))


def stack(tables: Sequence[Table]) -> Table:
    """The tables along a first axis, at the finest of their resolutions."""
    nodes = _nodes(max(len(table.values) for table in tables) - 1)

    def refined(table: Table) -> Table:
        if len(table.values) == len(nodes):
            return table
        values = _interpolate(table.values[None], table.slopes[None], 0, nodes)
        return table._replace(values=values, slopes=np.gradient(values, nodes))

    return jax.tree.map(lambda *leaves: np.array(leaves, float), *map(refined, tables))


class Quantiles(Link):
    """`loc + scale * x`, where x follows the table of that entry's row."""

    tables: Table
    rows: Int[Any, " P"]
    loc: Float[Any, " P"]
    scale: Float[Any, " P"]

    def constrain(self, hidden: Float[Any, "*batch P"]) -> Float[Any, "*batch P"]:
        xp = namespace(self, hidden)
        own = jax.tree.map(xp.asarray, cast(self, hidden.dtype))
        rows, loc, scale = (spread_over(row, hidden) for row in (own.rows, own.loc, own.scale))
        stretch, support = jax.tree.map(lambda column: column[rows], own.tables[:2])
        with np.errstate(over="ignore"):
            value = stretch.value(_interpolate(own.tables.values, own.tables.slopes, rows, hidden))
            return keep_inside(loc + scale * value, *_shifted(support, loc, scale))

    def unconstrain(self, physical: Float[Any, "*batch P"], name: str) -> Float[Any, "*batch P"]:
        if not is_traced(self, physical):
            support = [end[self.rows] for end in self.tables.support]
            lower, upper = _shifted(support, self.loc, self.scale)
            require_inside(physical, lower, upper, name)
        xp = namespace(self, physical)

        def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (ends[0] + ends[1]) / 2
            short = self.constrain(middle) < physical
            return xp.where(short, middle, ends[0]), xp.where(short, ends[1], middle)

        ends = xp.full_like(physical, -_REACH), xp.full_like(physical, _REACH)
        if not is_traced(self, physical):
            for i in range(_BISECTIONS):
                ends = halve(i, ends)
            return ends[1]
        root = jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, halve, ends)[1])
        # A Newton step of length zero, which carries the derivative.
        value, slope = jax.jvp(self.constrain, (root,), (xp.ones_like(root),))
        change = (physical - value) / jax.lax.stop_gradient(xp.where(slope > 0, slope, np.inf))
        return root + (change - jax.lax.stop_gradient(change))


def _shifted(support: Sequence[Any], loc: Any, scale: Any) -> list[Any]:
    """The bounds, with no infinity in a product that could be differentiated."""
    xp = namespace(support, loc, scale)
    return [
        xp.where(xp.isfinite(end), loc + scale * xp.where(xp.isfinite(end), end, 0), end) for end in support
    ]
