"""Several Gaussians for one curved mode. Without gradients, only the proposal can follow a bend."""

import numpy as np
from jaxtyping import Bool, Float

from .mixture import Mixture, squares

_COUNTS = (2, 4, 8)
_ITERATIONS = 12
_MOST_POINTS = 4000
# More pieces must raise the mean log density of unseen particles by this much.
_WORTHWHILE = 0.05


def refine(
    rng: np.random.Generator,
    modes: Mixture,
    positions: Float[np.ndarray, "M D"],
    held_out: Bool[np.ndarray, " M"],
) -> Mixture:
    """`modes`, or a finer mixture if that predicts better. It keeps them, lightly weighted, for the tails."""
    rows = rng.permutation(len(positions))[:_MOST_POINTS]
    positions, held_out, dimension = positions[rows], held_out[rows], positions.shape[1]
    best, best_score = None, _log_density(modes, positions[held_out])[0].mean()
    for count in _COUNTS:
        if np.sum(~held_out) < count * modes.size * 5 * (dimension + 1) ** 2 / 2 or count * modes.size > 16:
            break
        pieces = _improve(_seed(rng, modes, positions[~held_out], count), modes, positions[~held_out])
        score = _log_density(_join(modes, pieces), positions[held_out])[0].mean()
        if score > best_score + _WORTHWHILE:
            best, best_score = pieces, score
    return modes if best is None else _join(modes, _improve(best, modes, positions))


def _join(modes: Mixture, pieces: Mixture) -> Mixture:
    # Flatter weights favour the thin ends, where a particle would otherwise linger.
    weights = np.sqrt(pieces.weights) / np.sqrt(pieces.weights).sum()
    joined = Mixture(*(np.concatenate(pair) for pair in zip(modes, pieces, strict=True)))
    return joined._replace(weights=np.concatenate([0.2 * modes.weights, 0.8 * weights]))


def _seed(
    rng: np.random.Generator, modes: Mixture, positions: Float[np.ndarray, "M D"], count: int
) -> Mixture:
    centres = positions[rng.choice(len(positions), count * modes.size, replace=False)]
    return Mixture.of(centres, modes.roots[modes.draw_labels(rng, centres)] / 2, np.ones(len(centres)))


def _improve(pieces: Mixture, modes: Mixture, positions: Float[np.ndarray, "M D"]) -> Mixture:
    """Expectation-maximisation. A little of its mode's covariance keeps a piece from collapsing."""
    for _ in range(_ITERATIONS):
        shares = _log_density(pieces, positions)[1] + 1e-12
        totals = shares.sum(axis=1)
        means = shares @ positions / totals[:, None]
        owners = modes.log_shares(means).argmax(axis=1)
        white = (positions[None] - means[:, None]) @ modes.inverse_roots[owners]
        scatter = (shares[:, :, None] * white).swapaxes(1, 2) @ white + 0.2 * np.eye(positions.shape[1])
        roots = np.linalg.cholesky(scatter / (totals + 1)[:, None, None]).swapaxes(1, 2) @ modes.roots[owners]
        pieces = Mixture.of(means, roots, totals + 1)
    return pieces


def _log_density(
    mixture: Mixture, positions: Float[np.ndarray, "M D"]
) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, "G M"]]:
    """Up to a constant, and each component's share of it."""
    white = (positions[None] - mixture.means[:, None]) @ mixture.inverse_roots
    terms = (np.log(mixture.weights) - mixture.log_volumes)[:, None] - squares(white) / 2
    largest = terms.max(axis=0)
    shares = np.exp(terms - largest)
    return largest + np.log(shares.sum(axis=0)), shares / shares.sum(axis=0)
