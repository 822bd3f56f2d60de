"""The model runs of `infer` from an earlier result, against a cold start, and its errors. It times nothing.

Numbers among the arguments are values of `min_ess`, and other words are parts of the problems' names.
"""

import functools
import importlib.util
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float

import aldi_jax as aj

from .known.problem import TAIL, log_normal, midpoints, orthonormal
from .report import header, row

KEYS = 3
_EXACT_DRAWS = 40_000
_LONG_ESS = 10_000
_NOISE = 0.5


class Truth(NamedTuple):
    draws: Float[np.ndarray, "M D"]
    log_evidence: float
    log_evidence_error: float = 0.0


class Posed(NamedTuple):
    target: Any
    exact: Callable[[], Truth] | None = None  # or else a long cold run with gradients is the truth
    start: Any = None


class Change(NamedTuple):
    before: Callable[[], Posed]
    after: Callable[[], Posed]
    gradient_free: bool = False


class Errors(NamedTuple):
    """The worst over the unknowns."""

    mean: float  # in sds
    sd: float  # relative
    tail: float  # of the share beyond a true 5% quantile
    evidence: float  # in stated errors


def measurements(size: int, count: int) -> tuple[Float[np.ndarray, "K D"], Float[np.ndarray, " K"]]:
    """The first `count` of an endless series of linear measurements. Later unknowns matter less."""
    rng = np.random.default_rng(size)
    matrix = rng.standard_normal((400, size)) / (1 + np.arange(size) / 4)
    data = matrix @ rng.standard_normal(size) + _NOISE * rng.standard_normal(400)
    return matrix[:count], data[:count]


def _conditioned(matrix: np.ndarray, data: np.ndarray, mean: float, sd: float) -> Truth:
    size = matrix.shape[1]
    covariance = np.linalg.inv(matrix.T @ matrix / _NOISE**2 + np.eye(size) / sd**2)
    centre = covariance @ (matrix.T @ data / _NOISE**2 + mean / sd**2)
    spread = sd**2 * matrix @ matrix.T + _NOISE**2 * np.eye(len(data))
    log_evidence = scipy.stats.multivariate_normal.logpdf(data, mean * matrix.sum(axis=1), spread)
    draws = np.random.default_rng(0).multivariate_normal(centre, covariance, _EXACT_DRAWS)
    return Truth(draws, float(log_evidence))


def _posed(kind: str, forward: Callable, data: np.ndarray, prior: Any, size: int, exact: Any) -> Posed:
    problem = aj.InverseProblem(forward, data, noise_covariance=_NOISE**2, prior=prior)
    if kind == "density":
        return Posed(aj.LogDensity(lambda u: problem.log_density(u)), exact, np.zeros(size))
    if kind == "likelihood":
        return Posed(
            aj.LogLikelihood(lambda u: log_normal(forward(u), data, _NOISE).sum(), prior=prior), exact
        )
    return Posed(problem, exact)


def linear(
    size: int, count: int, kind: str = "problem", mean: float = 0.0, sd: float = 1.0, conflict: float = 0.0
) -> Posed:
    """`conflict` is added to the last four data."""
    matrix, data = measurements(size, count)
    data = data + conflict * (np.arange(count) >= count - 4)
    exact = functools.partial(_conditioned, matrix, data, mean, sd)
    return _posed(kind, lambda u: matrix @ u, data, aj.Gaussian(np.full(size, mean), std=sd), size, exact)


def folded(
    size: int,
    count: int,
    kind: str = "problem",
    signs: tuple[float, ...] = (),
    centre: float = 0.0,
    sd: float = 1.0,
) -> Posed:
    """Two modes: the data give the square of one oblique direction, and only the `signs` measure it itself.

    The prior has its mean at `centre` along that direction.
    """
    axes = orthonormal(size, size)
    matrix, data = measurements(size - 1, count)
    folds = np.array([6.0, *signs])

    def fold(along: Any) -> list[Any]:
        return [6 * along**2, *[along] * len(signs)]

    def forward(u: Any) -> Any:
        turned = axes @ u
        return jnp.concatenate([jnp.stack(fold(turned[0])), matrix @ turned[1:]])

    def exact() -> Truth:
        grid = midpoints(-3, 3)
        logs = log_normal(np.array(fold(grid)).T, folds, _NOISE).sum(axis=1) + log_normal(grid, centre, sd)
        along = np.random.default_rng(1).choice(grid, _EXACT_DRAWS, p=scipy.special.softmax(logs))
        rest = _conditioned(matrix, data, 0.0, sd)
        log_evidence = rest.log_evidence + scipy.special.logsumexp(logs) + np.log(grid[1] - grid[0])
        return Truth(np.column_stack([along, rest.draws]) @ axes, log_evidence)

    prior = aj.Gaussian(centre * axes[0], std=sd)
    return _posed(kind, forward, np.concatenate([folds, data]), prior, size, exact)


def decay(count: int, known_noise: bool = True, rates: tuple[float, float] = (0.05, 5.0)) -> Posed:
    rng = np.random.default_rng(1)
    times = rng.uniform(0, 4, 100)[:count]
    data = 2 * np.exp(-0.8 * times) + 0.3 + 0.15 * rng.standard_normal(100)[:count]
    prior = {"height": aj.Uniform(0, 5), "rate": aj.LogUniform(*rates), "floor": aj.Uniform(0, 1)}

    def forward(p: dict[str, Any]) -> Any:
        return p["height"] * jnp.exp(-p["rate"] * times) + p["floor"]

    if known_noise:
        return Posed(aj.InverseProblem(forward, data, noise_covariance=0.15**2, prior=prior))
    prior["noise"] = aj.LogUniform(0.01, 2)
    return Posed(aj.InverseProblem(forward, data, noise_covariance=lambda p, _: p["noise"] ** 2, prior=prior))


def noisy(size: int, count: int) -> Posed:
    """A linear model with unknown noise."""
    matrix, data = measurements(size - 1, count)
    prior = {"u": aj.Gaussian(np.zeros(size - 1), std=1.0), "noise": aj.LogUniform(0.05, 5)}
    return Posed(
        aj.InverseProblem(
            lambda p: matrix @ p["u"], data, noise_covariance=lambda p, _: p["noise"] ** 2, prior=prior
        )
    )


def logistic(size: int, count: int) -> Posed:
    matrix, data = measurements(size, count)
    signs = np.sign(data + 2 * np.random.default_rng(2).standard_normal(400)[:count])
    prior = aj.Gaussian(np.zeros(size), std=1.0)
    return Posed(aj.LogLikelihood(lambda u: jax.nn.log_sigmoid(signs * (matrix @ u)).sum(), prior=prior))


def darcy(size: int, count: int) -> Posed:
    rng = np.random.default_rng(3)
    model = aj.problems.Darcy1D(size, sensors=rng.uniform(0, 2 * np.pi, 40)[:count])
    data = np.asarray(model.forward(model.truth)) + 0.01 * rng.standard_normal(40)[:count]
    return Posed(aj.InverseProblem(model.forward, data, noise_covariance=1e-4, prior=model.prior))


def banana(count: int) -> Posed:
    data = 1 + _NOISE * np.random.default_rng(4).standard_normal(40)[:count]
    prior = aj.Gaussian(np.zeros(2), std=1.0)
    return _posed("problem", lambda u: jnp.full(count, u[1] + u[0] ** 2 / 2), data, prior, 2, None)


def groups(count: int) -> Posed:
    """A non-centred hierarchy in NumPyro."""
    import numpyro
    import numpyro.distributions as dist

    rng = np.random.default_rng(5)
    members = np.arange(count) % 8
    data = rng.normal(1, 0.5, 8)[members] + rng.standard_normal(100)[:count]

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 3))
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        offsets = numpyro.sample("offsets", dist.Normal(0, 1).expand([8]))
        numpyro.sample("data", dist.Normal((mean + spread * jnp.asarray(offsets))[members], 1), obs=data)

    return Posed(aj.from_numpyro(model))


def regression(count: int) -> Posed:
    """With unknown noise, in NumPyro."""
    import numpyro
    import numpyro.distributions as dist

    matrix, data = measurements(3, count)

    def model() -> None:
        slopes = numpyro.sample("slopes", dist.Normal(0, 2).expand([3]))
        noise = numpyro.sample("noise", dist.HalfNormal(1))
        numpyro.sample("data", dist.Normal(jnp.asarray(matrix) @ slopes, noise), obs=data)

    return Posed(aj.from_numpyro(model))


def boxed(size: int, count: int) -> Posed:
    """A linear model whose posterior fills much of a box."""
    matrix, data = measurements(size, count)
    return _posed("problem", lambda u: matrix @ u, data, aj.Uniform([-2.0] * size, [2.0] * size), size, None)


def _more(family: Callable[[int], Posed], count: int, gradient_free: bool = False) -> Change:
    """A tenth more data."""
    return Change(lambda: family(count), lambda: family(count + count // 10), gradient_free)


def _both(name: str, change: Change) -> dict[str, Change]:
    return {name: change, f"{name}, free": change._replace(gradient_free=True)}


of = functools.partial
MORE_DATA = {
    **_both("linear-2", _more(of(linear, 2), 20)),
    **_both("linear-20", _more(of(linear, 20), 40)),
    **_both("linear-200", _more(of(linear, 200), 40)),
    "informed-200": _more(of(linear, 200), 300),
    **_both("no-prior-10", _more(of(linear, 10, kind="density"), 40)),
    **_both("decay-3", _more(decay, 20)),
    **_both("noise-4", _more(of(decay, known_noise=False), 20)),
    **_both("noise-12", _more(of(noisy, 12), 40)),
    "noise-50": _more(of(noisy, 50), 120),
    **_both("banana-2", _more(banana, 10)),
    **_both("boxed-12", _more(of(boxed, 12), 20)),
    "boxed-30": _more(of(boxed, 30), 40),
    **_both("logistic-10", _more(of(logistic, 10), 60)),
    "logistic-100": _more(of(logistic, 100), 100),
    **_both("darcy-16", _more(of(darcy, 16), 20)),
    **_both("darcy-50", _more(of(darcy, 50), 20)),
    **_both("modes-5", _more(of(folded, 5), 20)),
    "modes-60": _more(of(folded, 60), 40),
}
if importlib.util.find_spec("numpyro"):
    MORE_DATA |= _both("numpyro-4", _more(regression, 30))
    MORE_DATA["numpyro-10"] = _more(groups, 32)

MISLEADING = {
    **_both("conflict", Change(of(linear, 5, 20), of(linear, 5, 24, conflict=15.0))),
    **_both("wider prior", Change(of(linear, 10, 4, sd=0.2), of(linear, 10, 4, sd=5.0))),
    **_both("data removed", Change(of(decay, 60), of(decay, 6))),
    **_both("old draws excluded", Change(of(decay, 20), of(decay, 20, rates=(3.0, 9.0)))),
    **_both("opened mode", Change(of(folded, 5, 20, centre=3.0, sd=0.6), of(folded, 5, 20))),
    **_both("revived mode", Change(of(folded, 5, 20, signs=(1.5,)), of(folded, 5, 20, signs=(1.5, -1.5)))),
    **_both("unrelated", Change(of(logistic, 5, 60), of(folded, 5, 20))),
}


def flat(result: aj.Result) -> Float[np.ndarray, "M D"]:
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result.draws)]
    return np.hstack([leaf.reshape(leaf.shape[0] * leaf.shape[1], -1) for leaf in leaves])


def truth_of(posed: Posed) -> Truth:
    if posed.exact is not None:
        return posed.exact()
    long = aj.infer(jax.random.key(0), posed.target, posed.start, min_ess=_LONG_ESS, progress=False).check()
    return Truth(flat(long), float(long.log_evidence), float(long.log_evidence_error))


def errors_of(result: aj.Result, truth: Truth) -> Errors:
    ours = flat(result)
    sds = truth.draws.std(axis=0)
    low, high = np.quantile(truth.draws, [TAIL, 1 - TAIL], axis=0)
    shares = np.array([(ours < low).mean(axis=0), (ours > high).mean(axis=0)])
    error = np.hypot(result.log_evidence_error, truth.log_evidence_error)
    return Errors(
        float(np.max(np.abs(ours.mean(axis=0) - truth.draws.mean(axis=0)) / sds)),
        float(np.max(np.abs(ours.std(axis=0) / sds - 1))),
        float(np.max(np.abs(shares - TAIL))),
        float(np.abs(result.log_evidence - truth.log_evidence) / error),
    )


def measure(name: str, change: Change, sizes: list[int]) -> None:
    """One row. The earlier result has the same `min_ess` as the later ones."""
    before = change.before()
    after = change.after()
    truth = truth_of(after)
    cells = []
    updates = []
    for min_ess in sizes:
        infer = functools.partial(
            aj.infer, min_ess=min_ess, gradient_free=change.gradient_free, progress=False
        )
        earlier = infer(jax.random.key(0), before.target, before.start)
        cold = infer(jax.random.key(1), after.target, after.start)
        updates += [infer(jax.random.key(seed), after.target, earlier) for seed in range(1, 1 + KEYS)]
        runs = statistics.median(float(result.num_evaluations) for result in updates[-KEYS:])
        cells += [float(cold.num_evaluations), runs, f"{runs / float(cold.num_evaluations):.2f}"]
    mean, sd, tail, evidence = np.fmax.reduce([errors_of(result, truth) for result in updates])
    ok = f"{sum(bool(result.ok) for result in updates)} of {len(updates)}"
    row(name, *cells, f"{mean:.2f}", f"{sd:.0%}", f"{tail:.1%}", f"{evidence:.1f}".replace("nan", ""), ok)
    jax.clear_caches()


def main(*only: str) -> None:
    sizes = [int(word) for word in only if word.isdigit()] or [1000]
    words = [word for word in only if not word.isdigit()]
    costs = [name for size in sizes for name in (f"cold, {size}", "updated", "ratio")]
    for title, changes in (("a tenth more data", MORE_DATA), ("a misleading start", MISLEADING)):
        header(title, *costs, "mean (sd)", "sd", "tail", "evidence (z)", "`ok`")
        for name, change in changes.items():
            if not words or any(word in name for word in words):
                measure(name, change, sizes)
        print()
