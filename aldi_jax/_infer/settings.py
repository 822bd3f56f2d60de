"""The policy of `infer`: the thresholds by which it routes, and how much it must find, each with its reason.

A constant that only one stage or check reads, to tune itself or to know that it has ended, stands beside it.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any


@dataclasses.dataclass(frozen=True)
class Settings:
    # Numbers of unknowns

    # Up to here a model that is not nearly affine is tempered. Gradients make a search so much cheaper that
    # they lower the limit.
    tempered_unknowns: int = 24
    tempered_unknowns_with_gradients: int = 6
    # Beyond this, tempering is too slow even for a rugged posterior.
    few_unknowns: int = 40
    # Beyond this, Newton's method and a dense fit save little over a descent of low rank, and the peak that
    # they start from is too often far from the mass.
    searched_unknowns: int = 64
    # Beyond this, a dense fit and a learned map cost more arithmetic, at D³, than they can save.
    dense_unknowns: int = 400

    # Exploring

    # Off, only to test the other routes on small problems.
    tempering: bool = True
    # The share of each residual's or gradient's variance over the prior that an affine model must explain.
    affine_share: float = 0.95
    # These set the share of the prior below which a basin can be missed: among a few unknowns, about one in
    # 500, and with gradients one in a thousand.
    prior_draws: int = 2000
    prior_draws_with_gradients: int = 4000
    # Among many, so many draws miss a basin that holds a fiftieth of them once in a few hundred runs.
    fewest_prior_draws: int = 288
    # Of those, the most that are moved to test whether their slopes lead to the known mode.
    challengers: int = 96
    # The runs that a chain without gradients takes at the least, its warm-up included.
    runs_a_chain: int = 50
    # Chains cross between more modes than this too seldom to weigh them.
    most_modes: int = 8

    # Updating

    # New data that move the posterior by this many of its earlier sds are in conflict with the old, and may
    # favour a mode that those ruled out. It then explores afresh.
    update_shift: float = 5.0
    # Likewise if an sd has grown by this factor, or if so much of the mass lies in a new place.
    update_widening: float = 3.0
    update_mass: float = 0.05
    # Below this share of effective draws, importance sampling costs more than a better fit or chains do.
    update_efficiency: float = 0.4
    # New data whose rise of chi-square has a smaller chance than this call for a full look for other modes.
    update_surprise: float = 1e-3
    # That would cost as much as all the rest of an update. A short one takes this share of the draws, but at
    # least so many; moves so many of them; and follows so many by Newton's method.
    update_share: float = 1 / 8
    fewest_update_draws: int = 128
    update_challengers: int = 32
    update_leads: int = 2

    # Emulating

    # An emulator passes with this sd of its log density's error, over at least so many fresh draws.
    emulator_error: float = 0.35
    fewest_fresh_draws: int = 12
    # And if no doubt about it would move a mean by more than this share of an sd, or an sd by this share.
    emulator_shift: float = 0.15
    # And if, at every temperature, it knows the density of all but this share of the mass.
    unresolved_share: float = 0.15
    # And if no more than this share of the fresh draws lie where the model fails.
    failing_share: float = 0.05
    # What the check leaves of so many runs looks all over the prior, and mostly meets a fiftieth of it.
    fewest_emulated_runs: int = 190
    # A poor fit to the data may be a false mode. So many runs then look for a better one.
    scouts_after_misfit: int = 400
    # Beyond so many unknowns, an emulator of them all needs more runs than it can hold.
    emulated_unknowns: int = 100
    # For exact draws an emulator is worth its rounds if the prior draws are worth fewer than so many of the
    # posterior's. It need only pass the check at this multiple of its limits, and gets at most so many runs.
    remote_ess: float = 20
    proposal_lenience: float = 2.0
    runs_for_proposal: int = 1000

    # Adapting

    # A map must save more than it costs: gradients for an effective draw, and gradients still to come.
    costly_draw: float = 80
    long_way: float = 50_000
    # One look for a hierarchy in the warm-up, and one when the chains have shown more of the posterior.
    looks_for_hierarchy: int = 2
    # Below this a trajectory takes four steps or more, and a look costs a small part of the chains.
    laboured_angle: float = 0.45
    # Without gradients or a prior, chains that accept fewer independence proposals give way to tempering.
    least_acceptance: float = 0.6

    # Drawing

    # Importance sampling gives way to Markov chains after this many poor proposals.
    importance_attempts: int = 6
    importance_attempts_with_gradients: int = 2
    # Without gradients, a proposal of this efficiency still beats chains, and gets as many attempts again.
    better_than_chains: float = 0.01
    # Compiling the moves costs about as much as NumPy takes for so many, and more for a large model.
    compilation_in_moves: float = 400_000
    operation_in_moves: float = 4000

    # Checking

    # Less mass than this is a few draws in a thousand, which no estimate would notice.
    least_mass: float = 3e-3
    # A hint of a region out of reach calls for this many effective draws, which settle it.
    thorough_ess: float = 3000
    # Times that it goes back for a neck which the draws miss, before it says so.
    mendings: int = 4
    # An evidence with a larger error is NaN, since the error itself is then too uncertain to state.
    coarsest_evidence: float = 0.2


_current = contextvars.ContextVar("settings", default=Settings())  # noqa: B039


def current() -> Settings:
    return _current.get()


@contextlib.contextmanager
def overridden(**changes: Any) -> Iterator[None]:
    """For tests and benchmarks: the runs that begin within it have these settings."""
    token = _current.set(dataclasses.replace(current(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
