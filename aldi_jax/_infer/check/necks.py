"""The check for the neck of a funnel: mass that is too narrow for the moves or the proposals to find.

Such a neck shows in no divergence, stuck particle or heavy weight. So this follows each scale parameter
outwards from the draws. That gives its marginal density, however narrow the neck, to compare with theirs.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import doubts
from ..nested.inner import Inner
from ..run import Run
from . import candidates, frames, laplace, transport
from .candidates import SHOULDER
from .finding import Finding, Neck, Sample, Slice
from .frames import Frame

_MOST_SLICES = 12
# The way out ends where the log density has fallen by this much: even a long neck then holds too little.
_NEGLIGIBLE = 9.0
# A neck is narrower than the shoulder by this factor in some direction, and has under this share of the draws
# that its mass calls for.
_NARROW = 3.0
_MISSED = 0.25


class _Seen(NamedTuple):
    """How far out the draws lie."""

    depths: Float[np.ndarray, " M"]
    chains: Int[np.ndarray, " M"]

    def shares_beyond(self, grid: Float[np.ndarray, " G"]) -> Float[np.ndarray, " G"]:
        """Less the chain with the most there: the length of a single visit is chance, and not mass."""
        # The grid rises, so a draw lies beyond all its places before some one.
        tallies = np.zeros((self.chains.max() + 1, len(grid) + 1))
        np.add.at(tallies, (self.chains, np.searchsorted(grid, self.depths)), 1)
        counts = np.cumsum(tallies[:, :0:-1], axis=1)[:, ::-1]
        return (counts.sum(axis=0) - counts.max(axis=0)) / len(self.depths)


def check(rng: np.random.Generator, run: Run, sample: Sample) -> Finding | None:
    if sample.is_field:
        return None
    # A particle that strays into a neck and sticks there fills it with copies, which explore nothing.
    sample = sample.distinct()
    # A neck that a conditional map has undone is none.
    inner = Inner.of(sample.fit)
    sample = sample._replace(points=inner.points(sample.points), fit=inner.fit(sample.fit))
    run = copy.copy(run)
    run.evaluate = evaluate = inner.evaluator(run.evaluate)
    pairs = candidates.find(rng, evaluate, sample) if evaluate.model.dimension > 1 else []
    found = [frame for pair in pairs if (frame := frames.at_shoulder(sample, *pair))]
    found = frames.narrowing(rng, evaluate, found, _NARROW)
    for frame in found:
        if neck := _missed_neck(rng, run, sample, frame, [each.coordinate for each in found]):
            return _finding(run, neck)
    return None


def _finding(run: Run, neck: Neck) -> Finding:
    space = run.evaluate.model.space
    name = space.layout.where(int(space.owners[neck.coordinate])).removeprefix(" for ")
    return Finding("neck", doubts.NECK.format(side="low" if neck.side < 0 else "high", name=name), neck)


def _missed_neck(
    rng: np.random.Generator, run: Run, sample: Sample, frame: Frame, scales: list[int]
) -> Neck | None:
    """Either way to the marginal density errs on the low side, and each is exact where the other is not."""
    positions = sample.points.positions
    seen = _Seen(frame.side * positions[:, frame.coordinate], sample.chains)
    unfollowed = Neck(SHOULDER, frame.coordinate, frame.side, positions.std(axis=0), np.empty((0, 0, 0)))
    # Laplace's approximation would fall into the neck of any other scale parameter that it was left.
    axes = frames.axes(rng, run, frame, scales)
    if axes is None:
        # Too many directions narrow to integrate over, so nothing speaks against a neck.
        return unfollowed
    # Beyond the reach of any remedy, it is enough to know that there is a neck.
    enough = 3 * run.settings.least_mass if len(axes) > run.settings.dense_unknowns else math.inf
    slices = _followed(laplace.slices(rng, run.evaluate, frame, axes), seen, enough)
    if _missed_mass(slices, seen) < run.settings.least_mass:
        axes = frames.axes(rng, run, frame, [frame.coordinate]) if len(set(scales)) > 1 else axes
        if axes is not None and len(axes):
            slices = _followed(transport.slices(rng, run.evaluate, sample.points, frame, axes), seen, enough)
    if (mass := _missed_mass(slices, seen)) < run.settings.least_mass:
        return None
    return unfollowed._replace(mass=mass, draws=np.array([each.draws for each in slices]))


def _followed(outwards: Iterator[Slice], seen: _Seen, enough: float) -> list[Slice]:
    """Until the density is negligible, or `enough` mass has been missed."""
    slices: list[Slice] = []
    for new in itertools.islice(outwards, _MOST_SLICES):
        slices.append(new)
        fall = max(each.log_density for each in slices) - new.log_density
        if fall > _NEGLIGIBLE or _missed_mass(slices, seen) > enough:
            break
    return slices


def _missed_mass(slices: list[Slice], seen: _Seen) -> float:
    """The most mass that lies beyond some narrow place, where the draws have far less."""
    if len(slices) < 2:
        return 0.0
    depths, log_densities, narrowings = np.array([each[:3] for each in slices]).T
    grid = np.interp(np.linspace(0, len(depths) - 1, 16 * len(depths)), np.arange(len(depths)), depths)
    density = np.exp(np.interp(grid, depths, log_densities) - log_densities.max())
    masses = np.cumsum((density * np.gradient(grid))[::-1])[::-1]
    masses *= SHOULDER / masses[0]
    shares = seen.shares_beyond(grid)
    missed = (np.interp(grid, depths, narrowings) > np.log(_NARROW)) & (shares < _MISSED * masses)
    return float(masses[missed].max(initial=0))
