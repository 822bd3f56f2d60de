"""Which way `infer` goes: a local search where that can vouch for the prior, and tempering elsewhere."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Oracle, Points
from .._fit import clusters
from .._fit.mixture import Mixture, squares
from . import halo, importance, modes, search, tempering, warmup
from .importance import Importance
from .run import Run
from .sampling import Sampling
from .search import Search
from .tempering import Tempering
from .warmup import Warmup

# Up to this many unknowns, any model that is not nearly affine is tempered. Gradients make a search so much
# cheaper, and its check so much stronger, that they lower the limit.
_ALWAYS_TEMPERED, _ALWAYS_TEMPERED_WITH_GRADIENTS = 24, 6
# Beyond this many, tempering is too slow even for a rugged posterior.
_MOST_TEMPERED = 40
# The share of each response's variance over the prior that an affine model must explain, at so many
# draws for each unknown.
_AFFINE, _SURVEYED = 0.95, 5
# Prior draws that test whether all slopes lead to the one mode: this many numbers in all, within limits.
# Without gradients each costs two runs of a model that may be slow, so there are the fewest.
_CHALLENGE_VALUES, _FEWEST_CHALLENGES, _MOST_CHALLENGERS = 4096, 96, 16
# Importance sampling gives way to Markov chains after this many poor proposals.
_ATTEMPTS, _ATTEMPTS_WITH_GRADIENTS = 6, 2
# Without gradients, a proposal of this efficiency still beats them, and gets as many attempts again.
_BETTER_THAN_CHAINS = 0.01
# With no prior: chains that accept fewer jumps give way to tempering, from so many times their width.
_GOOD_JUMPS, _WIDER = 0.5, 6


def launch(rng: np.random.Generator, run: Run) -> Search | Tempering:
    oracle, model = run.oracle, run.oracle.model
    # With neither gradients nor residuals a search costs D² runs a step, and it never fills wide rounds.
    blind = oracle.gradient_free and not model.least_squares
    most = _ALWAYS_TEMPERED if oracle.gradient_free else _ALWAYS_TEMPERED_WITH_GRADIENTS
    if model.prior is None or model.dimension > (_MOST_TEMPERED if blind else most):
        return search.launch(rng, oracle, run.start)
    if blind or (oracle.gradient_free and oracle.batch_size):
        return _temper(rng, run)
    begun = search.launch(rng, oracle, run.start)
    points, lacking = begun.points, _SURVEYED * (model.dimension + 4) - len(begun.points.potential)
    if lacking > 0:
        more = tempering.evaluate(
            oracle, _prior(rng, oracle), rng.standard_normal((lacking, model.dimension))
        )[0]
        points = Points(*map(np.concatenate, zip(points, more, strict=True)))
    return begun if _is_affine(points) else _temper(rng, run)


def searching(rng: np.random.Generator, run: Run, phase: Search) -> Search | Tempering | Warmup:
    oracle, model = run.oracle, run.oracle.model
    if phase.running.any():
        return search.advance(rng, oracle, phase)
    if model.prior is None and modes.is_improper(model, phase):
        run.ended = True
        return phase
    found = modes.find(model, phase)
    rugged = model.has_prior and _is_rugged(oracle, phase, found.kept)
    if rugged and model.dimension <= _MOST_TEMPERED:
        return _temper(rng, run, found.kept.means)
    seen = np.array([found.num_important, -phase.points.potential.min()])
    if not phase.widened:
        several = rugged or found.num_important > 1
        after = (
            search.widen(rng, oracle, phase, found.kept, several)
            if several or model.prior is None
            else _challenge(rng, oracle, phase, found.kept.means[0])
        )
        run.totals = run.totals._replace(first_wave=seen)
        return after
    begun = warmup.begin(rng, oracle, found.kept, run.totals.size)
    unsure = bool(rugged and (seen >= run.totals.first_wave + 1).any())
    run.totals = run.totals._replace(left_out=found.left_out, unsure=unsure)
    return begun


def tempered(rng: np.random.Generator, run: Run, phase: Tempering) -> Tempering | Importance | Warmup:
    oracle = run.oracle
    if not phase.ready:
        return tempering.advance(rng, oracle, phase)
    attempts = _ATTEMPTS * (1 + (phase.efficiency > _BETTER_THAN_CHAINS))
    hopeful = phase.attempt < (attempts if oracle.gradient_free else _ATTEMPTS_WITH_GRADIENTS)
    # Chains could not follow so many modes.
    if hopeful or phase.num_modes > modes.MOST_MODES:
        return importance.begin(rng, run, phase)
    kept = clusters.spread_out(importance.pieces(phase), run.totals.size)
    return warmup.begin(rng, oracle, kept, run.totals.size)


def reconsider(rng: np.random.Generator, run: Run, before: Any, after: Any) -> Tempering | None:
    """Without gradients, chains crawl along a bend. A wide Gaussian around them then serves as a prior."""
    oracle, totals = run.oracle, run.totals
    if not (isinstance(before, Warmup) and isinstance(after, Sampling) and oracle.gradient_free):
        return None
    possible = oracle.model.prior is None and oracle.model.dimension <= _ALWAYS_TEMPERED
    bent = after.kernel.mixture.size > after.modes.size or after.kernel.jump_acceptance < _GOOD_JUMPS
    # Only the chains can tell of modes that the search left out.
    if not (possible and bent) or totals.tempered or totals.unsure or totals.left_out.size:
        return None
    fit = halo.widened(rng, oracle, after).kernel.mixture
    assert isinstance(fit, Mixture)
    hints = np.vstack([after.modes.means, after.points.positions])
    return _temper(rng, run, hints, _around(fit))


def _around(fit: Mixture) -> Mixture:
    """One Gaussian, much wider than all the components together."""
    mean = fit.weights @ fit.means
    rows = np.concatenate([fit.roots, (fit.means - mean)[:, None]], axis=1)
    root = np.linalg.qr((np.sqrt(fit.weights)[:, None, None] * rows).reshape(-1, len(mean)), mode="r")
    return Mixture.of([mean], [_WIDER * root], [1.0])


def _temper(
    rng: np.random.Generator,
    run: Run,
    hints: Float[np.ndarray, "H D"] | None = None,
    prior: Mixture | None = None,
) -> Tempering:
    run.totals = run.totals._replace(tempered=True)
    known = [
        np.empty((0, run.oracle.model.dimension)),
        *(each for each in (run.start, hints) if each is not None),
    ]
    return tempering.begin(rng, run.oracle, prior or _prior(rng, run.oracle), np.vstack(known))


def _prior(rng: np.random.Generator, oracle: Oracle) -> Mixture:
    """The hidden Gaussian. For a prior that can only be drawn from, a Gaussian of its width."""
    model = oracle.model
    if model.prior is not None:
        return Mixture.of([np.asarray(model.prior.mean, float)], [search.prior_root(model)], [1.0])
    low, high = np.quantile(search.prior_draws(rng, model, 1024), [0.025, 0.975], axis=0)
    return Mixture.of([(low + high) / 2], [np.diag((high - low) / 4)], [1.0])


def _is_affine(points: Points) -> bool:
    """Whether the residuals, or the gradient, are nearly affine: the posterior is then nearly Gaussian."""
    worked = points.take(np.isfinite(points.potential))
    if len(worked.potential) < len(points.potential) / 2:
        return False
    positions, response = (rows - rows.mean(axis=0) for rows in (worked.positions, worked.response))
    basis = np.linalg.qr(positions / np.abs(positions).max(axis=0))[0]
    explained, total = squares(response.T @ basis), squares(response.T)
    return bool((np.isfinite(total) & (explained >= _AFFINE * total - 1e-12)).all())


def _is_rugged(oracle: Oracle, phase: Search, found: Mixture) -> bool:
    """Whether searchers came to rest in several places, however poor: there may then be more."""
    dimension, (positions, potential, _) = oracle.model.dimension, phase.points
    rested = search.has_rested(phase)
    fell = ~rested & np.isfinite(phase.best_log_mass)
    if fell.any() and potential[fell].min() < potential[rested].min(initial=np.inf):
        # A funnel, whose searchers end anywhere in its neck.
        return False
    away = squares((positions - found.means[0]) @ found.inverse_roots[0]) > 4 + dimension
    return bool((rested & away).any())


def _challenge(
    rng: np.random.Generator, oracle: Oracle, phase: Search, mode: Float[np.ndarray, " D"]
) -> Search:
    """More searchers, from those of many prior draws at which the density falls towards the known mode."""
    prior, dimension = _prior(rng, oracle), len(mode)
    count = max(_FEWEST_CHALLENGES, 0 if oracle.gradient_free else _CHALLENGE_VALUES // max(dimension, 8))
    points = tempering.evaluate(oracle, prior, rng.standard_normal((count, dimension)))[0]
    if oracle.gradient_free:
        rise = points.potential - oracle(points.positions + (mode - points.positions) / 20).potential
    else:
        rise = np.sum(points.response * (points.positions - mode), axis=1)
    rows = np.flatnonzero((rise <= 0) & np.isfinite(points.potential))
    rows = rows[np.argsort(points.potential[rows])[:_MOST_CHALLENGERS]]
    return search.joined(phase, points.take(rows), prior.roots[0])
