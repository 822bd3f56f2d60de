"""What an emulator gives: draws and the evidence, or a proposal for exact draws. None costs a run."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Points, concatenate
from ..._fit import clusters
from ..._fit.approximation import Approximation
from ..._fit.clusters import Cloud
from ..._fit.mixture import Mixture
from ..._fit.proposal import Proposal
from ..._fit.weights import bridge
from ..draw import stopping
from ..kernel import transition, tune
from ..run import Run
from . import tails
from .annealing import Believe, Population, evaluator, points_at, to_caution
from .sheet import Sheet

_CHAINS = 128
_WARM_UP = 12
_BRIDGED = 2000


class Sampled(NamedTuple):
    ensembles: list[Points]  # white under the prior
    mixture: Mixture
    acceptance: float
    verdict: stopping.Verdict


def chains(
    rng: np.random.Generator, run: Run, believe: Believe, sheet: Sheet | None, start: Population, most: int
) -> Sampled:
    """Markov chains on the cautious posterior, until they have converged or have taken the `most` steps."""
    evaluate = evaluator(believe, to_caution, 1.0)
    points = points_at(start.white, start.belief, to_caution, 1.0)
    sliding = sheet is not None and tails.need_sliding(rng, start, sheet)
    scale = 0.3
    kernel = start.kernel
    seen = []
    for _ in range(_WARM_UP):
        moved = transition(rng, evaluate, kernel, points)
        kernel = tune(kernel, moved, 0, 0.5)
        points = moved.outcome.points
        if sheet is None:
            points, scale = tails.walk(rng, evaluate, points, start.white, scale)
        seen.append(points.positions)
    mixture = _refitted(rng, start.mixture, [start.white, *seen[2::3]])

    points = points.take(rng.permutation(points.size)[:_CHAINS])
    length = max(stopping.FEWEST, math.ceil(2 * run.min_ess / _CHAINS))
    thin = 2
    while True:
        kernel = kernel._replace(fit=Approximation(mixture, degrees_of_freedom=_degrees_of_freedom(mixture)))
        ensembles = []
        accepted = 0.0
        for _ in range(length):
            for _ in range(thin):
                outcome = transition(rng, evaluate, kernel, points).outcome
                points = outcome.points
                accepted += outcome.accepted.mean()
                if sheet is None:
                    points = tails.walk(rng, evaluate, points, start.white, scale)[0]
            if sheet and sliding:
                points = sheet.slide(rng, evaluate, points, thin // 2, math.inf)
            ensembles.append(points.values())
        verdict = stopping.judge([ensemble.positions for ensemble in ensembles], run.min_ess)
        if verdict.shortfall <= 1 or 2 * thin * stopping.FEWEST >= most:
            return Sampled(ensembles, mixture, accepted / (thin * length), verdict)
        thin *= 2
        # Slow chains sit where the mixture is too thin. Draws that it is fitted to would bias the evidence.
        mixture = _refitted(rng, mixture, [start.white, *(each.positions for each in ensembles)])


def log_evidence(rng: np.random.Generator, believe: Believe, sampled: Sampled) -> tuple[float, float]:
    """Of the cautious likelihood as it is, by bridge sampling; and the Monte Carlo error."""
    proposal = Proposal(sampled.mixture, _degrees_of_freedom(sampled.mixture))
    fresh = proposal.draw(rng, _BRIDGED)[1]
    proposed = -evaluator(believe, to_caution, 1.0)(fresh.positions).potential - fresh.log_density
    draws = concatenate(sampled.ensembles)
    own: Float[np.ndarray, " M"] = -draws.potential - proposal.log_density(draws.positions)
    value, *errors = bridge(proposed, own.reshape(len(sampled.ensembles), -1), sampled.verdict.ess)
    return value, math.hypot(*errors)


def _refitted(rng: np.random.Generator, mixture: Mixture, seen: list[Float[np.ndarray, "M D"]]) -> Mixture:
    white = np.vstack(seen)
    for _ in range(2):
        mixture = clusters.refit(rng, mixture, Cloud(white, np.full(len(white), 1 / len(white))))
    return mixture


def _degrees_of_freedom(mixture: Mixture) -> float:
    return 6.0 + mixture.means.shape[1]
