"""The stage that trains the emulator, on runs at its own draws, until more would save less than they cost."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation import probes
from ..._evaluation.points import Points
from ..._fit import ridge
from ..._fit.approximation import Approximation
from ..._fit.low_rank import LowRank, joined
from ..._fit.mixture import Mixture, squares
from ..._fit.weights import effective_size, from_logs
from ..._targets.model import Model
from ..explore.starts import NoStart
from ..run import Run
from . import coarse, rivals
from .basis import Basis
from .emulator import Emulator
from .tempering import PARTICLES, temper
from .training import MOST_RUNS, Training

_PRIOR_RUNS = 100
_FEWEST_RUNS = 16
_MOST_LAUNCHES = 8
# Each fit has this share more runs than the last.
_GROWTH = 0.25
# The share of runs at tempered draws.
_HOT = 0.2
# Fewer fresh runs could not vouch for the emulator.
_FEWEST_FRESH = 80
# The worst ESS of thousands of quantities is about this many times under the usual one.
WORST = 2.5
# With its memory full, it goes on only while the emulator's error falls by this factor a step.
_PROGRESS = 0.8
_ROUGH_DRAWS = 1000
# A direction that keeps this share of the prior's width is left to it.
_UNINFORMED = 0.99

RIVAL = (
    "The posterior has a further mode, which little of the prior leads to and which these draws miss. Break "
    "the model's symmetry, or narrow the prior to one mode at a time."
)
_RANDOM = (
    "Two runs at one position differed by {change:.2g} in the log density. Among so many unknowns it cannot "
    "give the posterior of a random simulator's mean. Keep fewer modes, or average more within each run."
)


class Regress(NamedTuple):
    """It ends as "trained"; or as "rivalled", if there is a mode that the emulator does not know."""

    points: Points  # the latest runs at draws of the emulated posterior
    fit: Approximation
    basis: Basis
    training: Training
    kernels: tuple[ridge.Kernel, ...]  # for the errors, and for the noise if that is a function
    emulator: Emulator
    spent: int
    error: float = math.inf  # the sd of log(true / emulated density) over the latest fresh runs
    efficiency: float = 0.0  # of those runs, as importance draws
    sufficient: bool = False
    outcome: str = ""

    @classmethod
    def begin(cls, rng: np.random.Generator, run: Run, known: Float[np.ndarray, "H D"]) -> "Regress":
        """From the runs that were given, and from draws of the prior unless those are enough."""
        evaluate = run.evaluate
        model = evaluate.model
        assert model.prior is not None
        basis = Basis.of(model)
        training = Training.empty(model, basis.num_read)
        before = evaluate.evaluations
        points, outputs = _given(run)
        for _ in range(_MOST_LAUNCHES + 1):
            if points.size:
                white = basis.white(model, points.positions)
                training = training.extended(model, points.positions, white, outputs)
            launched = evaluate.evaluations > before
            if training.size >= (_FEWEST_RUNS if launched else _PRIOR_RUNS) and points.size:
                break
            count = min(_whole(run, _PRIOR_RUNS), max(evaluate.remaining, _FEWEST_RUNS))
            positions = basis.positions(model, rng.standard_normal((count, model.dimension)))
            if not launched:
                positions[: len(known)] = known[:count]
            points, outputs = _worked(*evaluate.with_outputs(positions)[:2])
        else:
            raise NoStart
        focus = min(training.size, PARTICLES)
        kernels, emulator = _trained(rng, run, basis, training, (basis.kernel,) * 2, focus)
        prior = Approximation(LowRank.base(np.asarray(model.prior.mean, float), model.prior.covariance))
        spent = evaluate.evaluations - before
        return cls(points.take(slice(-focus, None)), prior, basis, training, kernels, emulator, spent)

    def step(self, rng: np.random.Generator, run: Run) -> "Regress":
        if self.sufficient:
            found = rivals.exist(rng, run, self.basis, self.training, self.emulator, self.points)
            return self._replace(outcome="rivalled" if found else "trained")
        after = self._learn(rng, run, _whole(run, _GROWTH * self.training.size))
        if run.emulate:
            after._note_error(run)
        size = after.training.size
        # The variance of the log weights falls about as 1 / runs, and the chains cost its exponential.
        variance = -math.log(max(after.efficiency, 1e-6))
        pays = 2 * WORST * run.min_ess * variance * math.exp(variance) > size
        if size >= MOST_RUNS or after.spent > 3 * MOST_RUNS:
            pays &= after.emulator.error_variances.sum() < _PROGRESS**2 * self.emulator.error_variances.sum()
        elif after.points.size < _FEWEST_FRESH:
            pays = True
        return after._replace(sufficient=not pays)

    def runs_needed(self, run: Run) -> int:
        """If the variance of the log weights goes on falling as 1 / runs."""
        size = self.training.size
        known = self.efficiency > 0.1
        variance = -math.log(self.efficiency) if known else min(self.emulator.error_variances.sum(), 9)
        sizes = np.linspace(size, max(size, MOST_RUNS), 20)
        chains = WORST * run.min_ess * (2 * np.exp(np.minimum(variance * size / sizes, 4)) - 1)
        return (
            int(np.min(sizes - size + chains))
            + run.settings.fewest_prior_draws
            + 3 * run.evaluate.round_width
        )

    def rough(self, rng: np.random.Generator, run: Run) -> list[Points]:
        """Ensembles of the emulated posterior, once it has learned from all that is left of the budget."""
        stage = self
        while (left := run.evaluate.remaining) >= _FEWEST_RUNS:
            count = _whole(run, _GROWTH * stage.training.size)
            stage = stage._learn(rng, run, left if left < count + _FEWEST_RUNS else count)
        checked = f"On the last fresh runs the log density had an error of {stage.error:.2g}."
        checked = checked if math.isfinite(stage.error) else "No fresh run has checked them yet."
        run.note(emulation=f"The draws are emulated, from {stage.training.size:,} runs. {checked}")
        stage._note_error(run)
        return emulated_draws(rng, run, stage.basis, stage.emulator)

    def _note_error(self, run: Run) -> None:
        run.note(emulator_error=self.error if math.isfinite(self.error) else math.nan)

    def _learn(self, rng: np.random.Generator, run: Run, count: int) -> "Regress":
        model = run.evaluate.model
        emulator = self.emulator
        tempered = temper(rng, emulator)
        hot = tempered.hot[rng.permutation(len(tempered.hot))[: int(_HOT * count)]]
        coordinates = np.vstack([hot, tempered.design(rng, emulator, count - len(hot))])
        white = emulator.placed(rng.standard_normal((count, model.dimension)), coordinates)
        # Under `emulate` the evaluator leaves it to the stage to see if the model is random.
        twins = run.emulate and not self.efficiency and len(hot) >= 2
        if twins:
            white[1] = white[0]
        points, outputs, _ = run.evaluate.with_outputs(self.basis.positions(model, white))
        if twins and np.isfinite(points.potential[:2]).all():
            _doubt_if_random(run, points.potential[:2])
        worked = np.isfinite(points.potential)
        fresh = worked & (np.arange(count) >= len(hot))
        after = self._replace(
            spent=self.spent + count, fit=as_fit(model, self.basis, emulator, tempered.dynamics.gaussians)
        )
        if not fresh.any():
            return after
        found = log_weights(emulator, white, points)[fresh]
        training = self.training.extended(model, points.positions[worked], white[worked], outputs[worked])
        focus = min(training.size, max(len(found), 2 * _FEWEST_RUNS))
        kernels, emulator = _trained(rng, run, self.basis, training, self.kernels, focus)
        return after._replace(
            points=points.values().take(np.flatnonzero(fresh)[-max(run.evaluate.round_width, 128) :]),
            training=training,
            kernels=kernels,
            emulator=emulator,
            error=float(found.std()) if len(found) > 1 else self.error,
            efficiency=float(effective_size(from_logs(found))) / len(found),
        )


def log_weights(
    emulator: Emulator, white: Float[np.ndarray, "M D"], points: Points
) -> Float[np.ndarray, " M"]:
    """Of the true posterior over the emulated one."""
    found = emulator.misfit(emulator.coordinates(white))[0] + squares(white) / 2 - points.potential
    return np.where(np.isfinite(found), found, -np.inf)


def emulated_draws(rng: np.random.Generator, run: Run, basis: Basis, emulator: Emulator) -> list[Points]:
    """With the emulated Φ, which lacks a constant."""
    model = run.evaluate.model
    size = min(run.record.size, PARTICLES)
    count = max(1, min(_ROUGH_DRAWS, 2**24 // model.dimension) // size)
    ensembles = []
    for coordinates in np.split(temper(rng, emulator).draws(rng, emulator, count * size), count):
        white = emulator.placed(rng.standard_normal((size, model.dimension)), coordinates)
        ensembles.append(
            Points(basis.positions(model, white), emulator.misfit(coordinates)[0] + squares(white) / 2)
        )
    return ensembles


def as_fit(model: Model, basis: Basis, emulator: Emulator, gaussians: Mixture) -> Approximation:
    """The same Gaussians, among all the unknowns."""
    assert model.prior is not None
    fits = []
    for mean, root in zip(
        basis.positions(model, gaussians.means @ emulator.directions), gaussians.roots, strict=True
    ):
        scales, axes = np.linalg.eigh(root)
        informed = scales < _UNINFORMED
        directions = basis.unrotated(axes.T[informed] @ emulator.directions)
        prior = LowRank.base(mean, model.prior.covariance)
        fits.append(prior.reshaped(prior.widths, directions[None], scales[None, informed]))
    return Approximation(joined(fits, gaussians.weights))


def _trained(
    rng: np.random.Generator,
    run: Run,
    basis: Basis,
    training: Training,
    kernels: tuple[ridge.Kernel, ...],
    focus: int,
) -> tuple[tuple[ridge.Kernel, ...], Emulator]:
    white = training.white
    slopes = coarse.slopes(run, basis, training, focus)
    errors = ridge.fit(rng, kernels[0], white, training.errors.scores - white @ slopes, focus)
    errors = errors._replace(ridge=errors.ridge._replace(slopes=errors.ridge.slopes + slopes))
    noise = training.log_variances and ridge.fit(rng, kernels[1], white, training.log_variances.scores, focus)
    kernels = tuple(fitted.kernel for fitted in (errors, noise) if fitted is not None)
    return kernels, Emulator.of(training, errors, noise, run.evaluate.model.present)


def _doubt_if_random(run: Run, potentials: Float[np.ndarray, " 2"]) -> None:
    if change := probes.gap(potentials[:1], potentials[1:], run.evaluate.model.dtype):
        run.doubt(_RANDOM.format(change=change))


def _given(run: Run) -> tuple[Points, Float[np.ndarray, "M K"]]:
    """The runs that were paid for before, with the best fits last."""
    model = run.evaluate.model
    assert model.prior is not None
    if run.given is None:
        return Points(np.empty((0, model.dimension)), np.empty(0)), np.empty((0, model.width))
    positions, outputs = run.given
    points, outputs = _worked(
        Points(positions, np.asarray(model.score(positions, outputs)[0], float)), outputs
    )
    misfits = points.potential - squares(model.prior.whiten(points.positions)) / 2
    rows = np.argsort(-misfits)
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_RUNS)).astype(int)]
    return points.take(rows), outputs[rows]


def _worked(points: Points, outputs: Float[np.ndarray, "M K"]) -> tuple[Points, Float[np.ndarray, "W K"]]:
    worked = np.isfinite(points.potential)
    return points.values().take(worked), outputs[worked]


def _whole(run: Run, count: float) -> int:
    """About `count` runs, in full rounds."""
    return run.evaluate.filling(max(round(count), run.evaluate.round_width))
