"""Where the next round runs the model."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._algebra import halton
from ..._fit import process
from ..._fit.mixture import squares
from ..._fit.process import Process
from ..._fit.weights import resample
from ..run import Run
from .emulator import Emulator
from .ladder import Ladder

# Shares of a round. Draws are the check: few while it cannot pass, and fewer than they might be where noise
# hides their errors or the scouts have more to do.
_DRAWS = 0.2, 0.3, 0.44
# Of the rest: in general, and while the emulator is blind at some temperature.
_SCOUTS = 0.3, 0.75
# Each unresolved temperature takes this share of what the one above it does.
_DECAY = 0.7
_LARGE_ERROR = 2.0
_TWINS = 0.04, 0.08
_MOST_RERUNS = 2
# A twin lies this share of the way to another draw: too near to differ, unless the model is chaotic.
_TWIN_STEP = 0.01
_CANDIDATES = 600
# Of the candidates for the probes, this share is pushed outwards by this factor.
_PUSHED = 0.3
_PUSH = 1.25
# The slopes of a random simulator show better over a longer base. On a far longer one, its bends bias them.
_RANDOM_PUSH = 1.0, 1.6


class Role(enum.IntEnum):
    DRAW = 0  # from the cautious posterior
    PROBE = 1  # where the optimistic posterior is least sure
    SCOUT = 2  # likewise, at a higher temperature
    TWIN = 3  # beside a draw, to see if the simulator is random
    VARIANT = 4  # of a draw, in an unknown that perhaps only the noise reads
    RERUN = 5  # of a run that failed


class Aim(enum.Enum):
    REFINE = enum.auto()
    CHECK = enum.auto()  # which may pass
    SEARCH = enum.auto()  # for a better fit, all over the prior


class Design(NamedTuple):
    white: Float[np.ndarray, "M D"]
    roles: Int[np.ndarray, " M"]
    partners: Int[np.ndarray, " M"]  # the row of a twin's or a variant's draw

    @classmethod
    def of_prior(cls, rng: np.random.Generator, count: int, known: Float[np.ndarray, "H D"]) -> "Design":
        return part(np.vstack([known, halton.normal(rng, count - len(known), known.shape[1])]), Role.SCOUT)

    def first(self, count: int) -> "Design":
        return Design(*(leaf[:count] for leaf in self))


def plan(
    rng: np.random.Generator,
    run: Run,
    emulator: Emulator,
    ladder: Ladder,
    count: int,
    aim: Aim,
    suspects: Bool[np.ndarray, " D"],
) -> Design:
    """The `suspects` may be read by the noise alone."""
    cautious = ladder.cautious.white
    distinct = rng.permutation(np.unique(cautious, axis=0))
    random = emulator.traits.random
    blind = bool(ladder.unresolved[:-1].max() > run.settings.unresolved_share)
    draws = distinct[
        : int(_DRAWS[(aim != Aim.REFINE) * (2 - (random or blind or aim == Aim.SEARCH))] * count)
    ]
    others = [
        _twins(rng, emulator, draws, cautious, count),
        _variants(rng, draws, suspects),
        _reruns(emulator),
    ]
    left = count - len(draws) - sum(len(other.white) for other in others)
    # A random simulator has many rounds in which to scout.
    share = _SCOUTS[blind] / (1 + (random and not blind))
    scouts = _scouts(rng, run, emulator, ladder, int(share * left))
    if aim == Aim.SEARCH:
        scouts = np.vstack([scouts, halton.normal(rng, left - len(scouts), cautious.shape[1])])
    candidates = _around(rng, ladder, blind, random)
    errors = emulator.guess(run, candidates).belief.error
    probes = _least_sure(emulator, emulator.process, candidates, errors, left - len(scouts))
    parts = [part(draws, Role.DRAW), *others, part(probes, Role.PROBE), part(scouts, Role.SCOUT)]
    return Design(*map(np.concatenate, zip(*parts, strict=True)))


def part(white: Float[np.ndarray, "M D"], role: Role, partners: Int[np.ndarray, " M"] | int = 0) -> Design:
    return Design(white, np.full(len(white), int(role)), np.zeros(len(white), int) + partners)


def _twins(
    rng: np.random.Generator,
    emulator: Emulator,
    draws: Float[np.ndarray, "L D"],
    cautious: Float[np.ndarray, "M D"],
    count: int,
) -> Design:
    rows = np.arange(min(len(draws), round(_TWINS[emulator.traits.random] * min(count, 100))))
    ways = cautious[rng.integers(len(cautious), size=(len(rows), 8))] - draws[rows, None]
    # The longer ways may lead to another mode.
    ways = ways[rows, np.argsort(squares(ways), axis=1)[:, 1]]
    return part(draws[rows] + _TWIN_STEP * ways, Role.TWIN, rows)


def _variants(
    rng: np.random.Generator, draws: Float[np.ndarray, "L D"], suspects: Bool[np.ndarray, " D"]
) -> Design:
    """Two for each suspect, since the outputs may be flat at one draw."""
    changes = np.eye(len(suspects))[suspects].repeat(2, axis=0)[: len(draws)]
    rows = np.arange(len(changes))
    return part(draws[rows] - changes * np.sign(draws[rows]) * rng.uniform(0.5, 1), Role.VARIANT, rows)


def _reruns(emulator: Emulator) -> Design:
    """Of the latest failures, until it is known whether runs fail by chance."""
    archive = emulator.archive
    failed = archive.white[~archive.worked]
    _, rows, counts = np.unique(failed, axis=0, return_index=True, return_counts=True)
    settled = emulator.traits.chance > 0 or np.sum(counts > 1) >= 3 * _MOST_RERUNS
    return part(failed[np.sort(rows[counts == 1])[::-1][: 0 if settled else _MOST_RERUNS]], Role.RERUN)


def _around(rng: np.random.Generator, ladder: Ladder, blind: bool, random: bool) -> Float[np.ndarray, "M D"]:
    """While the emulator is `blind` at some temperature, its optimistic posterior is the scouts' matter."""
    population = ladder.cautious if blind else ladder.optimistic
    white = np.vstack([population.white, ladder.cautious.white[::3]])
    white = rng.permutation(np.unique(white, axis=0))[:_CANDIDATES]
    centres = population.mixture.means[population.mixture.squared_radii(white).argmin(axis=0)]
    pushes = np.where(rng.random(len(white)) < _PUSHED, _PUSH, 1)
    pushes = rng.uniform(*_RANDOM_PUSH, len(white)) if random else pushes
    return centres + pushes[:, None] * (white - centres)


def _scouts(
    rng: np.random.Generator, run: Run, emulator: Emulator, ladder: Ladder, count: int
) -> Float[np.ndarray, "M D"]:
    """From all temperatures, but mostly from the highest that are unresolved."""
    unresolved = np.minimum(ladder.unresolved / run.settings.unresolved_share, 1)
    weights = (unresolved + 0.1) * _DECAY ** (np.cumsum(unresolved) - unresolved)
    levels = resample(weights, count, rng.random()) if count else np.empty(0, int)
    chosen = [np.empty((0, ladder.cautious.white.shape[1]))]
    for index, share in zip(*np.unique(levels, return_counts=True), strict=True):
        level = ladder.tempered[index]
        rows = rng.permutation(np.unique(level.white, axis=0, return_index=True)[1])[: 10 * share]
        errors = max(level.power, 1e-12) * level.belief.error[rows]
        source = emulator.wide or emulator.plain
        chosen.append(_least_sure(emulator, source, level.white[rows], errors, share))
    return np.vstack(chosen)


def _least_sure(
    emulator: Emulator,
    source: Process,
    candidates: Float[np.ndarray, "M D"],
    errors: Float[np.ndarray, " M"],
    count: int,
) -> Float[np.ndarray, "count D"]:
    """Greedily, each given those before it (MacKay, 1992). Large errors count alike, or outliers win."""
    correlation = source.correlation(emulator.traits.inputs(candidates))
    errors = np.minimum(errors, _LARGE_ERROR)
    return candidates[process.pivots(correlation * np.outer(errors, errors), min(count, len(candidates)))]
