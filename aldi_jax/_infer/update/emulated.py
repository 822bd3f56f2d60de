"""The correction of a fit where there are outputs but no gradients. They are far smoother than their misfit.

Draws on an emulator of them cost no run, so they support a finer mixture than the earlier draws do.
"""

import numpy as np
from jaxtyping import Float

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit import clusters, gaussian
from ..._fit.mixture import Mixture, squares
from ..._fit.proposal import Proposal
from ..._fit.weights import from_logs, log_mean
from ..emulate.archive import Archive
from ..emulate.emulator import Emulator, Traits
from ..run import Run
from .correction import proposal_of

_FEWEST_RUNS = 64
_RUNS_AN_UNKNOWN = 4
# An affine model that leaves this variance of the residuals adds about as much to that of the log weights.
_AFFINE = 0.05
_REHEARSALS = 7
_REHEARSED = 4000
_CLIPPED = 8
# The shares of stretched draws: to find the tails on the emulator, and in case it ends a ridge too soon.
_EXPLORING = 0.3
_DEFENSIVE = 0.2
# The variance of the weights is the mean ratio of the densities, so a thin place counts by the root of that
# ratio. These bound its log.
_EMPHASIS = (-1.0, 3.0)


def design(rng: np.random.Generator, draws: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "L D"]:
    count = max(_FEWEST_RUNS, _RUNS_AN_UNKNOWN * (draws.shape[1] + 4))
    return rng.permutation(np.unique(draws, axis=0))[:count]


def evaluated(
    evaluate: Evaluator, positions: Float[np.ndarray, "M D"], archive: Archive
) -> tuple[Points, Archive]:
    model = evaluate.model
    assert model.prior is not None
    points, outputs, _ = evaluate.with_outputs(positions)
    if evaluate.has_residuals:
        points = points._replace(residuals=np.asarray(model.score(positions, outputs)[1], float))
    white = model.prior.whiten(positions)
    return points, archive.added(model, white, outputs, squares(white) / 2 - points.potential)


def proposal(rng: np.random.Generator, run: Run, old: Mixture, pool: Points, archive: Archive) -> Proposal:
    """From the runs of the `pool`, whose outputs are in the `archive`."""
    model = run.evaluate.model
    prior = model.prior
    assert prior is not None
    if archive.worked.all() and (exact := _if_affine(run.evaluate, old, pool)):
        return proposal_of(exact)
    traits = Traits(np.ones(model.dimension, bool), model.space.circles)
    # Every run was aimed at the posterior, so none is left to a wider process.
    emulator = Emulator.fit(rng, run, archive, traits, 2 * archive.size, None)
    # Bounds give long tails in the hidden coordinates, so these are heavier than after a regression.
    found = Proposal(old, 4.0 + model.dimension, broad=_DEFENSIVE)
    rounds = []
    for _ in range(_REHEARSALS):
        draws = Proposal(found.mixture, 3 + model.dimension / 2, broad=_EXPLORING).draw(rng, _REHEARSED)[1]
        white = prior.whiten(draws.positions)
        guessed = emulator.guess(run, white).belief.hedged() - squares(white) / 2
        rounds.append((draws.positions, guessed, guessed - draws.log_density))
        positions, log_density, log_weights = map(np.concatenate, zip(*rounds, strict=True))
        if not np.isfinite(log_weights).any():
            break
        if len(rounds) > 1:
            log_ratios = log_density - log_mean(log_weights)[0] - found.log_density(positions)
            log_weights = log_weights + np.clip(log_ratios, *_EMPHASIS) / 2
        cloud = clusters.Cloud(positions, from_logs(log_weights, _CLIPPED)).part(np.ones(len(positions)))
        found = found._replace(mixture=clusters.refit(rng, found.mixture, cloud))
    return found


def _if_affine(evaluate: Evaluator, old: Mixture, pool: Points) -> Mixture | None:
    """The posterior of the best affine model, if that explains the residuals."""
    prior = evaluate.model.prior
    assert prior is not None
    count, dimension = pool.positions.shape
    if pool.residuals is None or count < 2 * (dimension + 1):
        return None
    frame = old.take([old.weights.argmax()])
    white = frame.whiten(pool.positions, np.zeros(count, int))
    basis = np.linalg.qr(np.column_stack([white, np.ones(count)]))[0]
    left = pool.residuals - basis @ (basis.T @ pool.residuals)
    if not squares(left).sum() < _AFFINE * (count - dimension - 1):
        return None
    residuals = np.hstack([pool.residuals, prior.whiten(pool.positions)])
    mean, root = gaussian.from_residuals(white, residuals, np.zeros(count, bool))
    return Mixture.of(frame.means + mean @ frame.roots[0], root @ frame.roots, [1.0])
