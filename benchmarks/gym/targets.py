"""The targets of Inference Gym (Sountsov, Radul and contributors, 2020) in plain JAX.

Each density is in the unconstrained coordinates of the Gym's default bijector, up to a constant.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float

from . import package

Position = Float[Array, " D"]
Scalar = Float[Array, ""]


class Target(NamedTuple):
    log_density: Callable[[Position], Scalar]
    truth: package.Truth
    constrain: Callable[[Position], Float[Array, " D"]] = lambda position: position

    @property
    def start(self) -> Float[np.ndarray, " D"]:
        return np.zeros(self.truth.mean.size)

    def quantities(self, draws: Float[ArrayLike, "*batch D"]) -> Float[np.ndarray, "draw D"]:
        """What `truth` gives the moments of."""
        return np.asarray(jax.jit(jax.vmap(self.constrain))(np.reshape(draws, (-1, self.start.size))))


def _normal(residuals: ArrayLike, sd: ArrayLike = 1.0) -> Scalar:
    return -jnp.sum((residuals / sd) ** 2 / 2 + jnp.log(sd))


def _softplus_log_normal(free: Array, mean: float, sd: float) -> Scalar:
    """The density of numbers whose softplus is log-normal."""
    logs = jnp.log(jax.nn.softplus(free))
    return _normal(logs - mean, sd) + jnp.sum(jax.nn.log_sigmoid(free) - logs)


def _two_scales(position: Position) -> Position:
    return position.at[:2].set(jax.nn.softplus(position[:2]))


def banana() -> Target:
    def log_density(x: Position) -> Scalar:
        return _normal(x[0], 10.0) + _normal(x[1] - 0.03 * (x[0] ** 2 - 100))

    return Target(log_density, package.centred(np.sqrt([100.0, 19.0])))


def ill_conditioned() -> Target:
    rng = np.random.RandomState(10)
    precisions = np.sort(rng.gamma(0.5, size=100))
    axes, _ = np.linalg.qr(rng.randn(100, 100))
    whiten = (axes * np.sqrt(precisions)).T
    return Target(lambda x: _normal(whiten @ x), package.centred(np.sqrt(axes**2 @ (1 / precisions))))


def funnel() -> Target:
    """The lower coordinates have a kurtosis of 24,000, so 400 exact draws would miss their sd.

    They are judged through asinh, whose sd comes from quadrature.
    """

    def log_density(x: Position) -> Scalar:
        return _normal(x[0], 3.0) + _normal(x[1:], jnp.exp(x[0] / 2))

    nodes = np.linspace(-8, 8, 1601)
    weights = np.exp(-(nodes**2) / 2) / np.sum(np.exp(-(nodes**2) / 2))
    variance = weights @ np.arcsinh(np.outer(np.exp(1.5 * nodes), nodes)) ** 2 @ weights
    truth = package.centred(np.sqrt([9.0] + 9 * [variance]))
    return Target(log_density, truth, lambda x: x.at[1:].set(jnp.arcsinh(x[1:])))


def eight_schools() -> Target:
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def log_density(x: Position) -> Scalar:
        prior = _normal(x[0], 10.0) + _normal(x[1] - 5) + _normal(x[2:] - x[0], jnp.exp(x[1]))
        return prior + _normal(effects - x[2:], errors)

    return Target(log_density, package.stored("eight_schools", "avg_effect", "log_stddev", "school_effects"))


def brownian(known_scales: bool) -> Target:
    name = "brownian_motion_missing_middle_observations"
    data = package.data(name)
    seen = np.flatnonzero(~np.isnan(data["OBSERVED_LOC"]))
    observed = data["OBSERVED_LOC"][seen].astype(float)

    def given(path: Array, innovation: ArrayLike, noise: ArrayLike) -> Scalar:
        return _normal(jnp.diff(path, prepend=0.0), innovation) + _normal(observed - path[seen], noise)

    def log_density(x: Position) -> Scalar:
        return _softplus_log_normal(x[:2], 0.0, 2.0) + given(x[2:], *jax.nn.softplus(x[:2]))

    if known_scales:
        return Target(
            lambda path: given(path, data["INNOVATION_NOISE"], data["OBSERVATION_NOISE"]),
            package.stored(name),
        )
    return Target(log_density, _brownian_truth(len(data["OBSERVED_LOC"]), seen, observed), _two_scales)


def _brownian_truth(size: int, seen: np.ndarray, observed: np.ndarray) -> package.Truth:
    """By quadrature over the two log scales, given which the path is Gaussian.

    The Gym's stored moments come from chains, and put the mean of the noise 0.3 sd too low.
    """
    times = np.arange(1, size + 1)
    walk = np.minimum.outer(times, times)
    gains, directions = np.linalg.eigh(walk[np.ix_(seen, seen)])
    cross = walk[:, seen] @ directions
    projected = observed @ directions
    logs = np.stack(np.meshgrid(*2 * [np.linspace(-12, 2, 200)])).reshape(2, -1).T
    innovation, noise = np.hsplit(np.exp(2 * logs), 2)
    variances = innovation * gains + noise
    misfits = np.sum(projected**2 / variances + np.log(variances), axis=1) + np.sum(logs**2, axis=1) / 4
    weights = scipy.special.softmax(-misfits / 2)
    means = np.hstack([np.exp(logs), innovation * projected / variances @ cross.T])
    spreads = np.hstack([0 * logs, innovation * times - innovation**2 / variances @ cross.T**2])
    mean = weights @ means
    sd = np.sqrt(weights @ (spreads + (means - mean) ** 2))
    names = ["innovation_noise_scale", "observation_noise_scale", *(f"locs[{i}]" for i in range(size))]
    return package.Truth(names, mean, sd, 0 * sd)


def lorenz(known_scales: bool) -> Target:
    name = "convection_lorenz_bridge"
    data = package.data(name)
    seen, step = np.flatnonzero(data["OBSERVATION_MASK"]), data["STEP_SIZE"]
    observed = data["OBSERVED_VALUES"][seen].astype(float)

    def given(flat: Array, innovation: ArrayLike, noise: ArrayLike) -> Scalar:
        path = flat.reshape(-1, 3)
        x, y, z = path[:-1].T
        velocity = jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=1)
        prior = _normal(path[0]) + _normal(jnp.diff(path, axis=0) - step * velocity, step**0.5 * innovation)
        return prior + _normal(observed - path[seen, data["OBSERVATION_INDEX"]], noise)

    def log_density(x: Position) -> Scalar:
        return _softplus_log_normal(x[:2], -1.0, 1.0) + given(x[2:], *jax.nn.softplus(x[:2]))

    if known_scales:
        return Target(
            lambda path: given(path, data["INNOVATION_SCALE"], data["OBSERVATION_SCALE"]),
            package.stored(name),
        )
    truth = package.stored(f"{name}_unknown_scales", "innovation_scale", "observation_scale", "latents")
    return Target(log_density, truth, _two_scales)


def item_response() -> Target:
    name = "synthetic_item_response_theory"
    data = package.data(name)
    students, questions = data["STUDENT_IDS"], data["QUESTION_IDS"]
    # +1 for a right answer, -1 for a wrong one, and 0 for none. A table is quicker than a gather.
    signs = np.zeros((students.max() + 1, questions.max() + 1))
    signs[students, questions] = 2.0 * data["CORRECT"] - 1

    def log_density(x: Position) -> Scalar:
        ability, difficulty = jnp.split(x[1:], [len(signs)])
        logits = x[0] + ability[:, None] - difficulty[None, :]
        return _normal(x[0] - 0.75) + _normal(x[1:]) + jnp.sum(jax.nn.log_sigmoid(signs * logits))

    parts = ("mean_student_ability", "centered_student_ability", "question_difficulty")
    return Target(log_density, package.stored(name, *parts))


def cox_process() -> Target:
    name = "synthetic_log_gaussian_cox_process"
    data = package.data(name)
    # The true moments are in the order into which the Gym shuffles the cells.
    order = np.random.RandomState(1337).permutation(len(data["COUNTS"]))
    places, extents, counts = (data[part][order].astype(float) for part in ("LOCATIONS", "EXTENTS", "COUNTS"))
    distances = np.linalg.norm(places[:, None] - places[None, :], axis=-1)
    mean = np.mean(np.log(counts / extents))

    def log_density(x: Position) -> Scalar:
        amplitude, length = jnp.exp(x[:2]) + 0.001
        scaled = 3**0.5 * distances / length
        matern = amplitude**2 * (1 + scaled) * jnp.exp(-scaled) + 1e-6 * np.eye(len(counts))
        root = jnp.linalg.cholesky(matern)
        white = jax.scipy.linalg.solve_triangular(root, x[2:] - mean, lower=True)
        prior = _normal(x[0] + 1, 0.5) + _normal(x[1] + 1) + _normal(white) - jnp.sum(jnp.log(jnp.diag(root)))
        return prior + jnp.sum(counts * x[2:] - extents * jnp.exp(x[2:]))

    truth = package.stored(name, "amplitude", "length_scale", "log_intensity")
    return Target(log_density, truth, lambda x: x.at[:2].set(jnp.exp(x[:2])))


def volatility(small: bool, logs: bool = False, centred: bool = False) -> Target:
    """Of the S&P 500's returns, or log returns. The Gym's vectorised form is the non-centred one."""
    prices = package.data("sp500_closing_prices")["CLOSING_PRICES"]
    returns = np.diff(np.log(prices) if logs else prices)[-100 if small else 0 :]
    squares = (returns - returns.mean()) ** 2

    def constrain(x: Position) -> Position:
        persistence, mean, shock = jnp.tanh(x[0] / 2), x[1], jax.nn.softplus(x[2])

        def advance(last: Scalar, innovation: Scalar) -> tuple[Scalar, Scalar]:
            return (persistence * last + innovation,) * 2

        path = x[3:]
        if not centred:
            # The first value has the stationary sd, and 1 / sqrt(1 - tanh^2) is cosh.
            path = mean + shock * jax.lax.scan(advance, 0 * mean, path.at[0].mul(jnp.cosh(x[0] / 2)))[1]
        return jnp.concatenate([jnp.stack([persistence, mean, shock]), path])

    def log_density(x: Position) -> Scalar:
        (persistence, mean, shock), path = jnp.split(constrain(x), [3])
        beta = 20 * jax.nn.log_sigmoid(x[0]) + 1.5 * jax.nn.log_sigmoid(-x[0])
        cauchys = jax.nn.log_sigmoid(x[2]) - jnp.log1p((shock / 2) ** 2) - jnp.log1p((mean / 5) ** 2)
        if centred:
            first = _normal(path[0] - mean, shock * jnp.cosh(x[0] / 2))
            series = first + _normal(path[1:] - mean - persistence * (path[:-1] - mean), shock)
        else:
            series = _normal(x[3:])
        return beta + cauchys + series - jnp.sum(path + squares * jnp.exp(-path)) / 2

    truth = package.stored(
        f"stochastic_volatility{'_log' * logs}_sp500{'_small' * small}",
        *("persistence_of_volatility", "mean_log_volatility", "white_noise_shock_scale", "log_volatility"),
    )
    return Target(log_density, truth, constrain)


TARGETS: dict[str, Callable[[], Target]] = {
    "banana": banana,
    "ill-conditioned": ill_conditioned,
    "funnel": funnel,
    "eight-schools": eight_schools,
    "brownian": functools.partial(brownian, known_scales=True),
    "brownian-scales": functools.partial(brownian, known_scales=False),
    "lorenz": functools.partial(lorenz, known_scales=True),
    "lorenz-scales": functools.partial(lorenz, known_scales=False),
    "item-response": item_response,
    "cox-process": cox_process,
    "volatility-small": functools.partial(volatility, small=True),
    "volatility-small-log": functools.partial(volatility, small=True, logs=True),
    "volatility-small-centred": functools.partial(volatility, small=True, centred=True),
    "volatility": functools.partial(volatility, small=False),
    "volatility-log": functools.partial(volatility, small=False, logs=True),
    "volatility-centred": functools.partial(volatility, small=False, centred=True),
}
