"""The fitter of a dense Gaussian for each mode, from gradients or else by a regression."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit import gaussian
from ..._fit.approximation import Approximation
from ..._fit.mixture import Mixture, squares
from ..._samplers.moves import locate
from ..._targets.model import Model
from ..kernel import Kernel
from .warmup import Warmup, donors, log_masses, mode_weights

_FEWEST_WINDOWS = 3
_MOST_WINDOWS = 7
_MOST_FAR_REFITS = 30
# So wide an ensemble learns as much from fewer steps.
_WIDE = 128
# From this angle on, a better fit would save little: a short run's trajectory takes two steps, and that of a
# long run, with its wide ensemble, one.
_FLUENT = 0.9, 1.3
# A mean square error of the white gradient that costs a quarter turn hardly a rejection.
_EXACT = 0.1


class Refit(NamedTuple):
    fit: Approximation
    log_mass: Float[np.ndarray, " G"]
    donors: Int[np.ndarray, " N"]
    change: float  # the largest Bhattacharyya distance that a mode has moved


class Dense(NamedTuple):
    first_steps: int = 8

    def window_length(self, warmup: Warmup) -> int:
        """Each mode needs several times D points, and a move without gradients gives fewer new ones."""
        size, dimension = warmup.points.positions.shape
        fewest, last = (5, 8) if size < _WIDE else (3, 4)
        # A wide ensemble goes on to choose its moves by the acceptance that its last window measures.
        hurried, hurried_last = (4, 2) if size < _WIDE else (3, 3)
        if warmup.settled:
            return hurried_last if _is_fluent(warmup) else last * 2**warmup.attempt
        if _may_hurry(warmup) and _misfit(warmup) < _EXACT:
            return hurried
        shortest = max(fewest, math.ceil((3 * dimension + 15) * warmup.kernel.fit.size / size))
        shortest *= 2 if warmup.points.gradient is None else 1
        return math.ceil(shortest * 1.6 ** max(0, warmup.windows - 1) * 3**warmup.attempt)

    def refit(self, rng: np.random.Generator, evaluate: Evaluator, warmup: Warmup) -> tuple["Dense", Warmup]:
        size, dimension = warmup.points.positions.shape
        old = warmup.kernel.fit.components
        assert isinstance(old, Mixture)
        pool = warmup.pool
        new = refit_modes(rng, evaluate.model, old, warmup.log_mass, pool, size)
        early, late = np.array_split(pool.potential, 2)
        steady = abs(np.median(early) - np.median(late)) < 0.3 * math.sqrt(dimension / 2) + 0.1
        steady &= new.change < 0.1 + 0.01 * dimension and new.fit.size == old.size
        # A fit that is still far off changes as much in a short window as in a long one.
        far_off = new.change > 1 + 0.1 * dimension and warmup.refits < _MOST_FAR_REFITS
        windows = warmup.windows + (not far_off)
        enough = windows >= _fewest_windows(warmup)
        kernel = warmup.kernel._replace(fit=new.fit)
        return self, warmup._replace(
            points=warmup.points.take(new.donors),
            kernel=Kernel(Approximation(new.fit.components)) if far_off else kernel,
            log_mass=new.log_mass,
            window=(),
            windows=windows,
            settled=bool(windows >= _MOST_WINDOWS or (enough and steady)),
        )


def _fewest_windows(warmup: Warmup) -> int:
    if _is_fluent(warmup):
        return 0
    return _FEWEST_WINDOWS - (_may_hurry(warmup) and warmup.points.size >= _WIDE)


def _may_hurry(warmup: Warmup) -> bool:
    """Several modes need weights, and a later attempt follows trouble."""
    return warmup.points.gradient is not None and warmup.kernel.fit.size == 1 and not warmup.attempt


def _is_fluent(warmup: Warmup) -> bool:
    return _may_hurry(warmup) and warmup.kernel.angle > _FLUENT[warmup.points.size >= _WIDE]


def _misfit(warmup: Warmup) -> float:
    """The mean square error of the fit's white gradient, at the particles."""
    force = locate(warmup.kernel.fit, np.zeros(warmup.points.size, int), warmup.points).force
    return float(squares(force).mean())


def refit_modes(
    rng: np.random.Generator,
    model: Model,
    old: Mixture,
    log_mass: Float[np.ndarray, " G"],
    pool: Points,
    size: int,
) -> Refit:
    """Fits and weighs each mode, and joins repeats. `pool` holds ensembles of this `size`, in order."""
    fewest = 2 * pool.positions.shape[1] + 10
    labels = old.draw_labels(rng, pool.positions)
    held_out = np.arange(pool.size) % size < size // 2
    means = old.means.copy()
    roots = old.roots.copy()
    fitted = np.flatnonzero(np.bincount(labels) >= fewest)
    for label in fitted:
        rows = labels == label
        mean, root = _fit(model, old, pool.take(rows), labels[rows], held_out[rows])
        means[label] += mean @ old.roots[label]
        roots[label] = root @ old.roots[label]
    new = Mixture.of(means, roots, old.weights)

    white = new.whiten(pool.positions, labels)
    log_ratios = squares(white) / 2 + new.log_volumes[labels] - pool.potential
    log_mass = log_masses(log_ratios, labels, log_mass, fewest)
    kept = _distinct(new, log_mass)
    modes = new.take(kept)._replace(weights=mode_weights(log_mass[kept]))
    return Refit(
        Approximation(modes, degrees_of_freedom=gaussian.tails(white)),
        log_mass[kept],
        donors(rng, pool.potential.reshape(-1, size), labels[-size:], log_mass),
        max((_change(old, new, label) for label in fitted.tolist()), default=0.0),
    )


def _fit(
    model: Model, old: Mixture, pool: Points, labels: Int[np.ndarray, " M"], held_out: Bool[np.ndarray, " M"]
) -> gaussian.Fit:
    white = old.whiten(pool.positions, labels)
    if pool.gradient is not None:
        return gaussian.from_gradients(
            white, old.white_gradient(pool.gradient, white, labels), gaussian.LEANING
        )
    if model.prior is None or pool.residuals is None:
        return gaussian.from_potential(white, pool.potential, held_out)
    return gaussian.from_residuals(
        white, np.hstack([pool.residuals, model.prior.whiten(pool.positions)]), held_out
    )


def _change(old: Mixture, new: Mixture, label: int) -> float:
    return Mixture(*(np.stack([a[label], b[label]]) for a, b in zip(old, new, strict=True))).separation(0, 1)


def _distinct(mixture: Mixture, log_mass: Float[np.ndarray, " G"]) -> list[int]:
    """The components that neither repeat a heavier one nor hold less than about a millionth of its mass."""
    dimension = mixture.means.shape[1]
    kept: list[int] = []
    for label in np.argsort(-log_mass):
        matters = log_mass[label] >= log_mass.max() - 14 - dimension / 4
        if matters and all(mixture.separation(other, label) > 0.5 + 0.05 * dimension for other in kept):
            kept.append(int(label))
    return kept
