"""Gaussian-process regression of many outputs, whose errors are calibrated by leaving one run out."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Bool, Float, Int

from . import covariance_function
from .covariance_function import CovarianceFunction, Features
from .mixture import squares

# A step of the learning costs the cube of its runs.
_MOST_LEARNED = 400
_FAR_SHARE = 0.3
# Of the likelihood's gradient: from a vague start, and from the last fit.
_STEPS = 70, 25
# Each output takes the best of these multiples of the common nugget.
_NUGGETS = 10.0 ** np.arange(-2, 4)


class Scales(NamedTuple):
    """They standardise the near runs' features."""

    centres: Float[np.ndarray, "2 F"]
    spreads: Float[np.ndarray, "2 F"]
    bounded: Bool[np.ndarray, " F"]  # whether the flat scale may be the model's own

    @classmethod
    def of(cls, white: Float[np.ndarray, "N F"], bounded: Bool[np.ndarray, " F"]) -> "Scales":
        both = np.stack(_both_scales(white, bounded))
        return cls(both.mean(axis=1), both.std(axis=1) + 1e-12, bounded)

    def features(self, white: Float[np.ndarray, "N F"]) -> Features:
        both = np.stack(_both_scales(white, self.bounded))
        return Features(*((both - self.centres[:, None]) / self.spreads[:, None]))


class Prediction(NamedTuple):
    """In the principal `axes` of the errors, where they are independent."""

    mean: Float[np.ndarray, "M R"]
    variance: Float[np.ndarray, "M R"]  # of the smooth part
    nugget: Float[np.ndarray, "M R"]  # and of what is rough, or random
    radius: Float[np.ndarray, " M"]  # of the mean, which is at most one among the near runs

    @property
    def total(self) -> Float[np.ndarray, " M"]:
        return (self.variance + self.nugget).sum(axis=1)

    def take(self, rows: Any) -> "Prediction":
        return Prediction(*(leaf[rows] for leaf in self))


class Process(NamedTuple):
    function: CovarianceFunction
    scales: Scales
    inputs: Float[np.ndarray, "N F"]
    axes: Float[np.ndarray, "R R"]
    centre: Float[np.ndarray, " R"]
    radius: float
    coefficients: Float[np.ndarray, "N R"]
    eigenvectors: Float[np.ndarray, "N N"]
    eigenvalues: Float[np.ndarray, " N"]
    choices: Int[np.ndarray, " R"]  # of each output's nugget
    amplitudes: Float[np.ndarray, " R"]
    error: float  # the root mean square of the near runs' errors, when each is left out

    def predict(self, white: Float[np.ndarray, "M F"], within: float = np.inf) -> Prediction:
        """The variance is most of the work. Beyond the radius `within`, it is left at the prior's."""
        function = self.function
        inputs = function.inputs(self.scales.features(white))
        cross = function.between(inputs, self.inputs)
        squashed = cross @ self.coefficients
        radii = np.sqrt(squares(squashed))
        factors = function.unsquashing(radii)
        nuggets = function.nugget * _NUGGETS
        rows = radii <= within
        explained = np.zeros((len(inputs), len(nuggets)))
        explained[rows] = (cross[rows] @ self.eigenvectors) ** 2 @ (1 / (self.eigenvalues[:, None] + nuggets))
        left = np.maximum(function.variance(inputs)[:, None] - explained, 0)
        left += function.far_nugget(factors * radii)[:, None]
        units = self.radius * factors[:, None]
        scale = units**2 * self.amplitudes
        return Prediction(
            self.centre + units * squashed,
            scale * left[:, self.choices],
            scale * nuggets[self.choices],
            radii,
        )

    def mean(self, white: Float[np.ndarray, "M F"]) -> Float[np.ndarray, "M R"]:
        function = self.function
        inputs = function.inputs(self.scales.features(white))
        squashed = function.between(inputs, self.inputs) @ self.coefficients
        return (
            self.centre + self.radius * function.unsquashing(np.sqrt(squares(squashed)))[:, None] * squashed
        )

    def correlation(self, white: Float[np.ndarray, "M F"]) -> Float[np.ndarray, "M M"]:
        """Of the errors between positions."""
        function = self.function
        inputs = function.inputs(self.scales.features(white))
        projected = function.between(inputs, self.inputs) @ self.eigenvectors
        projected /= np.sqrt(self.eigenvalues + function.nugget)
        covariance = function.between(inputs, inputs) - projected @ projected.T
        sds = np.sqrt(np.maximum(np.diag(covariance), 0) + 1e-14 * function.variance(inputs))
        correlation = np.clip(covariance / np.outer(sds, sds), -1, 1)
        np.fill_diagonal(correlation, 1)
        return correlation


def fit(
    rng: np.random.Generator,
    white: Float[np.ndarray, "N F"],
    targets: Float[np.ndarray, "N R"],
    near: Bool[np.ndarray, " N"],
    bounded: Bool[np.ndarray, " F"],
    last: Process | None,
    most: int,
    heeds_far: bool = False,
) -> Process:
    """It holds the `most` runs, and aims to be accurate among the `near`. It learns on from the `last`."""
    scales = Scales.of(white[near], bounded)
    centre = targets[near].mean(axis=0)
    radius = float(np.sqrt(squares(targets[near] - centre).max())) + 1e-12
    targets = (targets - centre) / radius
    features = scales.features(white)
    if last is None or len(last.scales.bounded) != len(bounded):
        function = CovarianceFunction.vague(len(bounded))
        steps = _STEPS[0]
    else:
        function = _carried_over(last, scales)
        steps = _STEPS[len(targets) > 150]
    rows = _some(rng, near, min(_MOST_LEARNED, 2 * most // 3))
    function = covariance_function.learned(
        function, features.take(rows), targets[rows], int(np.sum(~near[rows])), steps, heeds_far
    )
    rows = _some(rng, near, most)
    inputs = function.inputs(features.take(rows))
    return _conditioned(function, scales, inputs, targets[rows], near[rows], centre, radius)


def pivots(covariance: Float[np.ndarray, "M M"], count: int) -> Int[np.ndarray, " count"]:
    """In turn, the row of the largest variance given those before: a pivoted Cholesky factorisation."""
    left = np.diag(covariance).copy()
    factor = np.zeros((count, len(left)))
    chosen = np.empty(count, int)
    for step in range(count):
        row = chosen[step] = left.argmax()
        if left[row] > 1e-12 * abs(covariance[row, row]) + 1e-300:
            factor[step] = (covariance[row] - factor[:step, row] @ factor[:step]) / np.sqrt(left[row])
        left -= factor[step] ** 2
        left[row] = -np.inf
    return chosen


def _both_scales(white: Float[np.ndarray, "N F"], bounded: Bool[np.ndarray, " F"]) -> Features:
    return Features(white, np.where(bounded, scipy.special.ndtr(white), white))


def _carried_over(last: Process, scales: Scales) -> CovarianceFunction:
    """With the same lengths, and away from the bounds at which the learning would have no slope."""
    function = last.function
    old, new = np.log(last.scales.spreads), np.log(scales.spreads)
    growth = (1 - function.flatness) * (new - old)[0] + function.flatness * (new - old)[1]
    return function._replace(
        log_rates=function.log_rates + growth,
        nugget=max(function.nugget, 1e-8),
        shaping=max(function.shaping, 1e-7),
    )


def _some(rng: np.random.Generator, near: Bool[np.ndarray, " N"], most: int) -> Int[np.ndarray, " M"]:
    """At most so many rows, the far ones first. Later rows are preferred."""

    def drawn(rows: Int[np.ndarray, " L"], count: int) -> Int[np.ndarray, " count"]:
        keys = rng.exponential(size=len(rows)) / (1 + np.arange(len(rows))) ** 2
        return rows[np.argsort(keys)[:count]]

    far = drawn(np.flatnonzero(~near), max(int(_FAR_SHARE * most), most - int(near.sum())))
    return np.concatenate([far, drawn(np.flatnonzero(near), most - len(far))])


def _conditioned(
    function: CovarianceFunction,
    scales: Scales,
    inputs: Float[np.ndarray, "N F"],
    targets: Float[np.ndarray, "N R"],
    near: Bool[np.ndarray, " N"],
    centre: Float[np.ndarray, " R"],
    radius: float,
) -> Process:
    radii = np.sqrt(squares(targets))
    gram = function.gram(inputs, radii)
    values, vectors = scipy.linalg.eigh(gram, driver="evd", check_finite=False)
    values = np.maximum(values, 4 * np.finfo(float).eps * values[-1])
    projected = vectors.T @ (function.squashing(radii)[:, None] * targets)
    own = vectors[near]

    def left_out(nugget: float) -> tuple[Float[np.ndarray, "L R"], Float[np.ndarray, " L"]]:
        """The near runs' errors, and their precisions (Sundararajan and Keerthi, 2001)."""
        precisions = own**2 @ (1 / (values + nugget))
        return own @ (projected / (values + nugget)[:, None]) / precisions[:, None], precisions

    errors, precisions = left_out(function.nugget)
    axes = np.linalg.eigh((errors.T * precisions) @ errors)[1]
    projected = projected @ axes
    trials = [left_out(function.nugget * factor) for factor in _NUGGETS]
    amplitudes = np.array([precisions @ errors**2 / len(own) for errors, precisions in trials]) + 1e-30
    scores = np.log(amplitudes) - np.array([np.log(precisions).mean() for _, precisions in trials])[:, None]
    choices = scores.argmin(axis=0)
    outputs = np.arange(len(choices))
    mean_squares = np.array([np.mean(errors**2, axis=0) for errors, _ in trials])
    return Process(
        function,
        scales,
        inputs,
        axes,
        centre @ axes,
        radius,
        vectors @ (projected / (values[:, None] + function.nugget * _NUGGETS[choices])),
        vectors,
        values,
        choices,
        amplitudes[choices, outputs],
        radius * float(np.sqrt(mean_squares[choices, outputs].sum())),
    )
