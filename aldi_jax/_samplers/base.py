"""What a sampler is given, and what it gives back."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._algebra.ensemble import Force, centre
from .._evaluation.needs import Needs
from .._evaluation.points import Points
from .._targets.inputs import as_positive
from .._targets.priors import Normal


class Context(NamedTuple):
    """All that one move may depend on."""

    key: PRNGKeyArray
    particles: Points
    group: slice  # the particles that move
    memory: PyTree  # the sampler's own, from its last move
    prior: Normal | None
    step: Int[Array, ""]
    time: Float[Array, ""]
    adapting: Bool[Array, ""]  # during warm-up, or throughout if there is none
    num_warmup: Int[Array, ""]


class Proposal(NamedTuple):
    positions: Float[Array, "group D"]
    step_size: Float[Array, ""]
    memory: PyTree = None
    scratch: PyTree = None  # for `_accept` alone


class Sampler(eqx.Module):
    """Settings, and the rule for one step. A method overrides `_propose`, and the rest where it differs."""

    step_size: eqx.AbstractVar[Any]

    # A Metropolis test makes a failed run a rejection, however many there are.
    _metropolised: ClassVar[bool] = False
    _stochastic: ClassVar[bool] = True
    _interacting: ClassVar[bool] = True
    _collapses: ClassVar[bool] = False
    # Nearby paths part even on a Gaussian, so their derivative grows without bound.
    _chaotic: ClassVar[bool] = False
    # With a gradient and a stable step, only noise takes a particle uphill.
    _descends: ClassVar[bool] = False
    # Without noise, a stable step moves the particles against each other by at most this many spreads.
    _stable_stride: ClassVar[float | None] = None
    # It reaches every ensemble from N = D + this many particles.
    _spare_particles: ClassVar[int] = 2
    # With fewer, it stays in the span of its start.
    _confined: ClassVar[bool] = True

    def _needs(self) -> Needs:
        return Needs(gradient=True)

    def _end_time(self) -> float | None:
        return None

    def _check(self, size: int, dimension: int) -> None:
        """Raises for an ensemble that the method cannot move."""

    def _groups(self, size: int) -> tuple[slice, ...]:
        """The particles that move in turn within a step."""
        return (slice(0, size),)

    def _init(self, key: PRNGKeyArray, particles: Points) -> PyTree:
        return None

    @abc.abstractmethod
    def _propose(self, context: Context) -> Proposal:
        """Where the model is needed next."""

    def _accept(
        self, context: Context, proposal: Proposal, trial: Points, failed: Bool[Array, " group"]
    ) -> tuple[Bool[Array, " group"], PyTree]:
        """Which particles move, and the memory. `trial` holds the old values where the model failed."""
        return ~failed, proposal.memory

    def _stalled(self, memory: PyTree) -> Bool[Array, ""]:
        """Whether most particles have lost all their neighbours."""
        return jnp.array(False)


class Journey(NamedTuple):
    particles: Points
    fatal: Points  # where a trajectory was lost, or else its start
    accepted: Bool[Array, " N"]
    rounds: Int[Array, ""]  # of the model
    step_size: Float[Array, ""]  # of each round
    memory: PyTree


class Doubts(NamedTuple):
    """Reasons not to vouch for a finished run, as counts of particles or trajectories."""

    astray: Int[Array, ""]
    stuck: Int[Array, ""]
    diverged: Int[Array, ""]


class TrajectorySampler(Sampler):
    """A method whose step needs the model at one place after another, so it is lent the evaluation."""

    _metropolised: ClassVar[bool] = True
    _confined: ClassVar[bool] = False

    @abc.abstractmethod
    def _start(self, key: PRNGKeyArray, particles: Points, prior: Normal | None) -> PyTree:
        """The first memory."""

    @abc.abstractmethod
    def _travel(self, context: Context, evaluate: Callable[[Float[Array, "N D"]], Points]) -> Journey: ...

    @abc.abstractmethod
    def _doubts(self, memory: PyTree) -> Doubts:
        """`memory` may be in NumPy, with a leading axis of repeats."""

    def _propose(self, context: Context) -> Proposal:
        raise TypeError(f"A step of `{type(self).__name__}` is more than one round of model runs.")


def as_step_size(value: Any) -> Any:
    return None if value is None else as_positive(value, "step_size")


def posterior_forces(context: Context, deviations: Float[Array, "N D"]) -> list[Force]:
    """-C ∇Φ, or without gradients -𝒟 R⁻¹(G(u) - y) - C P₀⁻¹(u - μ₀)."""
    gradient = context.particles.gradient
    return least_squares_forces(context) if gradient is None else [Force(gradient, deviations)]


def least_squares_forces(context: Context) -> list[Force]:
    """Whitened, the data and the prior are two blocks of one sum of squares."""
    particles = context.particles
    assert particles.residuals is not None and context.prior is not None
    blocks = particles.residuals, context.prior.whiten(particles.positions)
    return [Force(block, centre(block)) for block in blocks]
