"""The stage that fits a nested Laplace approximation (Rue, Martino and Chopin, 2009) to a hierarchy.

In each round it measures the field's Gaussian given the hyperparameters, moves the field to its mean, and
takes Newton steps on the hyperparameters' marginal density. For a linear model the Gaussian is exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit import training
from ..._fit.approximation import Approximation, Components
from ..._fit.conditional import Conditional
from ..._fit.field_prior import FieldPrior
from ..._fit.low_rank import FEWEST_ROWS, LowRank
from ..._fit.maps import Chain
from ..._fit.mixture import GAUSSIAN, squares
from .. import newton
from ..adapt.adapt import placed
from ..run import Run
from . import hierarchy, hyperparameters, likelihood, other_modes
from .inner import Inner
from .site import Site

_MOST_ROUNDS = 6
# A squared white step, for each hyperparameter and one more, that is no reason for another round.
_SETTLED = 1.0
# The map must leave no more than this share of the force that the last fit does.
_GAIN = 0.8
# A force on each coordinate that leaves no reason to try another order of the profiles.
_CLOSE = 0.3
# One as large as the gradient itself: the model lacks the structure that the probes assumed.
_USELESS = 1.0


class Laplace(NamedTuple):
    """It ends as "fitted", with draws of its fit; or as "plain", if it finds no hierarchy worth a map."""

    points: Points
    fit: Approximation  # the one that it was given, until it has ended with a better
    hints: Int[np.ndarray, " H"]  # coordinates that may be scale parameters
    site: Site | None = None
    prior: FieldPrior | None = None
    parents: Int[np.ndarray, " H"] = np.zeros(0, int)
    root: Float[np.ndarray, "H H"] = np.zeros((0, 0))  # of their covariance
    conditional: Conditional | None = None
    probes: int = FEWEST_ROWS
    rounds_left: int = _MOST_ROUNDS
    outcome: str = ""

    def step(self, rng: np.random.Generator, run: Run) -> "Laplace":
        try:
            return self._advance(rng, run)
        except np.linalg.LinAlgError:
            # The probes assume a structure that the model need not have.
            return self._replace(outcome="plain")

    def _advance(self, rng: np.random.Generator, run: Run) -> "Laplace":
        if self.site is None:
            return self._find(rng, run.evaluate)
        if self.prior is None:
            few = run.evaluate.model.dimension <= run.settings.few_unknowns
            return self._bend(rng, run, self.site) if few else self._replace(outcome="plain")
        if self.rounds_left:
            return self._round(rng, run.evaluate, self.site, self.prior)
        if self.conditional is None:
            return self._replace(outcome="plain")
        return self._conclude(rng, run, self.site, _white(self.conditional, self.site), (self.conditional,))

    def _find(self, rng: np.random.Generator, evaluate: Evaluator) -> "Laplace":
        labels = self.fit.nearest(self.points.positions)
        main = int(np.bincount(labels).argmax())
        fit = self.fit._replace(components=_only(self.fit.components, main))
        site = Site.among(rng, self.points.take(labels == main), fit)
        found = hierarchy.declared(evaluate.model) or hierarchy.hidden(rng, evaluate, site, self.hints)
        if found is None:
            return self._replace(site=site)
        prior, parents = found
        probes = min(FEWEST_ROWS, 2 * len(prior.members) + 8)
        root = np.diag(site.spread[parents])
        return self._replace(site=site, prior=prior, parents=parents, root=root, probes=probes)

    def _round(
        self, rng: np.random.Generator, evaluate: Evaluator, site: Site, prior: FieldPrior
    ) -> "Laplace":
        last = self.conditional and self.conditional.likelihood
        found = likelihood.measure(rng, evaluate, site, prior, self.parents, self.probes, last)
        if found is None:
            return self._replace(rounds_left=0)
        conditional = Conditional(prior, found[0])
        inner = Inner(Chain((conditional,)))
        marginal = hyperparameters.marginal(rng, inner.evaluator(evaluate), prior.members)
        start = marginal(_white(conditional, site))
        step = np.zeros_like(start.positions)
        step[:, prior.members] = -start.positions[:, prior.members]
        point, _ = newton.line_search(marginal, start, step, np.ones(1))
        if np.isinf(point.potential[0]):
            return self._replace(rounds_left=0)
        point, root = hyperparameters.peak(rng, marginal, point, self.parents, self.root)

        gaussian = _gaussian(point.positions[0], site.spread, prior.members, self.parents, root)
        spread = site.spread.copy()
        spread[self.parents] = gaussian.widths[0, self.parents]
        way = squares(gaussian.whiten(start.positions, np.zeros(1, int)))[0]
        return self._replace(
            site=Site(
                conditional.forward(point.positions)[0][0], spread, inner.outer_fit(Approximation(gaussian))
            ),
            root=root,
            conditional=conditional,
            probes=found[1],
            rounds_left=0 if way < _SETTLED * (1 + len(root)) else self.rounds_left - 1,
        )

    def _bend(self, rng: np.random.Generator, run: Run, site: Site) -> "Laplace":
        """Few unknowns with no field among them can all count as hyperparameters."""
        centre = run.evaluate(site.centre[None])
        if np.isinf(centre.potential[0]):
            return self._replace(outcome="plain")
        parents = np.arange(len(site.centre))
        peak, root = hyperparameters.peak(rng, run.evaluate, centre, parents, np.diag(site.spread))
        return self._replace(parents=parents, root=root)._conclude(rng, run, site, peak.positions, ())

    def _conclude(
        self,
        rng: np.random.Generator,
        run: Run,
        site: Site,
        white: Float[np.ndarray, "1 D"],
        maps: tuple[Conditional, ...],
    ) -> "Laplace":
        """With the profiles of the hyperparameters, whose peak is at `white` inside the `maps`."""
        evaluate = run.evaluate
        size = run.record.size
        members = maps[0].prior.members if maps else self.parents[:0]
        marginal = hyperparameters.marginal(rng, Inner(Chain(maps)).evaluator(evaluate), members)
        peak = marginal(white)
        if np.isinf(peak.potential[0]):
            return self._replace(outcome="plain")
        mean = white[0].copy()
        mean[self.parents] = 0
        gaussian = _gaussian(mean, site.spread, members, self.parents, np.eye(len(self.root)))
        # Profiles alone must be close, since they take the place of a learned map.
        least = _USELESS if maps else _CLOSE
        best = None
        for marginals in hyperparameters.profiles(marginal, peak, self.parents, self.root):
            fit = Approximation(gaussian, Chain((*maps, marginals)), GAUSSIAN)
            draws = evaluate(fit.colour(rng.standard_normal((size, len(mean))), np.zeros(size, int))).finite()
            if draws.size < size / 2:
                continue
            before = training.misfit(self.fit, draws, self.fit.nearest(draws.positions))
            after = training.misfit(fit, draws)
            if after < min(least, _GAIN * before):
                least = after
                best = fit, draws
            if least < _CLOSE:
                break
        return self._replace(outcome="plain") if best is None else self._with_modes(rng, run, *best)

    def _with_modes(self, rng: np.random.Generator, run: Run, fit: Approximation, draws: Points) -> "Laplace":
        evaluate = run.evaluate
        settings = run.settings
        size = run.record.size
        if self.prior is not None and evaluate.model.dimension <= settings.searched_unknowns:
            inner = Inner.of(fit)
            assert isinstance(fit.components, LowRank)
            main = fit.components.dense()
            found = other_modes.search(
                rng, evaluate, self.fit, self.points, inner, main, self.parents, settings.most_modes
            )
            if found.size > 1:
                fit = inner.outer_fit(Approximation(found))
                points = inner.outer_points(evaluate, placed(rng, inner.evaluator(evaluate), found, size))
                # A neck that the map misplaces falls into pieces, which only look like modes.
                if not training.misfit(fit, points, fit.nearest(points.positions)) < _USELESS:
                    return self._replace(outcome="plain")
                return self._replace(points=points, fit=fit, outcome="fitted")
        if other_modes.are_lost(evaluate, self.fit, self.points, fit, draws):
            return self._replace(outcome="plain")
        return self._replace(
            points=draws.take(np.resize(np.arange(draws.size), size)), fit=fit, outcome="fitted"
        )


def _only(components: Components, label: int) -> Components:
    return components.take(label) if isinstance(components, LowRank) else components.take([label])


def _white(conditional: Conditional, site: Site) -> Float[np.ndarray, "1 D"]:
    centre = site.centre[None]
    return conditional.inverse(centre, centre)[0]


def _gaussian(
    mean: Float[np.ndarray, " D"],
    spread: Float[np.ndarray, " D"],
    members: Int[np.ndarray, " L"],
    parents: Int[np.ndarray, " H"],
    root: Float[np.ndarray, "H H"],
) -> LowRank:
    """White members, hyperparameters with this root, and any other unknowns with their spread."""
    widths = spread.copy()
    widths[members] = 1
    widths[parents] = np.linalg.norm(root, axis=0)
    _, scales, axes = np.linalg.svd(root / widths[parents])
    directions = np.zeros((1, len(parents), len(mean)))
    directions[0][:, parents] = axes
    return LowRank.base(mean).reshaped(widths[None], directions, scales[None])
