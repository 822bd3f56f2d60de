"""Where the next round runs the model."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._algebra import halton
from ..._fit import process
from ..run import Run
from .annealing import Ladder
from .emulator import Emulator, inputs_of

# Shares of a round. Draws are the check, so they are few while it cannot pass.
_DRAWS = 0.2, 0.44
_SCOUTS = 0.2
_TWINS = 0.04, 0.08
_MOST_RERUNS = 2
# A twin lies this share of the way to another draw: too near to differ, unless the model is chaotic.
_TWIN_STEP = 0.01
_CANDIDATES = 600
# Of the candidates for the probes, this share is pushed outwards by this factor.
_PUSHED = 0.3
_PUSH = 1.25


class Role(enum.IntEnum):
    DRAW = 0  # from the cautious posterior
    PROBE = 1  # where the optimistic posterior is least sure
    SCOUT = 2  # likewise, at a higher temperature
    TWIN = 3  # beside a draw, to see if the simulator is random
    VARIANT = 4  # of a draw, in an unknown that perhaps only the noise reads
    RERUN = 5  # of a run that failed


class Design(NamedTuple):
    white: Float[np.ndarray, "M D"]
    roles: Int[np.ndarray, " M"]
    partners: Int[np.ndarray, " M"]  # the row of a twin's or a variant's draw

    @classmethod
    def of_prior(cls, rng: np.random.Generator, count: int, dimension: int) -> "Design":
        return cls(
            halton.normal(rng, count, dimension), np.full(count, int(Role.SCOUT)), np.zeros(count, int)
        )

    def first(self, count: int) -> "Design":
        return Design(*(leaf[:count] for leaf in self))


def plan(
    rng: np.random.Generator,
    run: Run,
    emulator: Emulator,
    ladder: Ladder,
    count: int,
    close: bool,
    suspects: Bool[np.ndarray, " D"],
) -> Design:
    """The check may pass if the emulator is `close`. The `suspects` may be read by the noise alone."""
    cautious = ladder.cautious.white
    distinct = rng.permutation(np.unique(cautious, axis=0))
    draws = distinct[: int(_DRAWS[close] * count)]
    others = [
        _twins(rng, emulator, draws, cautious, count),
        _variants(rng, draws, suspects),
        _reruns(emulator),
    ]
    left = count - len(draws) - sum(len(part.white) for part in others)
    scouts = _scouts(rng, run, emulator, ladder, min(left // 2, int(_SCOUTS * count)))
    candidates = _around(rng, ladder)
    probes = candidates[_least_sure(run, emulator, candidates, left - len(scouts), draws)]
    parts = [_part(draws, Role.DRAW), *others, _part(probes, Role.PROBE), _part(scouts, Role.SCOUT)]
    return Design(*map(np.concatenate, zip(*parts, strict=True)))


def _part(white: Float[np.ndarray, "M D"], role: Role, partners: Int[np.ndarray, " M"] | int = 0) -> Design:
    return Design(white, np.full(len(white), int(role)), np.zeros(len(white), int) + partners)


def _twins(
    rng: np.random.Generator,
    emulator: Emulator,
    draws: Float[np.ndarray, "L D"],
    cautious: Float[np.ndarray, "M D"],
    count: int,
) -> Design:
    rows = np.arange(min(len(draws), round(_TWINS[emulator.traits.random] * min(count, 100))))
    ways = cautious[rng.integers(len(cautious), size=len(rows))] - draws[rows]
    return _part(draws[rows] + _TWIN_STEP * ways, Role.TWIN, rows)


def _variants(
    rng: np.random.Generator, draws: Float[np.ndarray, "L D"], suspects: Bool[np.ndarray, " D"]
) -> Design:
    """Two for each suspect, since the outputs may be flat at one draw."""
    changes = np.eye(len(suspects))[suspects].repeat(2, axis=0)[: len(draws)]
    rows = np.arange(len(changes))
    return _part(draws[rows] - changes * np.sign(draws[rows]) * rng.uniform(0.5, 1), Role.VARIANT, rows)


def _reruns(emulator: Emulator) -> Design:
    """Of the latest failures, until it is known whether runs fail by chance."""
    archive = emulator.archive
    failed = archive.white[~archive.worked]
    _, rows, counts = np.unique(failed, axis=0, return_index=True, return_counts=True)
    settled = emulator.traits.chance > 0 or np.sum(counts > 1) >= 3 * _MOST_RERUNS
    return _part(failed[np.sort(rows[counts == 1])[::-1][: 0 if settled else _MOST_RERUNS]], Role.RERUN)


def _around(rng: np.random.Generator, ladder: Ladder) -> Float[np.ndarray, "M D"]:
    population = ladder.optimistic
    white = np.vstack([population.white, ladder.cautious.white[: len(population.white) // 3]])
    white = rng.permutation(np.unique(white, axis=0))[:_CANDIDATES]
    centres = population.mixture.means[population.mixture.squared_radii(white).argmin(axis=0)]
    return centres + np.where(rng.random((len(white), 1)) < _PUSHED, _PUSH, 1) * (white - centres)


def _scouts(
    rng: np.random.Generator, run: Run, emulator: Emulator, ladder: Ladder, count: int
) -> Float[np.ndarray, "M D"]:
    """From all temperatures alike."""
    levels = ((np.arange(count) + rng.random()) / max(count, 1) * len(ladder.tempered)).astype(int)
    chosen = [np.empty((0, ladder.cautious.white.shape[1]))]
    for level, share in zip(*np.unique(levels, return_counts=True), strict=True):
        candidates = rng.permutation(ladder.tempered[level])[: 8 * share]
        chosen.append(candidates[_least_sure(run, emulator, candidates, share, chosen[0])])
    return np.vstack(chosen)


def _least_sure(
    run: Run,
    emulator: Emulator,
    candidates: Float[np.ndarray, "M D"],
    count: int,
    planned: Float[np.ndarray, "L D"],
) -> Int[np.ndarray, " count"]:
    """Greedily, each given the `planned` runs and those before it (MacKay, 1992)."""
    count = min(count, len(candidates))
    inputs = inputs_of(run.evaluate.model, emulator.traits, np.vstack([planned, candidates]))
    known = len(planned)
    covariance = emulator.process.covariance(inputs)
    ridge = emulator.process.function.nugget + 1e-6 * np.abs(np.diag(covariance)).max()
    explained = np.linalg.solve(
        covariance[:known, :known] + ridge * np.eye(known), covariance[:known, known:]
    )
    left = covariance[known:, known:] - covariance[known:, :known] @ explained
    return process.pivots(left + ridge * np.eye(len(left)), count)
