"""The stage that refines an emulator, round by round, until fresh runs bear it out."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._algebra.threads import one_blas_thread
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit import clusters
from ..._fit.approximation import Approximation
from ..._fit.mixture import Mixture, squares
from ..explore.starts import NoStart
from ..run import Run
from . import annealing, design, noise, verdict
from .annealing import Ladder, Likelihoods, Population
from .archive import Archive
from .design import Design, Role
from .emulator import Emulator, Traits
from .verdict import Trial, Twins, Verdict

# A round has at least so many runs, in whole batches.
_ROUND = 50
# A search for any positive density gives up after this many runs that all failed.
_MOST_FAILED_RUNS = 250
_FEWEST_WORKED = 8
# The check may pass in the next round, if it is this near.
_CLOSE = 4.0
_HINTS = 4


class Emulate(NamedTuple):
    """It ends as "checked"."""

    points: Points
    archive: Archive
    traits: Traits
    suspects: Bool[np.ndarray, " D"]  # unknowns that the noise reads, and perhaps nothing else
    aimed: int  # runs that were aimed at a posterior, and not drawn from the prior
    design: Design | None = None  # of the next round
    emulator: Emulator | None = None
    posterior: Population | None = None
    twins: Twins = Twins()
    verdicts: tuple[Verdict, ...] = ()
    outcome: str = ""

    @classmethod
    def begin(cls, run: Run, archive: Archive) -> "Emulate":
        model = run.evaluate.model
        assert model.prior is not None
        points = Points(np.asarray(model.prior.mean, float)[None], np.full(1, np.inf))
        everything = np.ones(model.dimension, bool)
        return cls(
            points, archive, Traits(everything), everything, 0 if run.given is None else len(run.given[0])
        )

    @property
    def fit(self) -> Approximation | None:
        return None

    def step(self, rng: np.random.Generator, run: Run) -> "Emulate":
        evaluate = run.evaluate
        model = evaluate.model
        assert model.prior is not None
        if self.design is None:
            return self._refitted(rng, run, None)
        evaluate.require(1 + evaluate.seats_taken)
        room = min(len(self.design.white), evaluate.remaining) - evaluate.seats_taken
        planned = self.design.first(room)
        points, outputs, _ = evaluate.with_outputs(model.prior.colour(planned.white))
        log_likelihood = squares(planned.white) / 2 - points.potential
        with one_blas_thread(model.dimension):
            archive = self.archive.added(model, planned.white, outputs, log_likelihood)
            if evaluate.failures == evaluate.evaluations >= _MOST_FAILED_RUNS:
                raise NoStart
            after = self._replace(archive=archive, points=points.values())
            if self.emulator is None:
                return after._refitted(rng, run, None)
            guess = self.emulator.guess(run, planned.white)
            trial = Trial(planned, guess, log_likelihood, self.emulator.residuals(outputs) - guess.residuals)
            twins = self.twins.added(trial)
            traits = verdict.traits_after(trial, self.traits, twins, outputs)
            tried = (planned.white != planned.white[planned.partners])[trial.rows(Role.VARIANT)]
            suspects = self.suspects & (tried.sum(axis=0) < 2)
            after = after._replace(traits=traits, twins=twins, suspects=suspects, aimed=self.aimed + room)
            return after._refitted(rng, run, trial)

    def _refitted(self, rng: np.random.Generator, run: Run, trial: Trial | None) -> "Emulate":
        model = run.evaluate.model
        assert model.prior is not None
        archive = self.archive
        count = round_size(run.evaluate)
        if archive.worked.sum() < _FEWEST_WORKED:
            return self._replace(design=Design.of_prior(rng, count, model.dimension))
        emulator = Emulator.fit(rng, run, archive, self.traits, self.aimed, self.emulator)
        ladder = annealing.climb(rng, likelihoods_of(run, emulator), model.dimension, self._hints(rng))
        posterior = ladder.cautious
        potential = squares(posterior.white) / 2 - posterior.likelihoods[:, 1]
        points = Points(model.prior.colour(posterior.white[:32]), potential[:32])
        after = self._replace(points=points, emulator=emulator, posterior=posterior)
        if self.emulator is None:
            best = archive.log_likelihood.argmax()
            outputs = archive.decode(archive.coefficients[best])
            after = after._replace(suspects=noise.reads(rng, model, archive.white[best], outputs))
            shortfall = (
                np.median(emulator.guess(run, posterior.white[:100]).error) / run.settings.emulator_error
            )
        else:
            assert trial is not None
            found = verdict.judge(run, trial, self.twins, self.emulator, emulator, ladder)
            after = after._replace(verdicts=(*self.verdicts, found))
            if found.shortfall(run) <= 1:
                return after._replace(outcome="checked")
            shortfall = found.error / run.settings.emulator_error
        planned = design.plan(rng, run, emulator, ladder, count, bool(shortfall < _CLOSE), after.suspects)
        return after._replace(design=planned)

    def _hints(self, rng: np.random.Generator) -> Mixture:
        """The last posterior, and the best runs that it does not cover."""
        archive = self.archive
        dimension = archive.white.shape[1]
        order = np.argsort(-archive.log_likelihood)[: archive.worked.sum()]
        best = archive.white[order[: max(4 * dimension, min(len(order) // 4, 200))]]
        if self.posterior is None:
            known = Mixture.of([best.mean(axis=0)], [np.diag(best.std(axis=0) + 1e-9)], [1.0])
            known = clusters.refit(rng, known, clusters.Cloud(best, np.full(len(best), 1 / len(best))))
        else:
            known = self.posterior.mixture
        best = best[:_HINTS]
        strays = best[known.squared_radii(best).min(axis=0) > 10 + 2 * dimension]
        if not len(strays):
            return known
        roots = np.tile(known.roots[known.weights.argmax()], (len(strays), 1, 1))
        return clusters.join([known, Mixture.of(strays, roots, np.ones(len(strays)))], [0.6, 0.4])


def round_size(evaluate: Evaluator) -> int:
    batch = evaluate.batch_size or _ROUND
    return batch * math.ceil(0.8 * _ROUND / batch)


def likelihoods_of(run: Run, emulator: Emulator) -> Likelihoods:
    def likelihoods(white: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M 2"]:
        guess = emulator.guess(run, white)
        return np.column_stack([guess.optimistic, guess.cautious])

    return likelihoods
