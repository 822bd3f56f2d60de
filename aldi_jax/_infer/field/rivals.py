"""The search for a mode that the emulator does not know, because too little of the prior leads there.

Draws of the prior take a short Gauss-Newton step with the slopes of the known mode. Where that makes the fit
worse, the slopes are other ones, and Broyden's method follows them.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Points
from ..._fit.mixture import squares
from ..run import Run
from .basis import Basis
from .emulator import Emulator
from .training import Training, decorrelated

_SHORT = 0.03
_MOST_LEADS = 8
_ROUNDS = 4
# In the log density: how far a rival may lie below the known mode, and must lie above the emulator.
_NEGLIGIBLE = 8.0
_UNKNOWN = 15.0


class _Probes(NamedTuple):
    white: Float[np.ndarray, "M D"]
    coordinates: Float[np.ndarray, "M S"]
    residuals: Float[np.ndarray, "M C"]  # NaN for a run that failed
    misfits: Float[np.ndarray, " M"]

    def take(self, rows: np.ndarray) -> "_Probes":
        return _Probes(*(leaf[rows] for leaf in self))


def exist(
    rng: np.random.Generator, run: Run, basis: Basis, training: Training, emulator: Emulator, known: Points
) -> bool:
    """`known` are runs at draws of the emulated posterior."""
    evaluate = run.evaluate
    model = evaluate.model
    unit = 1.0 if emulator.noise is None else math.exp(emulator.noise.usual_level / 2)

    def probe(white: Float[np.ndarray, "M D"], coordinates: Float[np.ndarray, "M S"]) -> _Probes:
        white = emulator.placed(white, coordinates)
        points, outputs, _ = evaluate.with_outputs(basis.positions(model, white))
        worked = np.isfinite(points.potential)
        residuals = np.full((len(white), len(training.errors.components)), np.nan)
        if worked.any():
            errors = decorrelated(model, points.positions[worked], outputs[worked])[0]
            residuals[worked] = errors / training.units @ training.errors.components.T / unit
        return _Probes(white, coordinates, residuals, points.potential - squares(white) / 2)

    white = basis.white(model, known.positions)
    places = emulator.coordinates(white)
    misfits = known.potential - squares(white) / 2
    usual = np.median(misfits) + squares(places.mean(axis=0)) / 2
    offset = np.median(emulator.misfit(places)[0] - misfits)
    slopes = emulator.ridge.jacobian(places[-1]) / unit

    width = evaluate.round_width
    white = rng.standard_normal((math.ceil(run.settings.fewest_prior_draws / width) * width, model.dimension))
    draws = probe(white, emulator.coordinates(white))
    surprises = squares(draws.residuals - emulator.ridge.linearise(draws.coordinates)[0] / unit)
    draws = draws.take(np.argsort(-surprises)[: min(evaluate.round_width, np.isfinite(surprises).sum())])
    if not len(draws.white):
        return False
    steps = _SHORT * _steps(slopes, draws.residuals, np.zeros_like(draws.coordinates))
    ends = probe(draws.white, draws.coordinates + steps)
    before, after = (squares(emulator.ridge.linearise(each.coordinates)[0]) for each in (draws, ends))
    worse = squares(ends.residuals) > squares(draws.residuals)
    # A rise that the emulator foresees leads to a mode that it knows.
    leads = np.flatnonzero(worse & (after < before))[:_MOST_LEADS]
    if not len(leads):
        return False

    starts = here = draws.take(leads)
    jacobians = _updated(np.tile(slopes, (len(leads), 1, 1)), here, ends.take(leads))
    lengths = np.geomspace(_SHORT, 1.2, evaluate.round_width // len(leads))
    firsts = len(lengths) * np.arange(len(leads))
    owners = np.repeat(np.arange(len(leads)), len(lengths))
    for _ in range(_ROUNDS):
        steps = _steps(jacobians, here.residuals, here.coordinates - starts.coordinates)
        line = here.coordinates[owners] + np.tile(lengths, len(leads))[:, None] * steps[owners]
        tried = probe(starts.white[owners], line)
        costs = tried.misfits + (squares(line) - squares(starts.coordinates)[owners]) / 2
        unknown = emulator.misfit(line)[0] - tried.misfits - offset > _UNKNOWN
        if np.any(unknown & (costs < usual + _NEGLIGIBLE)):
            return True
        # Each stops at its first minimum, so as not to cross into the known basin.
        values = (squares(tried.residuals) + squares(line - starts.coordinates[owners])).reshape(
            len(leads), -1
        )
        rows = firsts + np.cumprod(np.diff(values, axis=1) < 0, axis=1).sum(axis=1)
        arrived = costs[rows] < usual + _NEGLIGIBLE
        if np.all(arrived | np.isinf(costs[rows])):
            break
        jacobians = _updated(jacobians, here, tried.take(rows))
        both = _Probes(*map(np.concatenate, zip(tried, here, strict=True)))
        here = both.take(np.where(np.isfinite(tried.misfits[rows]), rows, len(line) + np.arange(len(leads))))
    return False


def _steps(
    jacobians: Float[np.ndarray, "*M S C"],
    residuals: Float[np.ndarray, "M C"],
    moved: Float[np.ndarray, "M S"],
) -> Float[np.ndarray, "M S"]:
    """To the best fit of the linear model, under a prior that is centred on each start."""
    transposed = jacobians.swapaxes(-1, -2)
    gain = np.linalg.solve(transposed @ jacobians + np.eye(residuals.shape[1]), transposed)
    return -moved - ((residuals[:, None] - moved[:, None] @ jacobians) @ gain)[:, 0]


def _updated(
    jacobians: Float[np.ndarray, "M S C"], before: _Probes, after: _Probes
) -> Float[np.ndarray, "M S C"]:
    """Broyden's."""
    steps = after.coordinates - before.coordinates
    missed = np.nan_to_num(after.residuals - before.residuals - (steps[:, None] @ jacobians)[:, 0])
    return jacobians + (steps / squares(steps).clip(1e-300)[:, None])[:, :, None] * missed[:, None]
