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
from ..._targets.model import Model
from ..explore.starts import NoStart
from ..run import Run
from . import design, noise, verdict
from .annealing import Believe, Population
from .archive import Archive
from .design import Aim, Design, Role
from .emulator import Emulator, Traits
from .ladder import climb, with_earlier
from .verdict import Trial, Twins, Verdict

# A round has at least so many runs, in whole batches.
_ROUND = 50
# A search for any positive density gives up after this many runs that all failed.
_MOST_FAILED_RUNS = 250
_FEWEST_WORKED = 8
# The check may pass in the next round, if it is this near.
_CLOSE = 4.0
_HINTS = 4
_SHOWN = 32
# With this share unresolved though the draws are right, scouts will hardly catch up.
_BLIND = 0.95
# Of given runs, this share is taken to have been aimed at a posterior like this one.
_AIMED_SHARE = 0.6
# No forecast is for more than this multiple of the runs so far.
_FARTHEST = 3.0


class Emulate(NamedTuple):
    """It ends as "checked"; or as "misfit", if that is so but the best fit is absurd.

    As a proposal for exact draws it may also end as "rugged", if it stays blind between the modes; or as
    "unchecked".
    """

    points: Points
    archive: Archive
    traits: Traits
    suspects: Bool[np.ndarray, " D"]  # unknowns that the noise reads, and perhaps nothing else
    given: int = 0  # the runs that it has taken from the caller
    aimed: int = 0  # those that were aimed at the posterior
    scouts: int = 0  # and at higher temperatures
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
        points = run.record.points or Points(np.asarray(model.prior.mean, float)[None], np.full(1, np.inf))
        everything = np.ones(model.dimension, bool)
        return cls(points, archive, Traits(everything, model.space.circles), everything)

    @property
    def fit(self) -> Approximation | None:
        return None

    def step(self, rng: np.random.Generator, run: Run) -> "Emulate":
        evaluate = run.evaluate
        model = evaluate.model
        assert model.prior is not None
        if self.design is None or (run.given is not None and len(run.given[0]) > self.given):
            with one_blas_thread(model.dimension):
                return self._with_given(run)._refitted(rng, run, None)
        # Exact draws must not depend on where a budget once ended, so only whole rounds lead to them.
        evaluate.require(1 + evaluate.seats_taken if run.emulate else len(self.design.white))
        count = min(len(self.design.white), evaluate.remaining) - evaluate.seats_taken
        planned = self.design.first(count)
        points, outputs, _ = evaluate.with_outputs(model.prior.colour(planned.white))
        if evaluate.failures == evaluate.evaluations >= _MOST_FAILED_RUNS:
            raise NoStart
        log_likelihood = squares(planned.white) / 2 - points.potential
        scouts = int(np.sum(planned.roles == Role.SCOUT))
        with one_blas_thread(model.dimension):
            after = self._replace(
                points=points.values(),
                archive=self.archive.added(model, planned.white, outputs, log_likelihood),
                aimed=self.aimed + count - scouts,
                scouts=self.scouts + scouts,
            )
            if self.emulator is None:
                return after._refitted(rng, run, None)
            guess = self.emulator.guess(run, planned.white)
            trial = Trial(planned, guess, log_likelihood, self.emulator.residuals(outputs) - guess.residuals)
            twins = self.twins.added(trial)
            tried = (planned.white != planned.white[planned.partners])[trial.rows(Role.VARIANT)]
            after = after._replace(
                traits=verdict.traits_after(trial, self.traits, twins, outputs),
                twins=twins,
                suspects=self.suspects & (tried.sum(axis=0) < 2),
            )
            return after._refitted(rng, run, trial)

    def among(self, rng: np.random.Generator, run: Run, archive: Archive, modes: Mixture) -> "Emulate":
        """Taken up again, with runs at all the `modes` that another search has listed."""
        assert self.posterior is not None
        modes = modes._replace(weights=np.full(modes.size, 1 / modes.size))
        count = run.evaluate.filling(_ROUND * modes.size)
        white = modes.colour(
            rng.standard_normal((count, archive.white.shape[1])), np.arange(count) % modes.size
        )
        return self._replace(
            archive=archive,
            traits=self.traits._replace(listed=True),
            design=design.part(white, Role.PROBE),
            posterior=self.posterior._replace(mixture=modes),
            verdicts=(),
            outcome="",
        )

    def predictions(self, run: Run, hidden: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M K"] | None:
        model = run.evaluate.model
        assert model.prior is not None
        if self.emulator is None:
            return None
        with one_blas_thread(model.dimension):
            return self.emulator.outputs(np.random.default_rng(0), run, model.prior.whiten(hidden))

    def runs_needed(self, run: Run) -> int:
        """The errors fall as a power of the runs, and roughly as their inverse."""
        size = round_size(run.evaluate)
        excesses = [min(max(each.excesses(run.settings).values()), _FARTHEST) for each in self.verdicts[-2:]]
        lacking = (np.nanmin([*excesses, _FARTHEST]) - 1) * self.archive.size
        if self.traits.searched and not self.verdicts:
            lacking = 0
        exact = 0 if run.emulate else 2 * int(run.min_ess)
        return exact + size * max(2, math.ceil(lacking / size))

    def _with_given(self, run: Run) -> "Emulate":
        """A resume may bring more of them."""
        model = run.evaluate.model
        assert model.prior is not None
        if run.given is None:
            return self
        hidden, outputs = (leaf[self.given :] for leaf in run.given)
        white = model.prior.whiten(hidden)
        log_likelihood = squares(white) / 2 - _potential(model, hidden, outputs)
        return self._replace(
            archive=self.archive.added(model, white, outputs, log_likelihood),
            given=self.given + len(white),
            aimed=self.aimed + int(_AIMED_SHARE * len(white)),
        )

    def _refitted(self, rng: np.random.Generator, run: Run, trial: Trial | None) -> "Emulate":
        model = run.evaluate.model
        settings = run.settings
        assert model.prior is not None
        archive = self.archive
        count = round_size(run.evaluate)
        if archive.worked.sum() < _FEWEST_WORKED:
            if not run.emulate:
                return self._replace(outcome="unchecked")
            known = (
                np.empty((0, model.dimension)) if run.start is None else model.prior.whiten(run.start[None])
            )
            return self._replace(design=Design.of_prior(rng, count, known[: not archive.size]))
        emulator = Emulator.fit(rng, run, archive, self.traits, self.aimed, self.emulator)
        believe = belief_of(run, emulator)
        if self.traits.searched and self.emulator and trial and not trial.has_surprise:
            believe = with_earlier(believe, belief_of(run, self.emulator))
        ladder = climb(rng, believe, model.dimension, self._hints(rng), emulator.sheet(run))
        posterior = ladder.cautious
        potential = squares(posterior.white) / 2 - posterior.belief.cautious
        points = Points(posterior.white, potential).take(rng.permutation(len(potential))[:_SHOWN])
        points = points._replace(positions=model.prior.colour(points.positions))
        after = self._replace(points=points, emulator=emulator, posterior=posterior)
        if self.emulator is None or trial is None:
            best = archive.log_likelihood.argmax()
            outputs = archive.decode(archive.coefficients[best])
            after = after._replace(suspects=noise.reads(rng, model, archive.white[best], outputs))
            error = np.median(posterior.belief.error)
            known = (
                self.given >= settings.fewest_emulated_runs / 2 and error < _CLOSE * settings.emulator_error
            )
            after = after._replace(
                traits=self.traits._replace(searched=bool(known and not emulator.misfit.is_poor))
            )
        else:
            found = verdict.judge(run, trial, self.twins, self.emulator, emulator, ladder)
            after = after._replace(verdicts=(*self.verdicts, found))
            if outcome := after._outcome(run, found, emulator):
                return after._replace(outcome=outcome)
            if self.traits.random and found.is_whole(settings) and not after._lacks_search(run, emulator):
                # Its mean takes many more rounds.
                after = after._replace(traits=self.traits._replace(searched=True))
            error = found.error
        aim = Aim.CHECK if error < _CLOSE * settings.emulator_error else Aim.REFINE
        if error < settings.emulator_error and after._lacks_search(run, emulator):
            aim = Aim.SEARCH
        return after._replace(design=design.plan(rng, run, emulator, ladder, count, aim, after.suspects))

    def _lacks_search(self, run: Run, emulator: Emulator) -> bool:
        """A poor fit may be a false mode. Given runs have had their search, unless the fit is absurd."""
        settings = run.settings
        misfit = emulator.misfit
        poor = misfit.is_gross or (misfit.is_poor and run.given is None)
        few = self.archive.size < settings.fewest_emulated_runs and not self.traits.searched
        return run.emulate and (few or (poor and self.scouts < settings.scouts_after_misfit))

    def _outcome(self, run: Run, found: Verdict, emulator: Emulator) -> str:
        settings = run.settings
        if not run.emulate:
            # A gap in a proposal costs many more runs than a round does.
            if len(self.verdicts) > 1 and all(each.passes(settings) for each in self.verdicts[-2:]):
                return "checked"
            spent = len(self.verdicts) * round_size(run.evaluate) >= settings.runs_for_proposal
            # Among sharp modes the first twins may differ, as a random simulator's would.
            last = spent or (self.traits.random and len(self.verdicts) > 2)
            blind = [
                each.unresolved > _BLIND and (last or each.error < settings.emulator_error)
                for each in self.verdicts[-3:]
            ]
            if sum(blind) >= 2 and not self.traits.listed:
                return "rugged"
            if last:
                usable = found.passes(settings, settings.proposal_lenience) and not self.traits.random
                return "checked" if usable else "unchecked"
            return ""
        if not found.passes(settings) or self._lacks_search(run, emulator):
            return ""
        return "misfit" if emulator.misfit.is_gross else "checked"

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


def _potential(
    model: Model, hidden: Float[np.ndarray, "M D"], outputs: Float[np.ndarray, "M K"]
) -> Float[np.ndarray, " M"]:
    """In blocks, since the outputs may be long."""
    blocks = np.array_split(np.arange(len(hidden)), 1 + outputs.size // 2**22)
    return np.concatenate([model.score(hidden[rows], outputs[rows])[0] for rows in blocks if len(rows)])


def round_size(evaluate: Evaluator) -> int:
    batch = evaluate.batch_size or _ROUND
    return batch * math.ceil(0.8 * _ROUND / batch)


def belief_of(run: Run, emulator: Emulator) -> Believe:
    return lambda white: emulator.guess(run, white).belief
