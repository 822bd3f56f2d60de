"""Measuring the quadratic that stands in for the negative log-likelihood of a field."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._fit import low_rank
from ..._fit.conditional import Quadratic
from ..._fit.curves import Curves
from ..._fit.field_prior import FieldPrior, parts_of
from ..._fit.low_rank import TOLERATED, LowRank
from ..._fit.mixture import squares
from .site import STEP, Site, gradients, moved

# A position costs R² for each informed entry of the field.
MOST_PROBES = 384
# The sum of the white curvatures that the rows may leave out, by reading only some of the field.
_NEGLIGIBLE = 1e-4
# A direction that hardly counts here does where the prior is wider, or the noise less.
_FAINT = 1e-5
# Sizes grow in steps, so that one compilation serves most rounds.
_RANK_STEP = 16
# The share of a change of the curvature that a weight may leave unexplained.
_UNEXPLAINED = 0.4


class _Units(NamedTuple):
    """The prior's white coordinates at the site's own hyperparameters, in which all is measured."""

    prior: FieldPrior
    mean: Float[np.ndarray, " L"]
    root: Float[np.ndarray, "..."]

    def white(self, positions: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M L"]:
        members = positions[:, self.prior.members]
        return _over(members - self.mean, self.root) if self.prior.centred else members

    def white_gradients(self, evaluate: Evaluator, positions: Float[np.ndarray, "M D"]) -> np.ndarray:
        slopes = gradients(evaluate, positions)[:, self.prior.members]
        return _times(slopes, self.root.T) if self.prior.centred else slopes

    def slopes(
        self, evaluate: Evaluator, positions: Float[np.ndarray, "M D"], white: Float[np.ndarray, "M L"]
    ) -> Float[np.ndarray, "M L"]:
        """The likelihood's gradient for these fields, with the hyperparameters of `positions`."""
        positions = positions.copy()
        members = self.prior.members
        moments = [self.prior.given(positions[rows]) for rows in parts_of(len(positions))]
        means, roots = (np.concatenate(parts) for parts in zip(*moments, strict=True))
        fields = self.mean + _times(white, self.root)
        own = np.stack([_over(*pair) for pair in zip(fields - means, roots, strict=True)])
        positions[:, members] = fields if self.prior.centred else own
        slopes = gradients(evaluate, positions)[:, members]
        outer, inner = (slopes, -own) if self.prior.centred else (0, slopes - own)
        inner = np.stack([_over(slope, root.T) for slope, root in zip(inner, roots, strict=True)])
        return _times(outer + inner, self.root.T)


def measure(
    rng: np.random.Generator,
    evaluate: Evaluator,
    site: Site,
    prior: FieldPrior,
    parents: Int[np.ndarray, " H"],
    count: int,
    last: Quadratic | None,
) -> tuple[Quadratic, int] | None:
    """From `count` probes, or from as many as it turns out to need. None if the model fails there."""
    (mean,), (root,) = prior.given(site.centre[None])
    units = _Units(prior, mean, root)
    # Once the fit has the right shape, steps of its full size give a nonlinear model's typical curvature.
    length = STEP if last is None else 1.0
    whites, slopes = np.empty((2, 0, len(mean)))
    while True:
        offsets = site.steps(rng, count - len(whites), parents)[:, prior.members] * length / STEP
        ends = np.tile(site.centre, (len(offsets), 1))
        ends[:, prior.members] += offsets - offsets.mean(axis=0)
        found = units.white_gradients(evaluate, ends)
        worked = np.isfinite(found).all(axis=1)
        if worked.sum() <= len(ends) / 2:
            return None
        whites = np.vstack([whites, units.white(ends[worked])])
        slopes = np.vstack([slopes, found[worked]])
        steps, changes = ((each - each.mean(axis=0)) / length for each in (whites, slopes))
        diagonal, rows, unexplained = _curvature(steps, changes, root.ndim == 1)
        if unexplained < TOLERATED or 2 * count > MOST_PROBES or count >= 2 * len(mean):
            break
        count *= 2

    columns, rows = _trimmed(rows, root.ndim == 1, last)
    white = whites.mean(axis=0, keepdims=True)
    slope = slopes.mean(axis=0) - white
    probe = white + STEP * steps[:1]
    trends, curves = _dependence(evaluate, site, units, parents, np.vstack([white, probe]))
    linear = np.vstack([slope, trends])
    # What the rows can express goes into their offset, where it meets no cancellation.
    offsets = np.linalg.solve(rows @ rows.T + np.eye(len(rows)), rows @ linear[:, columns].T).T
    linear[:, columns] -= offsets @ rows
    # Where the prior is very narrow, rounding would grow with any wider one.
    linear[np.abs(linear) < np.finfo(evaluate.model.dtype).eps ** 0.6] = 0
    if root.ndim == 1:
        diagonal = _over(_over(diagonal, root), root)
    quadratic = Quadratic(
        mean + _times(white, root),
        diagonal[None],
        columns,
        np.ascontiguousarray(_over(rows, root[columns] if root.ndim == 1 else root.T)),
        parents,
        site.centre[None, parents],
        np.hstack([_over(linear, root.T), offsets]),
        Curves.sum(curves, np.zeros(1)),
    )
    return quadratic, count


def _curvature(
    steps: Float[np.ndarray, "M L"], changes: Float[np.ndarray, "M L"], may_be_diagonal: bool
) -> tuple[Float[np.ndarray, " L"], Float[np.ndarray, "R L"], float]:
    """The likelihood's, as a diagonal plus rowsᵀ rows; and the variance of the gradient that this leaves."""
    start = LowRank.base(np.zeros(steps.shape[1]), rank=len(steps) // 2)
    fit, unexplained = low_rank.from_differences(steps, changes, start, passes=0, negligible=_FAINT)
    if may_be_diagonal and unexplained > TOLERATED / 4:
        other, left = low_rank.from_differences(steps, changes, start, widest=1.0)
        if left < unexplained / 2:
            fit, unexplained = other, left
    narrow = fit.scales[0] < 1 - 1e-9
    rows = np.sqrt(fit.scales[0, narrow] ** -2 - 1)[:, None] * fit.directions[0, narrow] / fit.widths
    diagonal = fit.widths[0] ** -2 - 1
    return np.where(diagonal > _NEGLIGIBLE / len(diagonal), diagonal, 0), rows, float(unexplained)


def _trimmed(
    rows: Float[np.ndarray, "R L"], may_drop: bool, last: Quadratic | None
) -> tuple[Int[np.ndarray, " C"], Float[np.ndarray, "S C"]]:
    """The columns that matter, and the rows over those with spare ones added."""
    size = rows.shape[1]
    rank, width = (1, 1) if last is None else last.rows.shape
    norms = squares(rows.T)
    order = np.argsort(norms)
    needed = np.sum(np.cumsum(norms[order]) > _NEGLIGIBLE) if may_drop else size
    if needed > width:
        width = min(size, max(_RANK_STEP, 2 * needed))
    if len(rows) > rank:
        rank = min(size, (len(rows) // _RANK_STEP + 1) * _RANK_STEP)
    rows = np.where(norms > _NEGLIGIBLE / size / 100, rows, 0) if may_drop else rows
    columns = np.sort(order[-width:])
    return columns, np.pad(rows[:, columns], ((0, rank - len(rows)), (0, 0)))


def _dependence(
    evaluate: Evaluator,
    site: Site,
    units: _Units,
    parents: Int[np.ndarray, " H"],
    pair: Float[np.ndarray, "2 L"],
) -> tuple[Float[np.ndarray, "H L"], list[Curves]]:
    """How the likelihood reads each hyperparameter: a trend of its slope, and a curve of its weight."""
    step = pair[1] - pair[0]

    def at(coordinate: int, offsets: Float[np.ndarray, " J"]) -> tuple[np.ndarray, np.ndarray]:
        positions = moved(np.stack([site.centre] * 2), coordinate, offsets).reshape(-1, len(site.centre))
        slopes = units.slopes(evaluate, positions, np.tile(pair, (len(offsets), 1)))
        return slopes[::2], slopes[1::2] - slopes[::2]

    (slope,), (curvature,) = at(0, np.zeros(1))
    trends = np.zeros((len(parents), len(step)))
    curves = []
    for row, coordinate in enumerate(parents):
        offset = STEP * site.spread[coordinate]
        (ahead,), (changed,) = at(coordinate, np.array([offset]))
        weight = changed @ step / (curvature @ step)
        # A shift of the field changes a nonlinear model's curvature too, but not in step with its slope.
        before, after = np.append(slope, curvature), np.append(ahead, changed)
        explained = squares(after - weight * before) < _UNEXPLAINED**2 * squares(after - before)
        if explained and abs(np.log(weight)) > 1e-3 and curvature @ step > STEP**2:
            offsets = site.nodes(evaluate.model, coordinate, np.log(weight) / offset)
            logs = np.log(at(coordinate, offsets)[1] @ step / (curvature @ step))
            curves.append(Curves.through(coordinate, site.centre[coordinate] + offsets, logs[:, None]))
            ahead = ahead / weight
        trends[row] = np.nan_to_num(ahead - slope) / offset
    return trends, curves


def _times(rows: Float[np.ndarray, "*batch L"], root: Float[np.ndarray, "..."]) -> np.ndarray:
    return rows * root if root.ndim == 1 else rows @ root


def _over(rows: Float[np.ndarray, "*batch L"], root: Float[np.ndarray, "..."]) -> np.ndarray:
    """Undoes `_times`. An entry that the prior holds still gives zero."""
    if root.ndim == 1:
        return np.where(root > 0, rows / root, 0)
    return np.linalg.solve(root.T, rows.T).T if np.isfinite(root).all() else rows * np.nan
