"""The look for mass that an earlier posterior lacks: a new prior, or fewer data, can open another mode."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._algebra import halton
from ..._evaluation.points import Points, concatenate
from ..._fit import clusters
from ..._fit.approximation import Components
from ..._fit.low_rank import LowRank
from ..._fit.mixture import Mixture
from ..._fit.proposal import Proposal
from ..explore import challenge, leads, modes, starts
from ..run import Run
from .earlier import draws_of

# Of the earlier draws, so many that the fit covers least are run.
_WITNESSES = 8
# In its log, how much denser the posterior is where a proposal is too thin for importance sampling.
_THIN = 4.0
# One draw from the prior in so many goes twice as far.
_STRETCHED = 6
# Newton's method may take so many runs, and from values alone so many more for each entry of a Hessian.
_FOLLOWING_RUNS = 1200
_RUNS_AN_ENTRY = 8
# In its log, how much heavier a mode may be than Laplace's approximation says. So many runs then weigh it.
_LAPLACE_ERROR = 2.0
_RUNS_A_MODE = 16


class Found(NamedTuple):
    leads: Float[np.ndarray, "H D"]  # where the proposal misses so much that the posterior is another
    gaussians: Mixture | None = None  # on all that it misses


def witnesses(run: Run, proposal: Proposal) -> Float[np.ndarray, "W D"]:
    """A fit can lose a light mode, or a tail, that the earlier draws had."""
    draws = np.unique(draws_of(run), axis=0)
    return draws[np.argsort(proposal.log_density(draws))[:_WITNESSES]]


def are_uncovered(points: Points, proposal: Proposal, log_integral: float) -> np.ndarray:
    return -points.potential - log_integral - proposal.log_density(points.positions) > _THIN


def around(
    rng: np.random.Generator, run: Run, proposal: Proposal, log_integral: float, hints: Points, full: bool
) -> Found:
    evaluate = run.evaluate
    settings = run.settings
    prior = evaluate.model.prior
    fit: Components = proposal.mixture
    count = challenge.thorough_count(run)
    challengers = settings.challengers if full else settings.update_challengers
    if prior is None and full:
        # With no prior to draw from, a cold start takes only a few dozen searchers.
        count = settings.fewest_prior_draws
    if isinstance(fit, Mixture) and not full:
        count = max(settings.fewest_update_draws, int(settings.update_share * count))
    if evaluate.is_blind and not full:
        # From values alone, each draw takes a second run, and each challenger twice the runs.
        count //= 2
        challengers //= 2
    # Part of a look is of no use, so its runs are better spent on a rough answer.
    evaluate.require(count + 3 * challengers)
    draws = evaluate.with_residuals(_scattered(rng, run, fit, count))
    points = concatenate([hints, draws.finite()])
    if evaluate.is_blind:
        points = concatenate([points, evaluate(_one_at_a_time(rng, fit, draws.positions)).finite()])
    parted = challenge.parted(rng, run, fit, points, challengers, doubts_fit=False)
    if isinstance(fit, LowRank):
        return Found(parted.positions)

    followed = parted if full else parted.take(slice(settings.update_leads))
    suspects = [
        (mode, evaluate(_draws(rng, mode))) for mode in _modes(rng, run, proposal, log_integral, followed)
    ]
    gaussians = [mode for mode, _ in suspects]
    masses = [_missed_mass(own, mode, proposal, log_integral) for mode, own in suspects]
    if prior is not None:
        # Mass that is as wide as the prior lies behind no barrier.
        wide = Mixture.of([np.asarray(prior.mean, float)], [starts.prior_root(evaluate.model)], [1.0])
        mass = _missed_mass(draws.take(slice(count // _STRETCHED, None)), wide, proposal, log_integral)
        if mass > settings.least_mass:
            gaussians.append(wide)
            masses.append(mass)
    if not gaussians:
        return Found(parted.positions[:0])
    missed = clusters.join(gaussians, [1.0] * len(gaussians))
    return Found(missed.means[np.array(masses) > settings.update_mass], missed)


def _modes(
    rng: np.random.Generator, run: Run, proposal: Proposal, log_integral: float, parted: Points
) -> list[Mixture]:
    """The modes that the `parted` points lead to, if they may matter and the proposal is thin there."""
    evaluate = run.evaluate
    if not parted.size:
        return []
    peak = -log_integral - float(proposal.log_density(proposal.mixture.means).max())
    runs = _FOLLOWING_RUNS + evaluate.is_blind * _RUNS_AN_ENTRY * evaluate.model.dimension**2
    found = modes.within(rng, evaluate, parted, runs, run.settings.most_modes, proposal.mixture, peak)
    if found is None:
        return []
    log_shares = found.log_mass - log_integral
    matters = log_shares > math.log(run.settings.least_mass) - _LAPLACE_ERROR
    missed = matters & leads.are_missed(rng, found.kept, log_shares, proposal)
    return [found.kept.take([label]) for label in np.flatnonzero(missed)]


def _draws(rng: np.random.Generator, gaussian: Mixture) -> Float[np.ndarray, "M D"]:
    white = rng.standard_normal((_RUNS_A_MODE, gaussian.means.shape[1]))
    return gaussian.colour(white, np.zeros(_RUNS_A_MODE, int))


def _missed_mass(draws: Points, gaussian: Mixture, proposal: Proposal, log_integral: float) -> float:
    """The share of the posterior where the proposal is thin, from `draws` of the `gaussian`."""
    log_drawn = -gaussian.squared_radii(draws.positions)[0] / 2 - gaussian.log_volumes[0]
    masses = np.exp(-draws.potential - log_integral - log_drawn)
    return float(np.mean(np.where(are_uncovered(draws, proposal, log_integral), masses, 0)))


def _scattered(rng: np.random.Generator, run: Run, fit: Components, count: int) -> Float[np.ndarray, "M D"]:
    """Draws from the prior. With none, as a search scatters its starts, and across the origin."""
    model = run.evaluate.model
    white = halton.normal(rng, count, model.dimension)
    if model.prior is not None:
        return model.prior.colour(np.where(np.arange(count) < count // _STRETCHED, 2.0, 1.0)[:, None] * white)
    third = count // 6 * 2
    reach = np.geomspace(starts.NEAREST, starts.FARTHEST, third)[:, None]
    around = fit.colour(reach * white[:third], rng.choice(fit.size, third, p=fit.weights))
    across = white[third : 2 * third] * np.sqrt(np.mean(draws_of(run) ** 2, axis=0))
    return np.vstack([around, across, starts.scatter(rng, model, fit.means[:1], third, 0)])


def _one_at_a_time(
    rng: np.random.Generator, fit: Components, positions: Float[np.ndarray, "M D"]
) -> Float[np.ndarray, "M D"]:
    """Each on the known mode in all but one coordinate. With no slopes, nothing else brings it near."""
    count, dimension = positions.shape
    free = np.arange(count)[:, None] % dimension == np.arange(dimension)
    return np.where(free, positions, fit.means[rng.choice(fit.size, count, p=fit.weights)])
