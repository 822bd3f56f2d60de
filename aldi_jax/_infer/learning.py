"""The warm-up of a learned map: the ensemble moves and the map is learned anew, in turn."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._evaluation.oracle import Points
from .._fit import training
from .._fit.base import labels_of
from .._fit.learned import Learned
from .._fit.mixture import Mixture
from . import choosing, hubs, merging, necks, sampling, stopping, warmup
from .choosing import Findings
from .kernel import LONGEST, QUARTER_TURN, Kernel, transition, tune
from .run import Run
from .sampling import Sampling
from .warmup import Warmup

# A window holds at least this many positions, and this many for each unknown. Later ones grow.
_FEWEST_ROWS, _ROWS_AN_UNKNOWN, _GROWTH = 400, 6, 1.5
# Windows count towards the first limit only once the particles have stopped drifting.
_FEWEST_WINDOWS, _MOST_WINDOWS, _MOST_REFITS = 3, 5, 20
# Between the halves of the pool, in sds of a hub or of the potential.
_DRIFT = 0.5
# Once the last map does nearly as well on new particles as one learned from them, more will not help.
_NO_GAIN = 1.06
# The correlation that a trajectory may leave in the slowest coordinate.
_REMEMBERED = 0.15
# While the map is poor, learning gains more than long trajectories do. The limit doubles with each window.
_FIRST_STEPS = 16
# Further windows for a neck that is out of reach, before it gives up and says so.
_MOST_ALARMS = 3
# Under hubs, sampling takes at least this share of the gradients that came before it.
_SHARE_FOR_NECKS = 0.25
# The last window only tunes the kernel to the final map.
_LAST_WINDOW = 10


class Learning(NamedTuple):
    points: Points
    kernel: Kernel
    modes: Mixture  # in the mapped space, once there is a map
    log_mass: Float[np.ndarray, " G"]
    attempt: int
    findings: Findings
    length: int  # of this window
    taken: int = 0
    window: int = 0
    refits: int = 0
    finished: bool = False


def begin(phase: Warmup | Sampling, collected: bool) -> Learning:
    """If a window is `collected` in the log already, the first step learns from it."""
    points, kernel, modes, log_mass, attempt, *_ = phase
    findings = Findings(np.zeros(points.positions.shape[1]))
    begun = Learning(points, kernel, modes, log_mass, attempt, findings, length=0)
    return begun if collected else begun._replace(length=_window_length(begun))


def step(rng: np.random.Generator, run: Run, phase: Learning) -> Learning | Sampling:
    if phase.taken < phase.length:
        return _advance(rng, run, phase)
    if not phase.finished:
        return _relearn(rng, run, phase)
    run.log = []
    begun, fit = sampling.begin(Warmup(*phase[:5]), run.min_ess, False), phase.kernel.mixture
    if not isinstance(fit, Learned) or not fit.is_hub.any():
        return begun
    # A neck may hold a few per cent of the mass, which a short run would visit too seldom to weigh.
    size, steps = len(phase.points.potential), phase.kernel.length / phase.kernel.angle + 1
    draws = min(stopping.THOROUGH_ESS, _SHARE_FOR_NECKS * run.oracle.evaluations / steps)
    next_check = max(begun.next_check, math.ceil(draws / size))
    return begun._replace(next_check=next_check, unreached=phase.findings.unreached)


def distinct(log: list[np.ndarray]) -> Points:
    """A window's points, without the repeats that rejections leave."""
    rows = np.concatenate(log)
    return _points(rows[np.sort(np.unique(rows[:, 0], return_index=True)[1])])


def _points(rows: Float[np.ndarray, "*batch 2*D+1"]) -> Points:
    dimension = rows.shape[-1] // 2
    return Points(rows[..., :dimension], rows[..., dimension], rows[..., dimension + 1 :])


def _window_length(phase: Learning) -> int:
    size, dimension = phase.points.positions.shape
    rows = max(_FEWEST_ROWS, _ROWS_AN_UNKNOWN * dimension * phase.modes.size)
    length = _LAST_WINDOW if phase.finished else max(_LAST_WINDOW / 2, rows / size) * _GROWTH**phase.window
    return math.ceil(length * 2**phase.attempt)


def _shortened(phase: Learning) -> Kernel:
    most_steps = _FIRST_STEPS * 2 ** (phase.window + phase.attempt + phase.finished)
    return phase.kernel._replace(length=min(phase.kernel.length, most_steps * phase.kernel.angle))


def _advance(rng: np.random.Generator, run: Run, phase: Learning) -> Learning:
    moved = transition(rng, run.oracle, _shortened(phase), phase.points)
    gain = (1 + (phase.taken + 2 * phase.window) / 5) ** -0.6
    # Without the path it leaves the length to `_lengthened`, which has a whole window to go by.
    kernel = tune(phase.kernel, moved._replace(path=None), False, phase.attempt, gain)
    run.log.append(np.column_stack(moved.outcome.points))
    run.add_time(moved.time)
    return phase._replace(points=moved.outcome.points, kernel=kernel, taken=phase.taken + 1)


def _relearn(rng: np.random.Generator, run: Run, phase: Learning) -> Learning:
    """Ends a window."""
    pool, old = distinct(run.log), phase.kernel.mixture
    labels = labels_of(old, pool.positions, rng.random(len(pool.potential)))
    history, first = _points(np.stack(run.log)), not isinstance(old, Learned)
    influence = hubs.influence(pool, labels)
    is_hub = old.is_hub if isinstance(old, Learned) else hubs.reach(influence) > hubs.FUNNEL
    main, moving = merging.main_parts(pool, labels, is_hub), first or _drift(history, is_hub) > _DRIFT
    rows = np.isin(labels, main)
    own = pool.take(rows)
    alone, findings = choosing.choose(rng, run.oracle, old, phase.findings, own, influence)
    # Before the particles have spread along the hubs, nothing says where a table should lie.
    if not first and (not moving or phase.refits >= _MOST_WINDOWS):
        alone, findings = choosing.tabulated(rng, run.oracle, alone, findings, own)
    if not np.isfinite(alone.flatten(pool.positions, pool.response)[:2]).all():
        # Some particle is so far along a hub that its scales overflow.
        alone = training.untrained(*hubs.none(own), own)
    before, after = training.misfit(old, own, labels[rows]), training.misfit(alone, own)

    if not first:
        phase = phase._replace(kernel=_lengthened(phase, history.positions[-phase.length - 1 :]))
    fit, kept = merging.with_other_modes(rng, run.oracle, alone, old, main, pool, labels)
    phase = _adopt(rng, run, phase._replace(log_mass=phase.log_mass[kept], findings=findings), fit, history)
    if first or after < before / 2:
        phase = phase._replace(kernel=Kernel(phase.kernel.mixture, freedom=phase.kernel.freedom))
    window, refits = phase.window + (not moving), phase.refits + 1
    learned = max(before, after) < training.CLOSE or (window >= _FEWEST_WINDOWS and before < _NO_GAIN * after)
    settled = learned and not moving and phase.modes.size == old.size
    finished = settled or window >= _MOST_WINDOWS or refits >= _MOST_REFITS
    phase = phase._replace(taken=0, window=window, refits=refits, finished=finished)
    if finished:
        phase = _cleared(phase, necks.is_out_of_reach(run.oracle, alone, own))
    run.log = run.log[len(run.log) * (3 if moving else 1) // 4 :]
    return phase._replace(length=_window_length(phase))


def _cleared(phase: Learning, unreached: bool) -> Learning:
    """With a neck out of reach it learns on: first with an atlas, and then with shorter steps too."""
    alarms, findings = phase.findings.alarms, phase.findings._replace(unreached=unreached)
    if not unreached or alarms >= _MOST_ALARMS:
        return phase._replace(findings=findings)
    attempt = max(phase.attempt, min(alarms, 1))
    return phase._replace(findings=findings._replace(alarms=alarms + 1), attempt=attempt, finished=False)


def _lengthened(phase: Learning, positions: Float[np.ndarray, "T N D"]) -> Kernel:
    """With trajectories so long that the slowest coordinate all but forgets its start."""
    fit, flat = phase.kernel.mixture, positions.reshape(-1, positions.shape[2])
    assert isinstance(fit, Learned)
    labels = fit.log_shares(flat).argmax(axis=1)
    white = fit.whiten(flat, labels)
    values = np.hstack([white, fit.linear.colour(white, labels) - fit.linear.means[labels]])
    values = np.clip((values - values.mean(axis=0)) / values.std(axis=0), -3, 3)
    size = positions.shape[1]
    moved = (flat[size:] != flat[:-size]).any(axis=1)
    before, after = values[:-size][moved], values[size:][moved]
    if len(before) < size:
        return phase.kernel
    highest = np.max(2 * np.sum(before * after, axis=0) / np.sum(before**2 + after**2, axis=0))
    # The largest of many estimates is too high by chance.
    highest -= (1 - highest**2) * math.sqrt(2 * math.log(values.shape[1]) / len(before))
    # A Gaussian coordinate keeps the cosine of the angle that it has turned through.
    factor = np.clip(math.acos(_REMEMBERED) / np.arccos(np.clip(highest, 0, 0.99)), 0.8, 2)
    length = np.clip(_shortened(phase).length * factor, min(QUARTER_TURN, 2 * phase.kernel.length), LONGEST)
    return phase.kernel._replace(length=float(length))


def _drift(history: Points, is_hub: Bool[np.ndarray, " D"]) -> float:
    watched = np.dstack([history.positions[..., is_hub], history.potential])
    early, late = (half.mean(axis=(0, 1)) for half in np.array_split(watched, 2))
    return np.max(np.abs(early - late) / watched.std(axis=(0, 1)))


def _adopt(rng: np.random.Generator, run: Run, phase: Learning, fit: Learned, history: Points) -> Learning:
    """In the mapped space, the linear warm-up weighs the modes, joins repeats, and replaces strays."""
    shape = history.positions.shape
    mapped, gradients, log_stretch = fit.flatten(*(rows.reshape(-1, shape[2]) for rows in history[::2]))
    history = Points(
        mapped.reshape(shape), history.potential - log_stretch.reshape(shape[:2]), gradients.reshape(shape)
    )
    last = history.take(-1)
    linear = Warmup(last, phase.kernel, fit.linear, phase.log_mass, refits=1)
    linear = warmup.refit(rng, run.oracle, linear, history)
    kept = np.argmax(linear.points.potential[:, None] == last.potential, axis=1)
    kernel = phase.kernel._replace(mixture=fit._replace(linear=linear.modes), freedom=linear.kernel.freedom)
    return phase._replace(
        points=phase.points.take(kept), kernel=kernel, modes=linear.modes, log_mass=linear.log_mass
    )
