"""The stage that gives the evidence.

Annealed importance sampling (Neal, arXiv:physics/9803008) leads from the Gaussians to the emulated posterior
for no runs, and one run leads on to the true one. The same path is taken backwards from the chains' draws,
and bridge sampling joins the two.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._evaluation.points import Points, concatenate
from ..._fit.approximation import Approximation
from ..._fit.mixture import squares
from ..._fit.weights import bridge
from ..run import Run
from . import dynamics
from .delayed import Proposal
from .regress import log_weights

_POWERS = np.linspace(0, 1, 25)
_BACKWARD_PATHS = 400
# The standard error to reach is this over the root of `min_ess`, but no finer than a comparison can use.
_ERROR = 2.5
_FINEST_ERROR = 0.03
# Not everyone wants the evidence, so it may add only this share to the runs.
_SHARE_OF_RUNS = 0.15
# With a larger error the two sides hardly overlap, and more runs would not help.
_HOPELESS = 0.4


class Bridge(NamedTuple):
    """It ends as "bridged"."""

    points: Points
    fit: Approximation
    proposal: Proposal
    sampled: Float[np.ndarray, "draw chain"]  # the log weights of the backward paths
    proposed: Float[np.ndarray, " M"] = np.empty(0)  # and of the forward ones
    outcome: str = ""

    @classmethod
    def begin(
        cls,
        rng: np.random.Generator,
        run: Run,
        fit: Approximation,
        proposal: Proposal,
        sample: tuple[Points, ...],
    ) -> "Bridge":
        size = sample[0].size
        draws = concatenate(sample[:: -math.ceil(len(sample) * size / _BACKWARD_PATHS)])
        white = proposal.basis.white(run.evaluate.model, draws.positions)
        _, gained = _anneal(rng, proposal, proposal.emulator.coordinates(white), _POWERS[::-1])
        sampled = log_weights(proposal.emulator, white, draws) - gained
        return cls(sample[-1], fit, proposal, sampled.reshape(-1, size))

    def runs_needed(self, run: Run) -> int:
        return run.evaluate.round_width

    def step(self, rng: np.random.Generator, run: Run) -> "Bridge":
        evaluate = run.evaluate
        model = evaluate.model
        assert model.prior is not None
        basis, emulator, moves, *_ = self.proposal
        count = evaluate.round_width
        evaluate.require(count)
        labels = rng.choice(moves.gaussians.size, count, p=moves.gaussians.weights)
        starts = moves.gaussians.colour(rng.standard_normal((count, emulator.dimension)), labels)
        ends, gained = _anneal(rng, self.proposal, starts, _POWERS)
        white = emulator.placed(rng.standard_normal((count, model.dimension)), ends)
        points = evaluate(basis.positions(model, white), np.full(count, np.median(self.points.potential)))
        weights = gained + log_weights(emulator, white, points)
        proposed = np.append(self.proposed, np.where(np.isnan(weights), -np.inf, weights))

        log_mean, *errors = bridge(proposed, self.sampled, min(self.sampled.size, run.ess))
        error = math.hypot(*errors)
        run.note(log_integral=(log_mean - model.prior.log_constant, error))
        rough = max(_FINEST_ERROR, _ERROR / math.sqrt(run.min_ess)) < error < _HOPELESS
        # More forward paths cannot lower the error of the backward ones.
        helps = 2 * errors[0] > errors[1] and len(proposed) < _SHARE_OF_RUNS * evaluate.evaluations
        return self._replace(proposed=proposed, outcome="" if rough and helps else "bridged")


def _anneal(
    rng: np.random.Generator,
    proposal: Proposal,
    coordinates: Float[np.ndarray, "M S"],
    powers: Float[np.ndarray, " T"],
) -> tuple[Float[np.ndarray, "M S"], Float[np.ndarray, " M"]]:
    """The ends of paths through Gaussians^(1 - power) x emulated^power, and their log weights."""
    gaussians = proposal.dynamics.gaussians
    emulated = dynamics.posterior(proposal.emulator)

    def normal(coordinates: Float[np.ndarray, "M S"]) -> Points:
        white = (coordinates - gaussians.means[:, None]) @ gaussians.inverse_roots
        terms = (np.log(gaussians.weights) - gaussians.log_volumes)[:, None] - squares(white) / 2
        total = np.logaddexp.reduce(terms, axis=0)
        gradient = np.sum(np.exp(terms - total)[:, :, None] * (white @ gaussians.inverse_roots), axis=0)
        return Points(coordinates, -total, gradient)

    def between(power: float) -> dynamics.Target:
        def target(coordinates: Float[np.ndarray, "M S"]) -> Points:
            first = normal(coordinates)
            last = emulated(coordinates)
            potential = (1 - power) * first.potential + power * last.potential
            return Points(coordinates, potential, (1 - power) * first.slopes + power * last.slopes)

        return target

    gained = np.zeros(len(coordinates))
    for before, power in zip(powers[:-1], powers[1:], strict=True):
        gained += (power - before) * (normal(coordinates).potential - emulated(coordinates).potential)
        if 0 < power < 1:
            target = between(power)
            coordinates = proposal.dynamics.trajectory(rng, target, target(coordinates)).points.positions
    return coordinates, gained
