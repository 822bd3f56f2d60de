"""The look for other modes, with which every exploration of a prior ends.

Draws from the prior are first moved onto the known mode in every direction in which the model is linear,
which takes one run each however many those are. With gradients they then take Newton steps with that mode's
curvature. A draw is in another basin if Φ rises on its way to the mode (the hill-valley test of Ursem, 1999).
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..._algebra import halton
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points, concatenate
from ..._fit.approximation import Components
from ..._fit.mixture import Mixture, squares
from .. import newton
from ..run import Run

# A mode in the prior's tail can still hold most of the mass, so some draws go twice as far.
_STRETCHED = 48
_NEWTON_STEPS = 2
# Shares of the way to the mode at which a barrier is looked for, and its least height in log density.
_WAYPOINTS = np.array([0.0, 0.03, 0.1, 0.3, 0.6])
_BARRIER = 0.5
# Each of these costs a whole search.
MOST_FOLLOWED = 4
# As a share of the way to the known mode.
_CLOSE = 0.25
# An error of the slope stands out if it is so many times the usual one. It is followed for so many sds.
_STANDING_OUT = 100.0
_FOLLOWED_FOR = np.array([0.1, 0.3, 1.0])

# The gradient of Φ in the fit's white coordinates.
Slopes = Callable[[Points], Float[np.ndarray, "M D"]]


def beyond_barriers(
    rng: np.random.Generator,
    run: Run,
    modes: Components,
    count: int,
    hints: Float[np.ndarray, "H D"] | None = None,
) -> Points:
    """The best few of `count` draws and the `hints` that a barrier parts from the `modes`."""
    evaluate = run.evaluate
    prior = evaluate.model.prior
    assert prior is not None
    dimension = len(prior.mean)
    stretch = np.where(np.arange(count) < _STRETCHED, 2.0, 1.0)[:, None]
    positions = prior.colour(stretch * halton.normal(rng, count, dimension))
    points = evaluate.with_residuals(positions if hints is None else np.vstack([hints, positions])).finite()
    return parted(rng, run, modes, points, run.settings.challengers, doubts_fit=True)


def parted(
    rng: np.random.Generator, run: Run, modes: Components, points: Points, most: int, doubts_fit: bool
) -> Points:
    """The best few `points` that a barrier parts from the nearest of the `modes`. It tries the `most` likely.

    A light component may lie on a mode and still fit it badly. So if it `doubts_fit`, after them come any
    that lie in one, and are parted from the heaviest.
    """
    evaluate = run.evaluate
    if not evaluate.is_blind:
        main, slopes = _linearised(rng, evaluate, modes)
        points = _with_near_misses(evaluate, main, slopes, points)
        points = _contracted(evaluate, modes, main, slopes, points, most)
    return apart(evaluate, modes, points, most // (1 if evaluate.is_blind else 4), doubts_fit)


def apart(evaluate: Evaluator, modes: Components, points: Points, most: int, doubts_fit: bool) -> Points:
    """Likewise, for `points` that have been brought as near as they will come."""
    prior = evaluate.model.prior
    dimension = evaluate.model.dimension
    blind = evaluate.is_blind
    radii = modes.squared_radii(points.positions)
    within = radii <= 4 + 2 * dimension * blind
    covered = within.sum(axis=0) > 0
    heaviest = modes.weights.argmax()
    rows = np.lexsort((_depth(modes, points), covered))
    rows = rows[~(covered if blind or not doubts_fit else within[heaviest])[rows]]
    rows = rows[:most]
    ends = modes.means[np.where(covered, heaviest, radii.argmin(axis=0))[rows]]
    found, heights = _before_barriers(evaluate, points.take(rows), ends)
    order = np.lexsort((heights, covered[rows]))
    order = order[np.isfinite(heights[order])]
    # Many draws lead to one mode. Those that lie close to a better one come last.
    white, known = (
        modes.whiten(each[order], np.full(len(order), heaviest))
        if prior is None
        else prior.whiten(each[order])
        for each in (found, ends)
    )
    gaps = squares(white[:, None] - white) / squares(white - known)[:, None]
    repeats = np.tril(gaps < _CLOSE**2, -1).any(axis=1)
    return evaluate.with_residuals(found[order[np.argsort(repeats, kind="stable")[:MOST_FOLLOWED]]])


def _before_barriers(
    evaluate: Evaluator, starts: Points, ends: Float[np.ndarray, "M D"]
) -> tuple[Float[np.ndarray, "M D"], Float[np.ndarray, " M"]]:
    """On each way, the lowest waypoint that has a higher one between it and the end; and Φ there, or ∞."""
    paths = starts.positions + _WAYPOINTS[:, None, None] * (ends - starts.positions)
    heights = evaluate(np.concatenate(list(paths[1:]))).potential.reshape(len(paths) - 1, -1)
    heights = np.vstack([starts.potential, heights])
    ridges = np.maximum.accumulate(heights[:0:-1])[::-1]
    beyond = np.where(ridges > heights[:-1] + _BARRIER, heights[:-1], np.inf)
    return paths[beyond.argmin(axis=0), np.arange(starts.size)], beyond.min(axis=0)


def thorough_count(run: Run) -> int:
    """Of draws from the prior, in a look for other modes. A simulator's runs are spent more sparingly.

    Four unknowns get the most. Fewer are covered sooner, and among more no number would meet a small basin.
    """
    settings = run.settings
    ratio = run.evaluate.model.dimension / 4
    most = settings.prior_draws / 4 if run.evaluate.gradient_free else settings.prior_draws_with_gradients
    return int(max(settings.fewest_prior_draws, most * min(ratio, ratio**-2)))


def suspects(modes: Components, points: Points) -> Float[np.ndarray, "H D"]:
    """The few that lie farthest below the known Gaussians."""
    return points.positions[np.argsort(_depth(modes, points))[:MOST_FOLLOWED]]


def _linearised(
    rng: np.random.Generator, evaluate: Evaluator, modes: Components
) -> tuple[Components, Slopes]:
    """The Gaussian of the main mode's curvature. Without gradients, slopes come from its Jacobian."""
    main = modes
    if isinstance(modes, Mixture):
        heaviest = modes.take([modes.weights.argmax()])
        centre = evaluate.with_residuals(heaviest.means)
        if evaluate.gradient_free:
            jacobian = newton.differences(rng, evaluate, centre, heaviest.roots)[0][0]
            prior = evaluate.model.prior
            assert prior is not None
            both = np.hstack([jacobian, prior.covariance.whiten(heaviest.roots[0])])
            change = newton.rescaling((both @ both.T)[None])[0]
            main = Mixture.of(heaviest.means, change @ heaviest.roots, [1.0])
            return (
                main,
                lambda points: (
                    points.residuals @ (change @ jacobian).T + _prior_slopes(evaluate, main, points)
                ),
            )
        change = newton.rescaling(newton.curvature(rng, evaluate, centre, heaviest.roots)[1], least=0.25)
        main = Mixture.of(heaviest.means, change @ heaviest.roots, [1.0])
    return main, lambda points: main.white_gradient(
        points.slopes, points.positions, np.zeros(points.size, int)
    )


def _prior_slopes(evaluate: Evaluator, mode: Components, points: Points) -> Float[np.ndarray, "M D"]:
    prior = evaluate.model.prior
    if prior is None:
        return np.zeros_like(points.positions)
    gradient = prior.gradient(points.positions)
    return mode.white_gradient(gradient, gradient, np.zeros(points.size, int))


def _depth(modes: Components, points: Points) -> Float[np.ndarray, " M"]:
    """Lowest where Φ lies farthest below the known Gaussians, as it does in another basin."""
    rise = points.potential - points.potential.min(initial=np.inf)
    return (1 + rise) / (1 + modes.squared_radii(points.positions).min(axis=0))


def _unexplained(aims: Float[np.ndarray, "M D"]) -> Bool[np.ndarray, " M"]:
    return squares(aims) > 4 + aims.shape[1] / 10


def _with_near_misses(evaluate: Evaluator, main: Components, slopes: Slopes, points: Points) -> Points:
    """Just outside another basin, its slopes already show as a slight error, which points the way in."""
    if not points.size:
        return points
    white = main.whiten(points.positions, np.zeros(points.size, int))
    errors = white - slopes(points)
    slight = ~_unexplained(errors)
    errors = errors - np.median(errors, axis=0)
    sizes = np.sqrt(squares(errors))
    rounding = np.finfo(evaluate.model.dtype).eps ** 0.5
    rows = np.flatnonzero(slight & (sizes > _STANDING_OUT * max(np.median(sizes), rounding)))
    rows = rows[np.argsort(-sizes[rows])[:MOST_FOLLOWED]]
    if not len(rows):
        return points
    ends = np.concatenate([white[rows] + way * errors[rows] / sizes[rows, None] for way in _FOLLOWED_FOR])
    inside = evaluate.with_residuals(main.colour(ends, np.zeros(len(ends), int)))
    return concatenate([points, inside.finite()])


def _contracted(
    evaluate: Evaluator, modes: Components, main: Components, slopes: Slopes, points: Points, most: int
) -> Points:
    """The draws that the `main` mode's Gaussian does not explain, brought nearer. Each step keeps half."""
    rates = np.ones(points.size)
    # The mode's Jacobian would lead a draw out of any basin whose slopes have the other sign.
    for step in range(1 if evaluate.gradient_free else 1 + _NEWTON_STEPS):
        white = main.whiten(points.positions, np.zeros(points.size, int))
        # Where a Newton step would land, which for a linear model is at the mode.
        errors = white - slopes(points)
        rows = np.flatnonzero(_unexplained(errors))
        rows = rows[np.argsort(_depth(modes, points)[rows])[: most >> step]]
        points = points.take(rows)
        if not points.size:
            break
        white = white[rows]
        errors = errors[rows]
        rates = rates[rows]
        if step:
            # The prior's part of a step is always safe. The likelihood's need never go farther than the mode.
            safe = _prior_slopes(evaluate, main, points)
            bold = white - errors - safe
            rates = np.minimum(rates, np.sqrt(squares(white) / squares(bold)))
            white = white - safe - rates[:, None] * bold
        else:
            units = np.nan_to_num(errors / np.sqrt(squares(errors))[:, None])
            _, sizes, axes = np.linalg.svd(units, full_matrices=False)
            nonlinear = axes[sizes > 0.2]
            white = white @ nonlinear.T @ nonlinear
        trial = evaluate.with_residuals(main.colour(white, np.zeros(points.size, int)))
        # One that the Gaussian explains has left its own basin, if it had one.
        aims = main.whiten(trial.positions, np.zeros(trial.size, int)) - slopes(trial)
        lower = (trial.potential < points.potential) & _unexplained(aims)
        points = points.where(lower, trial)
        rates = np.where(lower | (step == 0), np.minimum(2 * rates, 1), rates / 4)
    return points
