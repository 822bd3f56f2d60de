"""An emulator of the outputs, and the likelihoods that follow from it.

The outputs are far smoother than their misfit (Cleary and others, arXiv:2001.03689). With a coarse model it
emulates their difference (Kennedy and O'Hagan, 2000). A bare log-likelihood is its own output.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from ..._fit import process
from ..._fit.mixture import squares
from ..._fit.process import Prediction, Process
from ..._targets.model import Model
from ..run import Run
from . import noise
from .archive import Archive
from .belief import Belief
from .noise import Level
from .sheet import Sheet

# The near runs: this share of those that were aimed at the posterior, within these limits.
_NEAR_SHARE = 0.8
_FEWEST_NEAR = 30
_MOST_NEAR = 600
_MOST_FAR = 600
# A prediction costs the square of the runs that a process holds. Only their number averages noise out, so
# the second limit is for a random simulator.
_MOST_HELD = 800, 1300
# Of tempering's many prior draws, it has room for so many for each input, and for one more.
_SURVEYED = 100
# The wide process aims to be accurate for this share of the others, if they are at most so many times as far.
_WIDE_SHARE = 0.75
_WIDEST = 20.0
# A misfit is poor at this chance, and gross if the noise's sd would have to be over three times as large.
_IMPROBABLE = 1e-4
_GROSS = 10
# Of the wide process's variance, after a search has looked wherever it was unsure. Any refit shifts its
# doubts a little, which would call for that search again.
_SEARCHED = 0.4
_BLOCK = 2**21


class Traits(NamedTuple):
    """What the runs have shown of the simulator."""

    read: Bool[np.ndarray, " D"]  # the unknowns that it reads. Others are the noise's alone.
    circles: Int[np.ndarray, "C 2"]  # the two coordinates of each periodic one
    random: bool = False
    chance: float = 0.0  # that a run fails wherever it is
    inflation: float = 1.0  # of the predicted variance, to match the last fresh runs' errors
    searched: bool = False  # no mass was missing in an earlier round, or in the fit that gave the runs
    listed: bool = False  # another search has listed the modes, so optimism has nothing to find

    def inputs(self, white: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M F"]:
        """The unknowns that it reads. Of a periodic one's two, it reads only the angle."""
        white = white.copy()
        white[:, self.circles] /= np.sqrt(squares(white[:, self.circles]) / 2 + 1e-300)[:, :, None]
        return white[:, self.read]


class Metric(NamedTuple):
    """From an archive's coefficients to residuals, which are white under the noise at one good run."""

    matrix: Float[np.ndarray, "R Q"]
    inverse: Float[np.ndarray, "Q R"]
    log_determinant: float = 0.0
    level: Level | None = None


class Misfit(NamedTuple):
    """Of the best run. With a bare log-likelihood there is no telling."""

    chi_square: float = 0.0
    size: int = 1

    @property
    def excess(self) -> float:
        """Beyond what the noise allows."""
        return max(self.chi_square - float(scipy.special.chdtri(self.size, _IMPROBABLE)), 0.0)

    @property
    def is_poor(self) -> bool:
        return self.excess > 0

    @property
    def is_gross(self) -> bool:
        return self.excess > _GROSS * self.size

    def __str__(self) -> str:
        return f"the best run has a chi-square of {self.chi_square:,.0f} on {self.size:,} observations"


class Guess(NamedTuple):
    belief: Belief
    residuals: Float[np.ndarray, "M Q"]
    slopes: Float[np.ndarray, "M Q"]  # of the log-likelihood, by the residuals
    variance: Float[np.ndarray, " M"]  # of all the residuals together, as a fresh run would show it


class Emulator(NamedTuple):
    archive: Archive
    traits: Traits
    metric: Metric
    near: Bool[np.ndarray, " N"]
    plain: Process
    corrected: Process | None  # of the difference from the coarse model
    wide: Process | None = None  # for the places beyond the near runs
    working: Process | None = None  # of whether a run works, where some have not
    misfit: Misfit = Misfit()

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        run: Run,
        archive: Archive,
        traits: Traits,
        aimed: int,
        last: "Emulator | None",
    ) -> "Emulator":
        """So many of the runs were `aimed` at the posterior."""
        model = run.evaluate.model
        metric = _metric(rng, model, archive)
        residuals = archive.coefficients @ metric.matrix
        near = _near(model, archive, residuals, traits, aimed)
        plain, corrected = _processes(rng, run, archive, traits, metric.matrix, near, last)
        inputs = traits.inputs(archive.white)
        bounded = plain.scales.bounded
        most = _room(run, inputs, False)
        wide = None
        rows, within = _spread_out(rng, residuals, near)
        if np.sum(~near[rows]) >= _FEWEST_NEAR:
            before = last and last.wide
            wide = process.fit(rng, inputs[rows], residuals[rows], within, bounded, before, most, True)
        working = None
        if not archive.worked.all():
            labels = archive.worked[:, None].astype(float)
            everywhere = np.ones(archive.size, bool)
            working = process.fit(rng, inputs, labels, everywhere, bounded, last and last.working, most)
        misfit = Misfit()
        if model.output is not None:
            misfit = Misfit(
                float(squares(residuals[archive.log_likelihood.argmax()])), model.num_observations
            )
        return cls(archive, traits, metric, near, plain, corrected, wide, working, misfit)

    @property
    def process(self) -> Process:
        """The better of the two, so that a coarse model can do no harm."""
        helps = self.corrected is not None and self.corrected.error < self.plain.error
        return self.corrected if self.corrected is not None and helps else self.plain

    def residuals(self, outputs: Float[np.ndarray, "M K"]) -> Float[np.ndarray, "M Q"]:
        return self.archive.encode(np.where(np.isfinite(outputs), outputs, 0)) @ self.metric.matrix

    def guess(self, run: Run, white: Float[np.ndarray, "M D"]) -> Guess:
        model = run.evaluate.model
        inputs = self.traits.inputs(white)
        parts = self._predictions(run, white, inputs)
        guesses = [self._scored(model, white[rows], source, found) for rows, source, found in parts]
        order = np.argsort(np.concatenate([rows for rows, _, _ in parts]))
        guess = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *guesses)
        if self.working is not None:
            works, doubt, _, _ = self.working.predict(inputs)
            margin = works[:, 0] * self.working.axes[0, 0] - (1 - self.traits.chance) / 2
            guess.belief.cautious[margin < 0] = -np.inf
            guess.belief.mean[margin < -np.sqrt(doubt[:, 0])] = -np.inf
        return guess

    def sheet(self, run: Run) -> Sheet | None:
        """Without the variance, which is most of the work. A bare log-likelihood has no residuals."""
        source = self.process

        def residuals(white: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M Q"]:
            mean = source.mean(self.traits.inputs(white))
            if source is self.corrected:
                mean += _coarse(run, self.archive, white) @ self.metric.matrix @ source.axes
            return mean

        return None if run.evaluate.model.output is None else Sheet(residuals, self.traits.read)

    def outputs(
        self, rng: np.random.Generator, run: Run, white: Float[np.ndarray, "M D"]
    ) -> Float[np.ndarray, "M K"]:
        """All of them, the omitted ones too. NaN for those that the model leaves undefined here."""
        archive = self.archive
        identity = np.eye(archive.coefficients.shape[1])
        plain, corrected = _processes(rng, run, archive, self.traits, identity, self.near, self)
        whole = Emulator(archive, self.traits, Metric(identity, identity), self.near, plain, corrected)
        coefficients = np.empty((len(white), len(identity)))
        inputs = self.traits.inputs(white)
        for rows, source, found in whole._predictions(run, white, inputs):
            coefficients[rows] = found.mean @ source.axes.T
        outputs = archive.decode(coefficients)
        outputs[:, archive.gaps >= np.median(archive.log_likelihood[self.near])] = np.nan
        return outputs

    def _predictions(
        self, run: Run, white: Float[np.ndarray, "M D"], inputs: Float[np.ndarray, "M F"]
    ) -> list[tuple[Int[np.ndarray, " L"], Process, Prediction]]:
        """Each position goes to the process that suits it."""
        source = self.process
        rows = np.arange(len(white))
        found = source.predict(inputs, np.inf if self.wide is None else 1.0)
        parts = []
        if source is self.corrected:
            coarse = _coarse(run, self.archive, white) @ self.metric.matrix
            found = found._replace(mean=found.mean + coarse @ source.axes)
            failed = np.isnan(coarse).any(axis=1)
            parts.append((rows[failed], self.plain, self.plain.predict(inputs[failed])))
            rows = rows[~failed]
            found = found.take(rows)
        if self.wide is not None:
            unsure = np.flatnonzero(found.radius + 2 * np.sqrt(found.total) / source.radius > 1)
            other = self.wide.predict(inputs[rows[unsure]])
            better = (found.radius[unsure] > 1) | (other.total < found.total[unsure])
            parts.append((rows[unsure[better]], self.wide, other.take(better)))
            found = found.take(np.delete(np.arange(len(rows)), unsure[better]))
            rows = np.delete(rows, unsure[better])
        return [(rows, source, found), *parts]

    def _scored(
        self, model: Model, white: Float[np.ndarray, "M D"], source: Process, found: Prediction
    ) -> Guess:
        mean, smooth, nugget, _ = found
        axes = source.axes
        inflation = self.traits.inflation if source is not self.wide else _SEARCHED**self.traits.searched
        variances = inflation * (smooth if self.traits.random else smooth + nugget)
        cap = self.archive.log_likelihood.max() + 2 + (white.shape[1] + self.misfit.excess) / 2
        size = int(self.traits.read.sum())
        if model.output is None:
            slopes = np.ones_like(mean) * axes
            # Nothing else bounds a log-likelihood that is extrapolated.
            value = np.minimum(mean[:, 0] * axes[0, 0], cap)
            belief = Belief.of(value, np.sqrt(variances[:, 0]), cap - value, variances[:, 0] / 2, cap, size)
        else:
            precision, constant = self._noise(model, white, mean @ axes.T)
            slopes = -precision[:, None] * mean
            error = np.sqrt(np.sum(slopes**2 * variances, axis=1) + squares(variances) * precision**2 / 2)
            misfit = precision * squares(mean) / 2
            penalty = precision * variances.sum(axis=1) / 2
            belief = Belief.of(constant - misfit, error, misfit, penalty, cap, min(size, len(axes)))
        if self.traits.listed:
            belief = belief._replace(mean=belief.cautious.copy(), reach=0 * belief.reach)
        return Guess(belief, mean @ axes.T, slopes @ axes.T, found.total)

    def _noise(
        self, model: Model, white: Float[np.ndarray, "M D"], residuals: Float[np.ndarray, "M Q"]
    ) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, " M"]]:
        """χ² over the residuals' square, and the rest of the log-likelihood."""
        metric = self.metric
        if model.noise is None:
            return np.ones(len(white)), np.zeros(len(white))
        if metric.level is not None:
            log_factors = metric.level.at(white)
            return np.exp(-log_factors), -(metric.log_determinant + model.num_observations * log_factors) / 2
        misfits, log_determinants = noise.misfits(
            model, white, residuals @ metric.inverse, self.archive.decode
        )
        return misfits / (squares(residuals) + 1e-300), -log_determinants / 2


def _metric(rng: np.random.Generator, model: Model, archive: Archive) -> Metric:
    if model.output is None:
        return Metric(np.ones((1, 1)), np.ones((1, 1)))
    best = archive.log_likelihood.argmax()
    white = archive.white[best]
    outputs = archive.decode(archive.coefficients[best])
    rows = np.diag(archive.units) if archive.basis is None else archive.basis * archive.units
    rows, log_determinant = noise.whitened(model, noise.at(model, white, outputs), rows)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 1e-13 * values[-1]
    vectors = vectors[:, kept]
    roots = np.sqrt(values[kept])
    level = None if model.noise is None else noise.level(rng, model, white, outputs)
    return Metric(vectors * roots, (vectors / roots).T, log_determinant, level)


def _near(
    model: Model, archive: Archive, residuals: Float[np.ndarray, "N Q"], traits: Traits, aimed: int
) -> Bool[np.ndarray, " N"]:
    """The runs that fit best, with all that could be draws of the posterior."""
    size = int(traits.read.sum())
    misfits = -residuals[:, 0] if model.output is None else squares(residuals) / 2
    misfits = np.where(archive.worked, misfits, np.inf)
    count = np.clip(int(_NEAR_SHARE * aimed), max(_FEWEST_NEAR, 3 * size), _MOST_NEAR)
    ordered = np.sort(misfits[archive.worked])
    near = misfits <= max(ordered[min(count, len(ordered)) - 1], ordered[0] + size + 3 * math.sqrt(size))
    # To choose by the misfit alone would favour the lucky runs of a random simulator.
    distances = squares(residuals - residuals[near].mean(axis=0))
    return distances <= distances[near].max() * (1 + traits.random)


def _spread_out(
    rng: np.random.Generator, residuals: Float[np.ndarray, "N Q"], near: Bool[np.ndarray, " N"]
) -> tuple[Int[np.ndarray, " M"], Bool[np.ndarray, " M"]]:
    """The runs of the wide process, and which of them it aims to fit. Of many, the nearer are kept."""
    distances = squares(residuals - residuals[near].mean(axis=0))
    far = np.flatnonzero(np.isfinite(distances) & ~near)
    if not len(far):
        return far, near[far]
    far = far[np.argsort(distances[far])]
    far = far[np.argsort(rng.exponential(size=len(far)) * (_FEWEST_NEAR + np.arange(len(far))))[:_MOST_FAR]]
    # More of the near runs would make it seem better than it is among the others.
    rows = np.union1d(far, rng.permutation(np.flatnonzero(near))[: len(far) // 3])
    reach = min(np.quantile(distances[far], _WIDE_SHARE), _WIDEST**2 * distances[near].max())
    return rows, distances[rows] <= max(reach, np.quantile(distances[far], 1 - _WIDE_SHARE))


def _room(run: Run, inputs: Float[np.ndarray, "N F"], random: bool) -> int:
    """The runs that a process may hold."""
    count, size = inputs.shape
    surveyed = 0 if run.emulate else min(count, run.settings.prior_draws)
    return min(_MOST_HELD[random], _SURVEYED * (size + 1) + count - surveyed)


def _processes(
    rng: np.random.Generator,
    run: Run,
    archive: Archive,
    traits: Traits,
    matrix: Float[np.ndarray, "R Q"],
    near: Bool[np.ndarray, " N"],
    last: Emulator | None,
) -> tuple[Process, Process | None]:
    model = run.evaluate.model
    bounded = np.full(model.dimension, model.space.link is not None)
    bounded[traits.circles] = False
    inputs = traits.inputs(archive.white)
    most = _room(run, inputs, traits.random)

    def fitted(targets: Float[np.ndarray, "N R"], before: Process | None) -> Process:
        rows = np.isfinite(targets).all(axis=1)
        residuals = targets[rows] @ matrix
        return process.fit(rng, inputs[rows], residuals, near[rows], bounded[traits.read], before, most)

    plain = fitted(archive.coefficients, last and last.plain)
    if run.coarse is None:
        return plain, None
    differences = archive.coefficients - _coarse(run, archive, archive.white)
    if np.isfinite(differences[near, 0]).mean() < 0.8:
        return plain, None
    return plain, fitted(differences, last and last.corrected)


def _coarse(run: Run, archive: Archive, white: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M R"]:
    model = run.evaluate.model
    assert run.coarse is not None and model.prior is not None
    present = True if model.present is None else model.present
    parts = []
    for block in np.array_split(white, math.ceil(len(white) * model.width / _BLOCK)):
        outputs = run.coarse(model.prior.colour(block))
        outputs = np.where(np.isfinite(outputs), outputs, np.where(present, np.nan, 0))
        parts.append(archive.encode(outputs))
    return np.vstack(parts)
