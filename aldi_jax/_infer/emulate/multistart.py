"""The global search for outputs that are too rugged to emulate over the prior, though smooth at each mode.

It takes Gauss-Newton steps from the best draws of the prior. The list of modes counts as whole only if each
that matters was reached several times (Boender and Rinnooy Kan, 1987).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._evaluation.points import Points
from ..._fit.mixture import Mixture, squares
from ..run import Run
from .archive import Archive
from .emulator import Emulator

_STARTS = 112
# For any start, and for one that has come near to mattering. Left on its way, it would pass for a rare mode.
_MOST_STEPS = 12, 36
# In sds of the prior: of a difference, and of the longest step.
_DIFFERENCE = 1e-3
_LONGEST = 1.5
_SETTLED = 0.1
# A mode matters within this of the heaviest, in log mass. One as easy to reach as those is then missed once
# in fifty times at the worst, and usually far more seldom.
_MATTERS = 8.0
_FEWEST_ARRIVALS = 4


class Multistart(NamedTuple):
    """It ends with its `modes`, as "whole" or as "unsure"."""

    points: Points
    emulator: Emulator  # for its measure of the residuals
    archive: Archive
    white: Float[np.ndarray, "S D"]
    residuals: Float[np.ndarray, "S Q"]
    precisions: Float[np.ndarray, "S D D"]
    reach: Float[np.ndarray, " S"]
    running: Bool[np.ndarray, " S"]
    arrivals: Int[np.ndarray, " S"]  # the starts that have joined each, itself included
    taken: int = 0
    modes: Mixture | None = None
    outcome: str = ""

    @classmethod
    def begin(
        cls, points: Points, emulator: Emulator, draws: Float[np.ndarray, "M D"], surveyed: int
    ) -> "Multistart":
        """The first `surveyed` runs are from the prior. The noise's own unknowns stay as in the `draws`."""
        archive = emulator.archive
        residuals = archive.coefficients[:surveyed] @ emulator.metric.matrix
        rows = np.argsort(squares(residuals))[: min(_STARTS, int(archive.worked[:surveyed].sum()))]
        white = np.where(emulator.traits.read, archive.white[rows], draws.mean(axis=0))
        held = np.diag(np.where(emulator.traits.read, 1, 1 / draws.var(axis=0)))
        ones = np.ones(len(rows), int)
        precisions = np.tile(held, (len(rows), 1, 1))
        return cls(
            points, emulator, archive, white, residuals[rows], precisions, _LONGEST * ones, ones > 0, ones
        )

    @property
    def fit(self) -> None:
        return None

    def step(self, rng: np.random.Generator, run: Run) -> "Multistart":
        allowed = np.where(self._log_shares(run) > -_MATTERS, _MOST_STEPS[1], _MOST_STEPS[0])
        rows = np.flatnonzero(self.running & (self.taken < allowed))
        if not len(rows):
            return self._concluded(run)
        model = run.evaluate.model
        read = np.flatnonzero(self.emulator.traits.read)
        white = self.white[rows]
        residuals = self.residuals[rows]
        nudges = _DIFFERENCE * np.eye(model.dimension)[read]
        nudged = (white[:, None] + nudges).reshape(-1, model.dimension)
        rounds = np.split(nudged, range(run.evaluate.widest, len(nudged), run.evaluate.widest))
        nudged = np.vstack([self._run(run, each)[0] for each in rounds]).reshape(len(rows), len(read), -1)
        jacobians = np.nan_to_num(nudged - residuals[:, None]) / _DIFFERENCE
        weights = _weights(run, residuals)
        curvatures = weights[:, None, None] * jacobians @ jacobians.mT + np.eye(len(read))
        slopes = weights[:, None] * np.einsum("sfq,sq->sf", jacobians, residuals) + white[:, read]
        steps = -np.linalg.solve(curvatures, slopes[:, :, None])[:, :, 0]
        promise = -np.sum(steps * slopes, axis=1) / 2
        lengths = np.minimum(np.sqrt(squares(steps)), self.reach[rows])
        trial = white.copy()
        trial[:, read] += steps * (lengths / np.sqrt(squares(steps) + 1e-300))[:, None]
        found, outputs, log_likelihood = self._run(run, trial)
        lower = _heights(run, trial, found) < _heights(run, white, residuals)

        after = self._replace(
            archive=self.archive.added(model, trial[lower], outputs[lower], log_likelihood[lower]),
            white=self.white.copy(),
            residuals=self.residuals.copy(),
            precisions=self.precisions.copy(),
            reach=self.reach.copy(),
            running=self.running.copy(),
            taken=self.taken + 1,
        )
        after.white[rows[lower]] = trial[lower]
        after.residuals[rows[lower]] = found[lower]
        after.precisions[np.ix_(rows, read, read)] = curvatures
        after.reach[rows] = np.where(lower, np.minimum(2 * self.reach[rows], _LONGEST), lengths / 3)
        after.running[rows] = promise > _SETTLED
        return after._joined(run)

    def _run(self, run: Run, white: Float[np.ndarray, "M D"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, the outputs and the log-likelihood."""
        prior = run.evaluate.model.prior
        assert prior is not None
        points, outputs, failed = run.evaluate.with_outputs(prior.colour(white))
        residuals = np.where(failed[:, None], np.nan, self.emulator.residuals(outputs))
        return residuals, outputs, squares(white) / 2 - points.potential

    def _joined(self, run: Run) -> "Multistart":
        """One that has come within a lower one's Gaussian would only follow it."""
        arrivals = self.arrivals.copy()
        order = np.argsort(_heights(run, self.white, self.residuals))
        for place, leader in enumerate(order):
            later = order[place + 1 :]
            offsets = self.white[later] - self.white[leader]
            inside = later[np.sum(offsets @ self.precisions[leader] * offsets, axis=1) < offsets.shape[1]]
            if arrivals[leader]:
                arrivals[leader] += arrivals[inside].sum()
                arrivals[inside] = 0
        return self._replace(arrivals=arrivals, running=self.running & (arrivals > 0))

    def _log_shares(self, run: Run) -> Float[np.ndarray, " S"]:
        """Each one's mass over the heaviest's, by Laplace's method."""
        log_mass = -_heights(run, self.white, self.residuals) - np.linalg.slogdet(self.precisions)[1] / 2
        log_mass[self.arrivals == 0] = -np.inf
        return log_mass - log_mass.max()

    def _concluded(self, run: Run) -> "Multistart":
        log_shares = self._log_shares(run)
        rows = np.flatnonzero(log_shares > -_MATTERS)
        roots = np.linalg.cholesky(np.linalg.inv(self.precisions[rows])).mT
        whole = len(rows) <= run.settings.most_modes and self.arrivals[rows].min() >= _FEWEST_ARRIVALS
        modes = Mixture.of(self.white[rows], roots, np.exp(log_shares[rows]))
        return self._replace(modes=modes, outcome="whole" if whole else "unsure")


def _weights(run: Run, residuals: Float[np.ndarray, "S Q"]) -> Float[np.ndarray, " S"]:
    """The slope of `_heights` by half of χ²."""
    model = run.evaluate.model
    return np.ones(len(residuals)) if model.noise is None else model.num_observations / squares(residuals)


def _heights(
    run: Run, white: Float[np.ndarray, "S D"], residuals: Float[np.ndarray, "S Q"]
) -> Float[np.ndarray, " S"]:
    """Φ, with noise that is unknown at the level which fits best."""
    model = run.evaluate.model
    misfits = (
        squares(residuals) if model.noise is None else model.num_observations * np.log(squares(residuals))
    )
    return (squares(white) + misfits) / 2
