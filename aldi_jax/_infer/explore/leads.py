"""The end of tempering. Its fit can lose a narrow mode that its draws have met, so those are followed up."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._evaluation.points import Points, concatenate
from ..._fit.approximation import Approximation
from ..._fit.mixture import Mixture, squares
from ..._fit.proposal import Proposal
from ..run import Run
from . import challenge, modes, peaks

# In its log, how much denser the posterior is where the fit has missed a mode.
_THIN = 2.0
# Following up other basins may add this share to the runs, or at least so many.
_SHARE_OF_RUNS = 0.1
_FEWEST_RUNS = 600
_DRAWS_A_MODE = 32


class Leads(NamedTuple):
    positions: Float[np.ndarray, "H D"]  # known ones, and the heaviest draws of each level
    from_prior: Points  # the first level's draws
    listed: Mixture | None = None  # the white modes of another search, weighted by their masses

    def added(self, positions: Float[np.ndarray, "L D"]) -> "Leads":
        return self._replace(positions=np.vstack([self.positions, positions]))

    def follow(
        self, rng: np.random.Generator, run: Run, gaussians: Mixture, best: Points
    ) -> modes.Modes | None:
        """The modes near `best`, and near the leads that a barrier parts from the fit's `gaussians`."""
        evaluate = run.evaluate
        # From values alone, among so few unknowns, it would add little to `peaks`, and many narrow rounds.
        if not evaluate.is_blind or evaluate.model.dimension > peaks.SURE_UNKNOWNS:
            count = 0 if evaluate.is_blind else run.settings.challengers
            suspects = challenge.suspects(gaussians, self.from_prior.finite())
            hints = np.unique(np.vstack([suspects, self.positions]), axis=0)
            best = concatenate([best, challenge.beyond_barriers(rng, run, gaussians, count, hints)])
        runs = int(max(_FEWEST_RUNS, _SHARE_OF_RUNS * evaluate.evaluations))
        return modes.within(rng, evaluate, best, runs, run.settings.most_modes) if best.size else None


def uncovered(fit: Approximation, typical: Points, seen: Points) -> Points:
    """One of `seen`, if it is as likely as the `typical` draws but the fit is thin. It needs no barrier."""
    usual = np.median(typical.potential + fit.log_density(typical.positions))
    seen = seen.take(seen.potential < np.median(typical.potential))
    excess = usual - seen.potential - fit.log_density(seen.positions)
    return seen.take(np.argsort(-excess)[: int(excess.max(initial=0) > 2 * _THIN)])


def are_missed(
    rng: np.random.Generator, gaussians: Mixture, log_shares: Float[np.ndarray, " G"], proposal: Proposal
) -> Bool[np.ndarray, " G"]:
    """Whether the proposal is thin at each mode's typical draw. It may well be dense at the peak alone."""
    labels = np.arange(gaussians.size).repeat(_DRAWS_A_MODE)
    white = rng.standard_normal((len(labels), gaussians.means.shape[1]))
    own = (log_shares - gaussians.log_volumes)[labels] - squares(white) / 2
    excess = own - proposal.log_density(gaussians.colour(white, labels))
    return np.median(excess.reshape(gaussians.size, -1), axis=1) > _THIN
