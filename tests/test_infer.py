"""`infer` is right, or says that it is not."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import aldi_jax as aj
from aldi_jax._evaluation.evaluator import Evaluator
from aldi_jax._fit.approximation import Approximation
from aldi_jax._fit.mixture import Mixture
from aldi_jax._infer import independence, settings
from aldi_jax._targets.start import read_position
from benchmarks.report import compiling

from .problems import key, linear_posterior, linear_problem

SCALES = np.array([1e-9, 1.0, 1e9])
BOTH = pytest.mark.parametrize("gradient_free", [False, True])
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def flat(result):
    return np.asarray(result.draws, float).reshape(-1, result.draws.shape[-1])


def assert_share(flags, expected):
    """The chains are independent, so the scatter of their means is the Monte Carlo error."""
    means = np.asarray(flags).mean(axis=0)
    error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    assert np.all(error < 0.03), "too few draws to tell"
    np.testing.assert_array_less(np.abs(means.mean(axis=0) - expected), 5.5 * error)


def assert_quantiles(result, quantiles):
    """`quantiles` has a row for each of LEVELS."""
    assert result.ok
    assert_share(np.asarray(result.draws)[:, :, None] < quantiles[None, None], LEVELS[:, None])


def on_grid(log_density, low, high):
    """The marginal quantiles of a 2-D density, by quadrature."""
    axes = [np.linspace(a, b, 2000) for a, b in zip(low, high, strict=True)]
    weights = np.exp(log_density(axes[0][:, None], axes[1][None]))
    masses = weights.sum(axis=1), weights.sum(axis=0)
    return np.stack(
        [np.interp(LEVELS, (m.cumsum() - m / 2) / m.sum(), x) for m, x in zip(masses, axes, strict=True)], 1
    )


@BOTH
def test_linear_problem(gradient_free):
    mean, covariance = linear_posterior()
    result = aj.infer(key(), linear_problem(), min_ess=3000, gradient_free=gradient_free)
    assert_quantiles(result, stats.norm.ppf(LEVELS[:, None], mean, np.sqrt(np.diag(covariance))))
    columns = result.summary().columns
    assert 3000 <= min(columns["ess_bulk"].min(), columns["ess_tail"].min()) < 10_000
    assert columns["r_hat"].max() <= 1.01
    assert all(word in result.summary() for word in ("acceptance", "divergences", "stuck particles"))
    np.testing.assert_array_equal(result.particles, result.draws[-1])


def test_the_key_alone_sets_the_draws():
    first, again, other = (aj.infer(key(number), linear_problem()).draws for number in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first[0], other[0])


HARD = {
    "scales": (lambda u: -0.5 * jnp.sum((u / SCALES - 3) ** 2), stats.norm(3 * SCALES, SCALES)),
    "scales with tails": (lambda u: -3 * jnp.sum(jnp.log1p((u / SCALES) ** 2 / 5)), stats.t(5, 0, SCALES)),
    "far from the start": (lambda u: -0.5 * jnp.sum(((u - 6e4) / 1e4) ** 2), stats.norm(6e4, 1e4)),
    "long tails": (lambda u: -2 * jnp.sum(jnp.log1p(u**2 / 3)), stats.t(3)),
    "skewed": (lambda u: jnp.sum(0.5 * u - jnp.exp(u)), stats.loggamma(0.5)),
    "kinks": (lambda u: -jnp.sum(jnp.abs(u - 1)), stats.laplace(1)),
    "NaN at the start": (lambda u: jnp.sum(2 * jnp.log(u) - u), stats.gamma(3)),
    "flat in a box": (lambda u: jnp.where(jnp.all(jnp.abs(u) < 1), 0.0, -jnp.inf), stats.uniform(-1, 2)),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_densities_from_zero(name):
    log_density, law = HARD[name]
    assert_quantiles(aj.infer(key(), aj.LogDensity(log_density), np.zeros(3)), law.ppf(LEVELS[:, None]))


@pytest.mark.parametrize("components", [1, 2])
def test_independence_proposals_correct_a_fit_that_is_off(components):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key())))
    law = stats.loggamma(12)
    model, _ = read_position(aj.LogDensity(lambda u: jnp.sum(12 * u - jnp.exp(u))), np.zeros(2))
    evaluate = Evaluator(model, False, None, 1024, 10**6)
    mixture = Mixture.of([[2.2, 2.7], [2.6, 2.3]], [[[0.4, 0.1], [0.0, 0.4]], 0.15 * np.eye(2)], [0.7, 0.3])
    fit = Approximation(mixture.take(slice(components)), degrees_of_freedom=4.0)
    taken = independence.take(rng, evaluate, fit, evaluate(law.rvs((1024, 2), rng)), 40)
    positions = np.array([points.positions for points in taken.ensembles])
    assert_share(positions[..., None] < law.ppf(LEVELS), LEVELS)
    for found, expected in zip(taken.points[:3], evaluate(positions[-1])[:3], strict=True):
        np.testing.assert_allclose(found, expected)


def runs_by_stage(result):
    (line,) = (line for line in result.summary().splitlines() if line.startswith("Model runs by stage"))
    return {name: int(runs.replace(",", "")) for name, runs in re.findall(r"(\w+) (\d[\d,]*\d|\d)", line)}


def runs_a_draw(result):
    """Of the chains. A trajectory and its independence proposal take two at least."""
    return runs_by_stage(result)["chains"] / np.prod(result.draws.shape[:2])


@pytest.mark.parametrize("wide_share", [0.0, 0.02])
def test_independence_proposals_give_way_to_a_tail_that_the_fit_misses(wide_share):
    def log_density(u):
        return jnp.logaddexp(np.log(1 - wide_share) - u @ u / 2, jnp.log(wide_share / 10) - u @ u / 200)

    result = aj.infer(key(), aj.LogDensity(log_density), np.zeros(1), min_ess=100_000)
    assert result.ok and (runs_a_draw(result) < 1.5) == (wide_share == 0)
    beyond = 2 * ((1 - wide_share) * stats.norm.sf(3) + wide_share * stats.norm.sf(0.3))
    assert_share(np.abs(result.draws) > 3, beyond)


SKEWED = aj.LogDensity(lambda u: jnp.sum(u - jnp.exp(u)))


def test_a_long_run_on_a_skewed_posterior_takes_independence_proposals():
    result = aj.infer(key(), SKEWED, np.zeros(3), min_ess=15_000)
    assert_quantiles(result, stats.loggamma(1).ppf(LEVELS[:, None]))
    assert_share(result.draws < -5, stats.loggamma(1).cdf(-5))
    assert runs_a_draw(result) < 2


def test_compiled_transitions_are_exact_counted_and_resumable(tmp_path):
    infer = functools.partial(aj.infer, key(), SKEWED, np.zeros(3), min_ess=8000)
    with settings.overridden(compilation_in_moves=np.inf):
        uncompiled = infer()
    with settings.overridden(compilation_in_moves=0, operation_in_moves=0):
        result = infer()
        assert not np.array_equal(result.particles, uncompiled.particles)
        assert_quantiles(result, stats.loggamma(1).ppf(LEVELS[:, None]))
        budget = int(result.num_evaluations) - 1
        with pytest.warns(aj.SamplingWarning, match="Raise `max_evaluations`"):
            assert infer(max_evaluations=budget, checkpoint=tmp_path).num_evaluations <= budget
        np.testing.assert_array_equal(infer(checkpoint=tmp_path).draws, result.draws)


def test_a_short_run_stops_near_the_ess_that_was_asked_for():
    # Its gradient is bounded, so no divergence hints at a region out of reach and calls for a longer run.
    target = aj.LogDensity(lambda u: -jnp.sum(jnp.logaddexp(u, -u)))
    columns = aj.infer(key(), target, np.zeros(3), min_ess=400).check().summary().columns
    assert 400 <= min(columns["ess_bulk"].min(), columns["ess_tail"].min()) < 1200


def test_a_short_run_on_a_regression_takes_few_gradients():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(50, 10, (200, 3))])
    data = design @ np.array([20, 0.5, -1, 0]) + 8 * rng.standard_normal(200)

    def log_density(u):
        return -200 * u[4] - jnp.sum((data - design @ u[:4]) ** 2) / 2 * jnp.exp(-2 * u[4])

    result = aj.infer(key(), aj.LogDensity(log_density), np.zeros(5), min_ess=400)
    assert result.ok and result.num_evaluations < 5000
    # Under flat priors, the coefficients have a Student t around the least-squares fit.
    best, (squares,), *_ = np.linalg.lstsq(design, data)
    sds = np.sqrt(squares / 194 * np.diag(np.linalg.inv(design.T @ design)))
    white = (flat(result)[:, :4] - best) / sds
    np.testing.assert_array_less(np.abs(white.mean(axis=0)), 4.5 / np.sqrt(400))
    np.testing.assert_array_less(np.abs(white.var(axis=0) - 1), 4.5 * np.sqrt(2 / 400))


def test_float32():
    result = aj.infer(key(), aj.LogDensity(lambda u: -0.5 * jnp.sum((u - 2) ** 2)), np.zeros(3, np.float32))
    assert result.draws.dtype == np.float32
    assert_quantiles(result, stats.norm(2).ppf(LEVELS[:, None]))


def curved(u):
    return u[1:] - 0.7 * u[:1] ** 2


@BOTH
def test_curved_posterior_agrees_with_quadrature(gradient_free):
    problem = aj.InverseProblem(curved, [0.0], noise_covariance=0.04, prior=aj.Gaussian(np.zeros(2), std=1.0))
    quantiles = on_grid(lambda a, b: -(a**2 + b**2 + (b - 0.7 * a**2) ** 2 / 0.04) / 2, (-4, -2), (4, 7))
    assert_quantiles(aj.infer(key(), problem, min_ess=2000, gradient_free=gradient_free), quantiles)
    if gradient_free:
        plain = aj.sample(key(), problem, 64, aj.ALDI(gradient_free=True), num_warmup=1000, num_steps=10_000)
        with pytest.raises(AssertionError, match="not (strictly|less)"):
            assert_quantiles(plain, quantiles)


@BOTH
def test_two_distant_modes_get_their_weights(gradient_free):
    prior = aj.Gaussian([1.0, 0.0], std=4.0)
    problem = aj.InverseProblem(lambda u: u[:1] ** 2, [25.0], noise_covariance=0.25, prior=prior)
    result = aj.infer(key(), problem, gradient_free=gradient_free)
    x = np.linspace(-6, 6, 100_000)
    weights = np.exp(-((x - 1) ** 2) / 32 - 2 * (x**2 - 25) ** 2)
    assert result.ok
    assert_share(result.draws[..., 0] > 0, weights[x > 0].sum() / weights.sum())


def test_modes_are_weighed_by_mass_and_not_by_height():
    def log_density(u):
        narrow = np.log(0.1) - 0.5 * jnp.sum(((u + 4) / 0.2) ** 2) - 3 * np.log(0.2)
        slight = -40 - 0.5 * jnp.sum((u + 9) ** 2)
        return jax.nn.logsumexp(jnp.stack([narrow, slight, np.log(0.9) - 0.5 * jnp.sum((u - 4) ** 2)]))

    result = aj.infer(key(), aj.LogDensity(log_density), np.full(3, -4.0))
    assert result.ok
    assert_share(result.draws[..., 0] < -2, 0.1)


@BOTH
def test_fill_values_restrict_the_posterior(gradient_free):
    prior = aj.Gaussian([0.0, 0.0], std=1.0)
    problem = aj.InverseProblem(
        lambda u: jnp.where(u[0] > 0.5, 1e30, u), [1.0, 1.0], noise_covariance=1.0, prior=prior
    )
    with pytest.warns(aj.SamplingWarning, match="cut off there"):
        result = aj.infer(key(), problem, gradient_free=gradient_free)
    assert_quantiles(result, 0.5 + 0.5**0.5 * stats.norm.ppf(np.stack([LEVELS / 2, LEVELS], axis=1)))
    assert result.num_failures > 0


def test_bounded_prior_and_named_position():
    prior = aj.Bounded(
        {"rate": 2.0, "share": 0.5},
        {"rate": 1.0, "share": 12**-0.5},
        lower=0.0,
        upper={"rate": np.inf, "share": 1.0},
    )
    problem = aj.InverseProblem(lambda u: u["share"][None], [0.0], noise_covariance=0.25, prior=prior)
    result = aj.infer(key(), problem, {"rate": 1.0, "share": 0.9})
    log_sd = np.sqrt(np.log(1.25))
    laws = {"rate": stats.lognorm(log_sd, scale=2 / 1.25**0.5), "share": stats.truncnorm(0, 2, 0, 0.5)}
    for name, law in laws.items():
        assert_share(np.asarray(result.draws[name])[..., None] < law.ppf(LEVELS), LEVELS)


@BOTH
def test_darcy(gradient_free):
    problem = aj.problems.Darcy1D().problem(key(1))
    result = aj.infer(
        key(), problem, min_ess=20_000 if gradient_free else 60_000, gradient_free=gradient_free
    )
    assert result.ok
    assert 2 * np.pi / 50 * flat(result).var(axis=0).sum() == pytest.approx(0.0446, rel=0.03)
    assert result.num_evaluations < 10 * 20_000


def bent_funnel(u):
    """Its neck follows a wave, which no learned map can."""
    return -(u[0] ** 2) / 18 - 4.5 * u[0] - 0.5 * jnp.sum((u[1:] - jnp.sin(2 * u[0])) ** 2) * jnp.exp(-u[0])


DOUBTFUL = {
    "funnel": (bent_funnel, 10, 100_000, "[Rr]eparameterise"),
    "flat direction": (lambda u: -0.5 * (u[0] + u[1]) ** 2, 2, None, "improper"),
    "slanted ridge": (lambda u: -((u[0] + 2 * u[1] - u[2]) ** 2) - u[2:] @ u[2:], 5, None, "improper"),
    "one-sided": (lambda u: jax.nn.log_sigmoid(u[0]) - u[1] ** 2, 2, None, "improper"),
    "unbounded": (lambda u: u[0] - u[1] ** 2, 2, None, "improper"),
    "slowly decaying": (lambda u: -0.5 * jnp.log1p(u[0] ** 2) - u[1] ** 2, 2, 600_000, "improper"),
    "32 modes": (lambda u: -2 * jnp.sum((u**2 - 4) ** 2), 5, None, "symmetry"),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_says_what_it_cannot_vouch_for(name):
    log_density, dimension, budget, remedy = DOUBTFUL[name]
    with pytest.warns(aj.SamplingWarning, match=remedy):
        result = aj.infer(key(), aj.LogDensity(log_density), np.zeros(dimension), max_evaluations=budget)
    assert not result.ok and np.isfinite(result.draws).all()
    with pytest.raises(aj.SamplingError, match=remedy):
        result.check()


@pytest.mark.parametrize("budget", [100, 2500, 12_000])
def test_spent_budget(budget):
    with pytest.warns(aj.SamplingWarning, match="Raise `max_evaluations`"):
        result = aj.infer(key(), linear_problem(), min_ess=10_000, max_evaluations=budget)
    assert not result.ok and result.num_evaluations <= budget
    assert result.draws.shape[0] and np.isfinite(result.draws).all()
    assert "cannot vouch" in result.summary()


def test_bad_calls():
    density = aj.LogDensity(lambda u: -jnp.sum(u**2))
    for message, target, start, options in [
        ("`start` is needed", density, None, {}),
        ("not an ensemble", linear_problem(), np.zeros((8, 3)), {}),
        ("`start` must be finite", density, [np.nan], {}),
        ("min_ess", linear_problem(), None, {"min_ess": 0}),
        ("max_evaluations", linear_problem(), None, {"max_evaluations": 3}),
        ("gradient_free=True", linear_problem(), None, {"executor": object()}),
        ("GiB", density, np.zeros(1_000_000), {}),
    ]:
        with pytest.raises(ValueError, match=message):
            aj.infer(key(), target, start, **options)
    with pytest.raises(aj.SamplingError, match="give a `start` where it works"):
        aj.infer(key(), aj.LogDensity(lambda u: jnp.nan * u[0]), np.zeros(2))


def test_new_data_compiles_nothing():
    def forward(u):
        return u**3

    def fit(number):
        prior = aj.Gaussian([0.0], std=1.0)
        assert aj.infer(
            key(number), aj.InverseProblem(forward, [number], noise_covariance=1.0, prior=prior)
        ).ok

    first, second = (compiling(functools.partial(fit, number))[0] for number in range(2))
    assert first > 0 == second


def test_progress_shows_only_when_asked(capsys):
    aj.infer(key(), linear_problem())
    assert capsys.readouterr().err == ""
    aj.infer(key(), linear_problem(), progress=True)
    assert "1000/1000" in capsys.readouterr().err
