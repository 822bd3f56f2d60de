"""Kernel ridge regression of a few hundred outputs on thousands of inputs, in its N x N form.

The kernel is linear in every input, plus rational quadratic in a few. Its variances maximise the
marginal likelihood, by the fixed point of MacKay (1992). The lengths follow the fit's own gradients, as in
the diagonal recursive feature machines of Radhakrishnan and others (arXiv:2212.13881).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from .mixture import squares

_AXES = 64
# The mean squared distance between two of the runs that matter, in lengths of the kernel. So long a kernel is
# close to a polynomial of low degree.
_SPAN = 0.15
# A variance that explains less than this many degrees of freedom is hardly changed, and so can recover.
_INERTIA = 0.02
# Of the kernel's diagonal. It keeps the factorisation sound for a model that is exactly linear.
_JITTER = 1e-9
# Chance gives one input of thousands a squared score of up to about 15.
_STANDS_OUT = 25.0
_PROBES = 192
# A fit repeats its updates while they take fewer operations than this in all.
_OPERATIONS = 3e10
_MOST_UPDATES = 6


class Ridge(NamedTuple):
    """At u it predicts `offset + u @ slopes + k(u @ axes, centres) @ weights`."""

    offset: Float[np.ndarray, " K"]
    slopes: Float[np.ndarray, "D K"]
    axes: Float[np.ndarray, "D R"]
    centres: Float[np.ndarray, "N R"]
    weights: Float[np.ndarray, "N K"]

    def linearise(
        self, inputs: Float[np.ndarray, "M D"]
    ) -> tuple[Float[np.ndarray, "M K"], Callable[[Float[np.ndarray, "M K"]], Float[np.ndarray, "M D"]]]:
        """The predictions, and the function that pulls a gradient in them back to the inputs."""
        features = inputs @ self.axes
        kernel = _kernel(features, self.centres)

        def pull_back(gradient: Float[np.ndarray, "M K"]) -> Float[np.ndarray, "M D"]:
            pulls = gradient @ self.weights.T
            pulls *= kernel
            pulls *= kernel
            bend = 2 * (pulls @ self.centres - pulls.sum(axis=1, keepdims=True) * features)
            return gradient @ self.slopes.T + bend @ self.axes.T

        return self.offset + inputs @ self.slopes + kernel @ self.weights, pull_back

    def jacobian(self, at: Float[np.ndarray, " D"]) -> Float[np.ndarray, "D K"]:
        features = at[None] @ self.axes
        pulls = 2 * _kernel(features, self.centres) ** 2 * (self.centres - features).T
        return self.slopes + self.axes @ (pulls @ self.weights)

    def within(self, directions: Float[np.ndarray, "S D"]) -> "Ridge":
        """As a function of the coordinates along orthonormal `directions`, which span its slopes and axes."""
        return self._replace(slopes=directions @ self.slopes, axes=directions @ self.axes)


class Kernel(NamedTuple):
    """What one fit hands to the next. The variances are relative, since each output has its own scale."""

    expected: Float[np.ndarray, " D"]  # the share of each input, before any run
    groups: Int[np.ndarray, " D"]  # of inputs whose variances are rescaled together
    variances: Float[np.ndarray, " D"]  # of the slopes
    sensitivities: Float[np.ndarray, " D"]  # the share of each input in the last fit's squared gradients
    amplitude: float = 1.0  # the variance of the nonlinear part
    nugget: float = 0.01

    @classmethod
    def of(cls, expected: Float[np.ndarray, " D"], groups: Int[np.ndarray, " D"]) -> "Kernel":
        shares = expected / expected.sum()
        return cls(shares, groups, shares, shares)

    def axes(self) -> Float[np.ndarray, "D R"]:
        """The inputs that the prior or the gradients rate highest, each scaled by that.

        Axes along the gradients themselves would hold the fit's errors, and hide them from every later fit.
        """
        weights = self.expected + self.sensitivities
        leading = np.argsort(-weights, kind="stable")[:_AXES]
        axes = np.zeros((len(weights), len(leading)))
        axes[leading, np.arange(len(leading))] = np.sqrt(weights[leading])
        return axes


class Fitted(NamedTuple):
    ridge: Ridge
    kernel: Kernel
    errors: Float[np.ndarray, "M K"]  # at each of the runs that matter, had it been left out


def fit(
    rng: np.random.Generator,
    kernel: Kernel,
    inputs: Float[np.ndarray, "N D"],
    outputs: Float[np.ndarray, "N K"],
    focus: int,
) -> Fitted:
    """The last `focus` runs lie where the fit matters. Those with far other outputs count for less."""
    count, dimension = inputs.shape
    centre = inputs[-focus:].mean(axis=0, dtype=float)
    offset = outputs[-focus:].mean(axis=0)
    inputs = inputs - centre
    outputs = outputs - offset
    distances = squares(outputs)
    remoteness = np.maximum(1, distances / max(np.quantile(distances[-focus:], 0.75), 1e-300))
    updates = int(np.clip(_OPERATIONS / (count**2 * (count + 3 * dimension)), 1, _MOST_UPDATES))
    fitted = _update(rng, kernel, inputs, outputs, remoteness, focus)
    for _ in range(updates - 1):
        # Inputs that were chosen by these very runs would flatter their errors.
        better = fitted.kernel._replace(sensitivities=kernel.sensitivities)
        fitted = _update(rng, better, inputs, outputs, remoteness, focus)
    ridge = fitted.ridge
    offset = offset + ridge.offset - centre @ ridge.slopes
    return fitted._replace(ridge=ridge._replace(offset=offset, centres=ridge.centres + centre @ ridge.axes))


def _update(
    rng: np.random.Generator,
    kernel: Kernel,
    inputs: Float[np.ndarray, "N D"],
    outputs: Float[np.ndarray, "N K"],
    remoteness: Float[np.ndarray, " N"],
    focus: int,
) -> Fitted:
    """The fit with this kernel, and a better kernel."""
    axes = kernel.axes()
    axes *= math.sqrt(_SPAN / max(2 * (inputs[-focus:] @ axes).var(axis=0).sum(), 1e-12))
    centres = inputs @ axes
    nonlinear = _kernel(centres, centres)
    scaled = inputs * np.sqrt(kernel.variances)
    gram = scaled @ scaled.T
    del scaled
    gram += kernel.amplitude * nonlinear
    constant = float(gram.diagonal().mean())
    gram += constant
    nugget = kernel.nugget
    gram[np.diag_indices_from(gram)] += nugget * remoteness + _JITTER * constant
    precision = _inverse(gram)
    dual = precision @ outputs
    slopes = kernel.variances[:, None] * (inputs.T @ dual)
    ridge = Ridge(constant * dual.sum(axis=0), slopes, axes, centres, kernel.amplitude * dual)
    errors = dual[-focus:] / precision.diagonal()[-focus:, None]

    balance = _balance(outputs.T @ dual / len(outputs))
    scores = dual @ balance
    variances = _slope_variances(kernel, inputs, precision, scores)
    amplitude = kernel.amplitude * _ratio(
        kernel.amplitude * np.sum(scores * (nonlinear @ scores)),
        kernel.amplitude * np.vdot(precision, nonlinear),
    )
    nugget *= _ratio(nugget * remoteness @ squares(scores), nugget * remoteness @ precision.diagonal())
    pull_back = ridge.linearise(inputs[-rng.integers(1, focus + 1, _PROBES)])[1]
    gradients = pull_back(rng.standard_normal((_PROBES, balance.shape[1])) @ balance.T)
    sensitivities = squares(gradients.T)
    sensitivities /= max(sensitivities.sum(), 1e-300)
    total = variances.sum() + _SPAN * amplitude + nugget
    better = Kernel(
        *kernel[:2], variances / total, sensitivities, float(amplitude / total), float(nugget / total)
    )
    return Fitted(ridge, better, errors)


def _slope_variances(
    kernel: Kernel,
    inputs: Float[np.ndarray, "N D"],
    precision: Float[np.ndarray, "N N"],
    scores: Float[np.ndarray, "N K"],
) -> Float[np.ndarray, " D"]:
    """By groups. An input that stands out gets its own optimum (Tipping and Faul, 2003)."""
    seen = squares(inputs.T @ scores)
    expected = np.einsum("nd,nd->d", inputs, precision @ inputs).clip(1e-300)
    alone = seen > _STANDS_OUT * expected
    sums = (np.bincount(kernel.groups, ~alone * kernel.variances * each) for each in (seen, expected))
    together = kernel.variances * _ratio(*sums)[kernel.groups]
    return np.where(alone, kernel.variances + (seen / expected - 1) / expected, together)


def _ratio(seen: Any, expected: Any) -> Any:
    return (np.maximum(seen, 0) + _INERTIA) / (np.maximum(expected, 0) + _INERTIA)


def _balance(covariance: Float[np.ndarray, "K K"]) -> Float[np.ndarray, "K K"]:
    """Halfway to white outputs, with a total variance of one: the large ones matter more, but all inform."""
    variances, axes = np.linalg.eigh(covariance)
    spreads = np.sqrt(np.maximum(variances, 1e-12 * variances[-1]).clip(1e-100))
    return axes / np.sqrt(spreads * spreads.sum())


def _inverse(gram: Float[np.ndarray, "N N"]) -> Float[np.ndarray, "N N"]:
    """It overwrites `gram`."""
    root = scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    lower = scipy.linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]  # pyright: ignore
    lower += np.tril(lower, -1).T
    return lower.T


def _kernel(first: Float[np.ndarray, "M R"], second: Float[np.ndarray, "N R"]) -> Float[np.ndarray, "M N"]:
    """1 / (1 + |a - b|²)."""
    values = (-2 * first) @ second.T
    values += 1 + squares(first)[:, None]
    values += squares(second)
    return np.reciprocal(values, out=values)
