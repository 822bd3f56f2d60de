"""The covariance function of a Gaussian process, and its choice by the marginal likelihood.

It is Matérn's of order 5/2 under a learned metric, plus a linear and a quadratic trend (Rasmussen and
Williams, 2006, chapters 4 and 5). All outputs share it. Only the targets near the data need be fitted
well. So far ones are squashed and get a nugget of their own, and the likelihood is that of the near ones
given them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from .mixture import squares

# Beyond this, the metric has too many entries to learn, and stays diagonal.
_MOST_SHEARED = 40
# The prior sds of a log length about their mean, and of a row of the shear.
_LENGTH_SPREAD = 2.0
_SHEAR_SPREAD = 1.0
# The outputs are worth so many independent ones, against that prior.
_WORTH = 2.0
_CONSTANT = 10.0
_JITTER = 1e-12
# Of the logs of `linear`, `quadratic`, `nugget`, `shaping` and `reach`.
_BOUNDS = [(-12.0, 9.0), (-14.0, 5.0), (-22.0, 6.0), (-20.0, 6.0), (0.0, 8.0)]
_SLIGHT_SHAPING = (-20.0, -9.0)


class Features(NamedTuple):
    """Each input on two scales: as it is, and through the normal distribution function."""

    plain: Float[np.ndarray, "N F"]
    flat: Float[np.ndarray, "N F"]

    def take(self, rows: Any) -> "Features":
        return Features(self.plain[rows], self.flat[rows])


class CovarianceFunction(NamedTuple):
    """Variances are in units of the Matérn part's, and targets in units of the near ones' radius."""

    log_rates: Float[np.ndarray, " F"]  # inverse lengths
    flatness: Float[np.ndarray, " F"]  # the share of each input that is on the flat scale
    shear: Float[np.ndarray, "F F"]
    linear: float = 0.1
    quadratic: float = 1e-2
    nugget: float = 1e-5
    shaping: float = 1e-2  # the further nugget of a far target
    reach: float = 2.0  # the radius beyond which targets are squashed

    @classmethod
    def vague(cls, size: int) -> "CovarianceFunction":
        return cls(np.full(size, -0.7 - math.log(size) / 2), np.full(size, 0.5), np.zeros((size, size)))

    def inputs(self, features: Features) -> Float[np.ndarray, "N F"]:
        return features.plain + self.flatness * (features.flat - features.plain)

    def scaled(self, inputs: Float[np.ndarray, "N F"]) -> Float[np.ndarray, "N F"]:
        stretched = inputs * np.exp(self.log_rates)
        return stretched + stretched @ self.shear

    def between(
        self, first: Float[np.ndarray, "N F"], second: Float[np.ndarray, "M F"]
    ) -> Float[np.ndarray, "N M"]:
        """Of `inputs`. In place, since this is most of an emulator's work."""
        products, distances = _geometry(self.scaled(first), self.scaled(second))
        total = distances / 3
        total += 1
        total *= distances
        total += 1
        total *= np.exp(np.negative(distances, out=distances), out=distances)
        products *= products
        products *= self.quadratic
        total += products
        total += np.matmul(self.linear * first, second.T, out=products)
        total += _CONSTANT
        return total

    def variance(self, inputs: Float[np.ndarray, "N F"]) -> Float[np.ndarray, " N"]:
        trend = self.linear * squares(inputs) + self.quadratic * squares(self.scaled(inputs)) ** 2
        return 1 + _CONSTANT + trend

    def far_nugget(self, radii: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        return self.shaping * np.arcsinh(np.maximum(radii - 1, 0)) ** 4

    def gram(
        self, inputs: Float[np.ndarray, "N F"], radii: Float[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N N"]:
        """Without the common nugget."""
        gram = self.between(inputs, inputs)
        gram[np.diag_indices_from(gram)] += self.far_nugget(radii) + _JITTER * np.diag(gram)
        return gram

    def squashing(self, radii: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        """The factor on a target of this radius."""
        ratios = np.maximum(radii / self.reach, 1)
        return (1 + np.arcsinh(ratios - 1)) / ratios

    def unsquashing(self, radii: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        ratios = np.clip(radii / self.reach, 1, 40)
        return (1 + np.sinh(ratios - 1)) / ratios


def learned(
    start: CovarianceFunction,
    features: Features,
    targets: Float[np.ndarray, "N R"],
    far: int,
    steps: int,
    heeds_far: bool,
) -> CovarianceFunction:
    """The first `far` targets are only conditioned on. It may learn to ignore them, unless it `heeds_far`."""
    size = len(start.log_rates)
    sheared = size <= _MOST_SHEARED
    free = ~np.eye(size, dtype=bool) & sheared

    def unpacked(vector: Float[np.ndarray, " P"]) -> CovarianceFunction:
        shear = np.zeros((size, size))
        shear[free] = vector[2 * size : -5]
        return CovarianceFunction(
            vector[:size], vector[size : 2 * size], shear, *np.exp(vector[-5:]).tolist()
        )

    def packed(parts: CovarianceFunction, scalars: Any) -> Float[np.ndarray, " P"]:
        return np.concatenate([parts.log_rates, parts.flatness, parts.shear[free], scalars])

    def objective(vector: Float[np.ndarray, " P"]) -> tuple[float, Float[np.ndarray, " P"]]:
        function = unpacked(vector)
        try:
            loss, slopes = _loss(function, features, targets, far)
        except np.linalg.LinAlgError:
            return 1e9, np.zeros_like(vector)
        spread = (function.log_rates - function.log_rates.mean()) / _LENGTH_SPREAD**2
        pull = function.shear * size / _SHEAR_SPREAD**2
        penalty = (spread @ function.log_rates + np.sum(pull * function.shear)) / 2
        slopes = slopes._replace(
            log_rates=slopes.log_rates + spread / _WORTH, shear=slopes.shear + pull / _WORTH
        )
        count = len(targets) - far
        return (loss + penalty / _WORTH) / count, packed(slopes, slopes[3:]) / count

    bounds = [(-12.0, 4.0)] * size + [(0.0, 1.0)] * size + [(-9.0, 9.0)] * int(free.sum()) + _BOUNDS
    if heeds_far:
        bounds[-2] = _SLIGHT_SHAPING
    first = np.clip(packed(start, np.log(start[3:])), *np.transpose(bounds))
    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-5}
    return unpacked(scipy.optimize.minimize(objective, first, jac=True, bounds=bounds, options=options).x)


def _geometry(
    first: Float[np.ndarray, "N F"], second: Float[np.ndarray, "M F"]
) -> tuple[Float[np.ndarray, "N M"], Float[np.ndarray, "N M"]]:
    """Inner products, and distances times √5."""
    products = first @ second.T
    distances = -10 * products
    distances += 5 * squares(first)[:, None]
    distances += 5 * squares(second)
    # The upper bound spares the slow arithmetic of subnormal numbers.
    return products, np.sqrt(np.clip(distances, 0, 1e4, out=distances), out=distances)


def _loss(
    function: CovarianceFunction, features: Features, targets: Float[np.ndarray, "N R"], far: int
) -> tuple[float, CovarianceFunction]:
    """-log p(near targets | far ones) at the best amplitude; and its gradient, by the logs of the scalars."""
    inputs = function.inputs(features)
    radii = np.sqrt(squares(targets))
    factors = function.squashing(radii)
    gram = function.gram(inputs, radii) + function.nugget * np.eye(len(inputs))
    lower = scipy.linalg.cholesky(gram, lower=True, check_finite=False)
    inverse = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]  # pyright: ignore[reportAttributeAccessIssue]
    innovations = inverse @ (factors[:, None] * targets)
    count = len(inputs) - far
    amplitude = np.sum(innovations[far:] ** 2) / count + 1e-30
    loss = count / 2 * math.log(amplitude) + np.log(np.diag(lower)[far:]).sum()

    by_near = inverse[far:].T @ innovations[far:]
    by_far = inverse[:far].T @ innovations[:far]
    crossed = by_near @ (by_far + by_near / 2).T / amplitude
    by_gram = (inverse[far:].T @ inverse[far:] - crossed - crossed.T) / 2

    scaled = function.scaled(inputs)
    products, distances = _geometry(scaled, scaled)
    pulls = by_gram * (1 + distances) * np.exp(-distances)
    trend = (by_gram * products) @ scaled
    by_scaled = -10 / 3 * (pulls.sum(axis=1)[:, None] * scaled - pulls @ scaled)
    by_scaled += 4 * function.quadratic * trend
    stretched = inputs * np.exp(function.log_rates)
    by_stretched = by_scaled + by_scaled @ function.shear.T
    along = by_gram @ inputs
    by_inputs = by_stretched * np.exp(function.log_rates) + 2 * function.linear * along
    by_reach = factors - 1 / np.hypot(1, np.maximum(radii / function.reach - 1, 0))
    return loss, CovarianceFunction(
        np.sum(by_stretched * stretched, axis=0),
        np.sum(by_inputs * (features.flat - features.plain), axis=0),
        stretched.T @ by_scaled,
        function.linear * np.sum(along * inputs),
        function.quadratic * np.sum(trend * scaled),
        function.nugget * np.trace(by_gram),
        float(np.diag(by_gram) @ function.far_nugget(radii)),
        by_reach @ np.sum(by_near * targets, axis=1) / amplitude,
    )
