"""Centred hierarchies, each with an independent answer for the parameters at its top."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.infer

import aldi_jax as aj

from .report import header, row


class Hierarchy(NamedTuple):
    """The first `top` unknowns are hyperparameters, and the rest `colour(top, z)` for white z."""

    top: int
    dimension: int
    log_prior: Callable  # of the hyperparameters
    colour: Callable
    whiten: Callable  # the inverse of `colour`, and the log determinant of `colour`
    log_likelihood: Callable
    linear: bool = False  # the latent unknowns are Gaussian given the rest and the data

    def centred(self, u):
        top, latent = u[: self.top], u[self.top :]
        white, log_volume = self.whiten(top, latent)
        return self.log_prior(top) - jnp.sum(white**2) / 2 - log_volume + self.log_likelihood(top, latent)

    def non_centred(self, u):
        top, white = u[: self.top], u[self.top :]
        return self.log_prior(top) - jnp.sum(white**2) / 2 + self.log_likelihood(top, self.colour(top, white))

    def marginal(self, top):
        """Of a linear model."""

        def given(white):
            return self.non_centred(jnp.concatenate([top, white]))

        zeros = jnp.zeros(self.dimension - self.top)
        lower = jnp.linalg.cholesky(-jax.hessian(given)(zeros))
        slope = jax.scipy.linalg.solve_triangular(lower, jax.grad(given)(zeros), lower=True)
        return given(zeros) + slope @ slope / 2 - jnp.log(jnp.diag(lower)).sum()

    def to_centred(self, u):
        return jnp.concatenate([u[: self.top], self.colour(u[: self.top], u[self.top :])])


def _independent(top, size, log_prior, moments, log_likelihood):
    """`moments(top)` gives the mean and the log sd of each latent unknown."""

    def colour(top, white):
        mean, log_scale = moments(top)
        return mean + jnp.exp(log_scale) * white

    def whiten(top, latent):
        mean, log_scale = moments(top)
        return (latent - mean) * jnp.exp(-log_scale), jnp.sum(log_scale * jnp.ones(size))

    return Hierarchy(top, top + size, log_prior, colour, whiten, log_likelihood)


def _normal(x, scale=1.0):
    return -jnp.sum((x / scale) ** 2) / 2


def _half_normal(log_scale):
    return jnp.sum(log_scale - jnp.exp(2 * log_scale) / 2)


def _half_cauchy(log_scale, scale=1.0):
    return jnp.sum(log_scale - jnp.log1p(jnp.exp(2 * log_scale) / scale**2))


def funnels(count, size):
    """Neal's: a log variance with sd 3, and `size` unknowns of that variance."""
    return _independent(
        count, count * size, lambda v: _normal(v, 3), lambda v: (0, jnp.repeat(v / 2, size)), lambda *_: 0
    )


def schools(effects=(28, 8, -3, 7, -1, 1, 18, 12), errors=(15, 10, 16, 11, 9, 11, 10, 18)):
    effects, errors = np.array(effects, float), np.array(errors, float)
    return _independent(
        2,
        len(effects),
        lambda top: _normal(top[0], 5) + _half_cauchy(top[1], 5),
        lambda top: (top[0], top[1]),
        lambda _, theta: _normal(theta - effects, errors),
    )


def uneven_groups(count=100):
    """Some groups are well measured and some hardly at all, so that neither form suits them all."""
    rng, errors = np.random.default_rng(0), np.geomspace(0.5, 20, count)
    return schools(2 + np.hypot(0.4, errors) * rng.normal(size=count), errors)


def item_response(people=100, items=15):
    """Two parameters an item: a difficulty and a log discrimination, each from a group of its own."""
    rng, sizes = np.random.default_rng(0), np.array([people, items, items])

    def logits(latent):
        ability, difficulty, log_slope = jnp.split(latent, np.cumsum(sizes)[:2])
        return jnp.exp(log_slope)[None] * (ability[:, None] - difficulty[None])

    truth = np.repeat([1.0, 1.0, 0.2], sizes) * rng.normal(size=sizes.sum())
    signs = np.where(rng.logistic(size=(people, items)) < logits(truth), 1.0, -1.0)
    return _independent(
        4,
        sizes.sum(),
        lambda top: _half_normal(top[:3]) + _normal(top[3], 2),
        lambda top: (top[3] * np.repeat([0.0, 1.0, 0.0], sizes), jnp.repeat(top[:3], sizes)),
        lambda _, latent: jnp.sum(jax.nn.log_sigmoid(signs * logits(latent))),
    )


def varying_slopes(groups=30, each=5):
    """Correlated intercepts and slopes. The top is two means, two log sds, atanh ρ, and the log noise."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(groups, each))
    y = rng.normal(1, 0.6, (groups, 1)) + rng.normal(-1, 0.25, (groups, 1)) * x + rng.normal(size=x.shape)

    def root(top):
        return jnp.array([[1, jnp.tanh(top[4])], [0, 1 / jnp.cosh(top[4])]]) * jnp.exp(top[None, 2:4])

    def whiten(top, latent):
        (first, shared), (_, second) = root(top)
        intercepts, slopes = (latent.reshape(-1, 2) - top[None, :2]).T
        white = jnp.stack([intercepts / first, (slopes - shared * intercepts / first) / second], axis=1)
        return white.ravel(), groups * jnp.log(first * second)

    def log_likelihood(top, latent):
        return _normal(latent[::2, None] + latent[1::2, None] * x - y, jnp.exp(top[5])) - y.size * top[5]

    return Hierarchy(
        6,
        6 + 2 * groups,
        lambda top: _normal(top[:2], 5) + _half_normal(top[np.r_[2, 3, 5]]) - 4 * jnp.log(jnp.cosh(top[4])),
        lambda top, white: (top[None, :2] + white.reshape(-1, 2) @ root(top)).ravel(),
        whiten,
        log_likelihood,
        linear=True,
    )


def latent_process(size=40, smooth=True, jitter=1e-6):
    """Counts from a Gaussian process of unknown log amplitude and log length, with a smooth kernel or not."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, size))
    counts, distances = rng.poisson(np.exp(1 + 0.5 * np.sin(x))).astype(float), np.abs(x[:, None] - x[None])

    def root(top):
        scaled = distances * jnp.exp(-top[1])
        kernel = jnp.exp(-(scaled**2) / 2) if smooth else (1 + 3**0.5 * scaled) * jnp.exp(-(3**0.5) * scaled)
        return jnp.linalg.cholesky(jnp.exp(2 * top[0]) * kernel + jitter * np.eye(size))

    def whiten(top, latent):
        lower = root(top)
        return jax.scipy.linalg.solve_triangular(lower, latent, lower=True), jnp.log(jnp.diag(lower)).sum()

    return Hierarchy(
        2,
        2 + size,
        lambda top: _half_normal(top[0]) + _normal(top[1] - 0.3, 0.5),
        lambda top, white: root(top) @ white,
        whiten,
        lambda _, latent: jnp.sum(counts * (1 + latent) - jnp.exp(1 + latent)),
    )


def informed_process():
    """Large counts from a smooth process, posed in the non-centred form, which is here the hard one."""
    x = np.arange(-10.0, 11, 2)
    counts = np.random.default_rng(0).poisson(np.exp(3 + 1.4 * np.sin(x / 2.6 - 0.4) + x / 25)).astype(float)

    def root(top):
        kernel = jnp.exp(2 * top[0] - (x[:, None] - x[None]) ** 2 * jnp.exp(-2 * top[1]) / 2)
        return jnp.linalg.cholesky(kernel + 1e-10 * np.eye(len(x)))

    def log_prior(top):
        return _half_normal(top[0] - np.log(2)) + 25 * top[1] - 4 * jnp.exp(top[1])

    def log_likelihood(top, white):
        return jnp.sum(counts * (root(top) @ white) - jnp.exp(root(top) @ white))

    return _independent(2, len(x), log_prior, lambda _: (0, 0.0), log_likelihood)


def random_walk(size=100):
    """Stochastic volatility: an autoregression of log variances, with its level, log step and atanh φ."""
    rng = np.random.default_rng(0)
    y = np.exp(np.cumsum(0.15 * rng.normal(size=size)) / 2) * rng.normal(size=size)

    def scales(top):
        return jnp.exp(top[1]) * jnp.ones(size).at[0].set(jnp.cosh(top[2]))

    def colour(top, white):
        step = lambda last, kick: (jnp.tanh(top[2]) * last + kick,) * 2  # noqa: E731
        return top[0] + jax.lax.scan(step, jnp.zeros(()), scales(top) * white)[1]

    def whiten(top, latent):
        kicks = latent - top[0] - jnp.tanh(top[2]) * jnp.pad(latent[:-1] - top[0], (1, 0))
        return kicks / scales(top), jnp.log(scales(top)).sum()

    return Hierarchy(
        3,
        3 + size,
        lambda top: _normal(top[0], 2) + _half_normal(top[1]) + _normal(top[2] - 1.2, 0.5),
        colour,
        whiten,
        lambda _, latent: -jnp.sum(latent + y**2 * jnp.exp(-latent)) / 2,
    )


def horseshoe(size=10):
    """A regression whose every coefficient has a scale of its own, times a shared one."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, size))
    y = x[:, :2] @ [2.0, -1.0] + rng.normal(size=40)
    return _independent(
        size + 1, size, _half_cauchy, lambda top: (0, top[0] + top[1:]), lambda _, beta: _normal(x @ beta - y)
    )._replace(linear=True)


HIERARCHIES = {
    "funnel": lambda: funnels(1, 9),
    "schools": schools,
    "faint-neck": lambda: schools(errors=(7, 5, 8, 5, 4.5, 5.5, 5, 9)),
    "wide-funnel": lambda: funnels(1, 99),
    "five-funnels": lambda: funnels(5, 9),
    "uneven-groups": uneven_groups,
    "item-response": item_response,
    "varying-slopes": varying_slopes,
    "smooth-process": latent_process,
    "rough-process": lambda: latent_process(smooth=False),
    "informed-process": informed_process,
    "volatility": random_walk,
    "horseshoe": horseshoe,
}
QUICK = ["funnel", "schools", "five-funnels", "uneven-groups", "smooth-process"]
MIN_ESS, BUDGET = 400, 1_000_000


def reference(problem: Hierarchy) -> np.ndarray:
    """Draws of the hyperparameters, by NUTS with short steps on their marginal or the non-centred form."""
    density, size = (
        (problem.marginal, problem.top) if problem.linear else (problem.non_centred, problem.dimension)
    )
    length = 20_000 if problem.linear else 5000
    kernel = numpyro.infer.NUTS(potential_fn=lambda u: -density(u), target_accept_prob=0.9)
    chain = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=length, progress_bar=False)
    chain.run(jax.random.key(0), init_params=jnp.zeros(size))
    return np.asarray(chain.get_samples())[:, : problem.top]


def main(*only: str) -> None:
    """Arguments are names of problems, `all`, and the numbers of keys."""
    names = [name for name in HIERARCHIES if name in only or "all" in only] or QUICK
    keys = [int(word) for word in only if word.isdigit()] or [0]
    print(f"`infer` from zero on the centred form, to ESS {MIN_ESS}. The errors are the worst over the")
    print("hyperparameters. A tail is the share of draws beyond a 5% or 95% quantile of the reference.\n")
    header("problem", "unknowns", "key", "ok", "gradients", "error of mean, sds", "of sd", "thinnest tail")
    for name in names:
        problem = HIERARCHIES[name]()
        truth, target = reference(problem), aj.LogDensity(problem.centred)
        low, high = np.quantile(truth, [0.05, 0.95], axis=0)
        for key in keys:
            start = np.zeros(problem.dimension)
            result = aj.infer(jax.random.key(key), target, start, min_ess=MIN_ESS, max_evaluations=BUDGET)
            draws = np.reshape(result.draws, (-1, problem.dimension))[:, : problem.top]
            row(
                name,
                problem.dimension,
                key,
                bool(result.ok),
                float(result.num_evaluations),
                np.abs((draws.mean(axis=0) - truth.mean(axis=0)) / truth.std(axis=0)).max(),
                np.abs(draws.std(axis=0) / truth.std(axis=0) - 1).max(),
                np.mean([draws < low, draws > high], axis=1).min(),
            )
