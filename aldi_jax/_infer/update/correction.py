"""A fit to earlier draws, and its correction by runs of the new model.

Each component is regressed on its own share of the posterior (Arenz and others, arXiv:1907.04710). That is
exact for a Gaussian from few runs, wherever they lie, and weights alone would need thousands.
"""

import math

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from ..._evaluation.evaluator import Evaluator
from ..._evaluation.points import Points
from ..._fit import clusters, gaussian
from ..._fit.approximation import Components
from ..._fit.mixture import Mixture, squares
from ..._fit.proposal import Proposal

# Runs for each term of a regression, and for each component at the least.
_RUNS_A_TERM = 2
_FEWEST_RUNS = 24
# A Gaussian for each mode is found from one for all by so many rounds of splitting.
_SPLITS = 4
# In log density. A run this far below the usual, for its place in the fit, lies off the posterior.
_STRAY = 6.0
_LEAST_WEIGHT = 1e-4
# A component stands alone if it has this share of the density at its own runs. One that does not may move,
# or widen, by so many of its sds at a time.
_ALONE = 0.99
_REACH = 1.5
# In its log, how much denser the posterior is in a tail that gets components; and their weight.
_THIN = 1.5
_TAIL_WEIGHT = 0.05
# Slices are for this much variance of the log weights. With weights 1, 2, 1, these keep a unit variance.
_WORTH_SLICING = 0.02
_SLICE_OFFSETS = np.array([-1.1, 0.0, 1.1])
_SLICE_WIDTH = 0.65


def proposal_of(fit: Components) -> Proposal:
    """Heavy tails, at a cost that does not grow with the unknowns."""
    return Proposal(fit, 4.0 + 2 * fit.means.shape[1])


def mixture_of(rng: np.random.Generator, draws: Float[np.ndarray, "M D"]) -> Mixture:
    """Copies of a draw count as one heavier draw, or they would pass for clusters."""
    distinct, counts = np.unique(draws, axis=0, return_counts=True)
    cloud = clusters.Cloud(distinct, counts / counts.sum())
    mixture = Mixture.of([draws.mean(axis=0)], [np.diag(draws.std(axis=0))], [1.0])
    # Each refit loosens the pull of the last, which a narrow ridge needs.
    for _ in range(_SPLITS):
        mixture = clusters.refit(rng, mixture, cloud, splits=0)
    return clusters.refit(rng, mixture, cloud, _SPLITS)


def sliced(rng: np.random.Generator, mixture: Mixture, draws: Float[np.ndarray, "M D"]) -> Mixture:
    """Each Gaussian as three, if its draws widen along some direction, as they do with an unknown noise.

    The draws could not support so many covariances, but gradients can.
    """
    draws = np.unique(draws, axis=0)
    labels = _labels(rng, mixture, draws)
    parts = [_in_slices(mixture.take([label]), draws[labels == label]) for label in range(mixture.size)]
    return clusters.join(parts, list(mixture.weights))


def widens(draws: Float[np.ndarray, "M D"], most_unknowns: int) -> bool:
    """Whether one Gaussian of these draws would be `sliced`."""
    draws = np.unique(draws, axis=0)
    count, dimension = draws.shape
    if dimension > min(most_unknowns, count / 2):
        return False
    root = np.linalg.qr((draws - draws.mean(axis=0)) / math.sqrt(count), mode="r")
    return _in_slices(Mixture.of([draws.mean(axis=0)], [root], [1.0]), draws).size > 1


def design(
    rng: np.random.Generator, evaluate: Evaluator, mixture: Mixture, draws: Float[np.ndarray, "M D"]
) -> Float[np.ndarray, "L D"]:
    """Enough of the draws to correct each component. Its own Gaussian makes up for any that it lacks."""
    dimension = draws.shape[1]
    terms = _quadratic_terms(dimension) if evaluate.gradient_free else dimension + 8
    count = min(max(_FEWEST_RUNS, _RUNS_A_TERM * terms), gaussian.MOST_REGRESSED)
    count = max(count, 2 * _FEWEST_RUNS // mixture.size)
    draws = rng.permutation(np.unique(draws, axis=0))
    labels = _labels(rng, mixture, draws)
    parts = []
    for label in range(mixture.size):
        own = draws[labels == label][:count]
        white = rng.standard_normal((count - len(own), dimension))
        parts += [own, mixture.colour(white, np.full(len(white), label))]
    return np.vstack(parts)


def corrected(rng: np.random.Generator, old: Mixture, points: Points) -> Mixture:
    log_terms = _log_terms(old, points.positions)
    log_shares = scipy.special.log_softmax(log_terms, axis=0)
    log_ratios = -points.potential - scipy.special.logsumexp(log_terms, axis=0)
    labels = _labels(rng, old, points.positions)
    means = old.means.copy()
    roots = old.roots.copy()
    log_mass = np.log(old.weights) + np.median(log_ratios)
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        usual, high = np.quantile(log_ratios[rows], [0.5, 0.75])
        rows = rows[log_ratios[rows] >= usual - _STRAY * max(1, 2 * (high - usual))]
        # Φ of this component's share of the posterior.
        own = points.take(rows)._replace(potential=points.potential[rows] - log_shares[label, rows])
        if own.size >= means.shape[1] + 4:
            alone = bool(np.exp(log_shares[label, rows]).mean() > _ALONE)
            fit = _regressed(old, own, labels[rows])
            mean, root = fit if alone else _within_reach(*fit)
            means[label] += mean @ old.roots[label]
            roots[label] = root @ old.roots[label]
        new = Mixture.of(means[[label]], roots[[label]], [1.0])
        log_mass[label] = np.median(-own.potential - _log_terms(new, own.positions)[0])
    return Mixture.of(means, roots, np.maximum(np.exp(log_mass - log_mass.max()), _LEAST_WEIGHT))


def with_tails(rng: np.random.Generator, body: Proposal, points: Points) -> Proposal:
    """A regression hardly minds a thin tail, but weights are ruled by it. Further components cover those."""
    excess = -points.potential - body.log_density(points.positions)
    excess -= np.median(excess)
    if excess.max() < _THIN:
        return body
    cloud = clusters.Cloud(points.positions, np.exp(2 * np.minimum(excess, 2 * _THIN)))
    tails = clusters.refit(rng, body.mixture, cloud, splits=0)
    wider = 1 + 0.7 / math.sqrt(points.positions.shape[1])
    tails = Mixture.of(tails.means, wider * tails.roots, tails.weights)
    return body._replace(mixture=clusters.join([body.mixture, tails], [1, _TAIL_WEIGHT]))


def _regressed(old: Mixture, own: Points, labels: Int[np.ndarray, " M"]) -> gaussian.Fit:
    """On values if there are enough, since weights depend on those. Slopes tell D times as much."""
    white = old.whiten(own.positions, labels)
    # The runs are no draws from the new posterior, so their moments must not be blended in.
    held_out = np.zeros(own.size, bool)
    few = own.size < _RUNS_A_TERM * _quadratic_terms(white.shape[1])
    if few and own.gradient is not None:
        missed = own.gradient - _slopes(old, own.positions)
        return _from_slopes(white, white + old.white_gradient(missed, white, labels))
    return gaussian.from_potential(white, own.potential, held_out)


def _within_reach(mean: Float[np.ndarray, " D"], root: Float[np.ndarray, "D D"]) -> gaussian.Fit:
    """A component's share of a bent posterior is no Gaussian, so its regression holds only near its runs."""
    _, widths, axes = np.linalg.svd(root)
    steps = np.clip(axes @ mean, -_REACH, _REACH)
    return steps @ axes, np.minimum(widths, _REACH)[:, None] * axes


def _in_slices(whole: Mixture, draws: Float[np.ndarray, "M D"]) -> Mixture:
    count, dimension = draws.shape
    if count <= dimension:
        return whole
    white = whole.whiten(draws, np.zeros(count, int))
    growth = (squares(white) - dimension) @ white / count
    # It adds about this much to the variance of the log weights, beyond what chance would show.
    if squares(growth) / (4 * dimension) - (dimension + 4) / count < _WORTH_SLICING:
        return whole
    direction = growth / np.linalg.norm(growth)
    along = np.outer(direction, direction)
    widths = np.exp(_SLICE_OFFSETS * np.linalg.norm(growth) / (2 * dimension))[:, None, None]
    roots = widths * (np.eye(dimension) - along) + _SLICE_WIDTH * along
    means = whole.colour(_SLICE_OFFSETS[:, None] * direction, np.zeros(3, int))
    return Mixture.of(means, roots @ whole.roots, [1, 2, 1])


def _from_slopes(white: Float[np.ndarray, "M D"], slopes: Float[np.ndarray, "M D"]) -> gaussian.Fit:
    """By least squares, which needs no draws from the posterior itself."""
    centre = white.mean(axis=0)
    hessian = np.linalg.lstsq(white - centre, slopes - slopes.mean(axis=0), rcond=1e-6)[0]
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = vectors.T / np.sqrt(np.maximum(values, 1 / 9))[:, None]
    return centre - slopes.mean(axis=0) @ root.T @ root, root


def _quadratic_terms(dimension: int) -> int:
    return (dimension + 1) * (dimension + 2) // 2


def _log_terms(mixture: Mixture, positions: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "G M"]:
    return (np.log(mixture.weights) - mixture.log_volumes)[:, None] - mixture.squared_radii(positions) / 2


def _labels(
    rng: np.random.Generator, mixture: Mixture, positions: Float[np.ndarray, "M D"]
) -> Int[np.ndarray, " M"]:
    """Each is drawn by the Gaussians' shares of the density."""
    terms = _log_terms(mixture, positions)
    return (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)


def _slopes(mixture: Mixture, positions: Float[np.ndarray, "M D"]) -> Float[np.ndarray, "M D"]:
    """The gradient of the mixture's own Φ."""
    shares = scipy.special.softmax(_log_terms(mixture, positions), axis=0)
    white = (positions - mixture.means[:, None]) @ mixture.inverse_roots
    return np.einsum("gm,gmd->md", shares, white @ mixture.inverse_roots.mT)
