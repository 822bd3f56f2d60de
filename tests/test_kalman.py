"""EnKBF and EKI."""

import jax
import numpy as np
import pytest

import aldi_jax as aj

from .problems import DATA, MATRIX, NOISE, key
from .test_samplers import SIZE, normal, problem


def kalman_update(start, noise=NOISE):
    """The posterior mean and covariance, with the ensemble's own as the prior."""
    precision = np.linalg.inv(np.cov(start.T, bias=True))
    covariance = np.linalg.inv(precision + MATRIX.T @ MATRIX / noise)
    return covariance @ (precision @ start.mean(axis=0) + MATRIX.T @ DATA / noise), covariance


def distance(particles, mean, covariance):
    white = (np.asarray(particles) - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    return max(np.abs(white.mean(axis=0)).max(), np.abs(np.cov(white.T, bias=True) - np.eye(3)).max())


def run(sampler, num_steps, noise=NOISE):
    return aj.run(key(), problem(noise=noise), normal(), sampler, num_steps=num_steps)


@pytest.mark.parametrize("gradient_free", [True, False])
def test_fixed_steps_of_enkbf_converge_to_the_kalman_update_at_first_order(gradient_free):
    coarse, fine = (
        distance(run(aj.EnKBF(h, gradient_free=gradient_free), 4000).particles, *kalman_update(normal()))
        for h in (5e-4, 2.5e-4)
    )
    assert fine < 0.01
    assert coarse / fine == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("noise", [NOISE, 1e-8])
@pytest.mark.parametrize("gradient_free", [True, False])
def test_adaptive_steps_of_enkbf_give_the_kalman_update(gradient_free, noise):
    result = run(aj.EnKBF(gradient_free=gradient_free), 200, noise)
    assert result.time == 1
    assert distance(result.particles, *kalman_update(normal(), noise)) < 1e-4


@pytest.mark.parametrize(("step_size", "steps"), [(0.001, 1000), (0.003, 334)])
def test_enkbf_lands_on_time_one_and_stops_there(step_size, steps):
    result = run(aj.EnKBF(step_size), 1200)
    assert result.time == 1
    assert result.num_evaluations == (steps + 1) * SIZE
    values = np.asarray(result.draws)
    assert (values[steps - 1 :] == np.asarray(result.particles)).all()
    assert (values[steps - 2] != values[-1]).all()


def test_a_finished_filter_runs_the_model_no_more():
    calls = []

    def forward(u):
        jax.debug.callback(calls.append, u)
        return MATRIX @ u

    target = aj.InverseProblem(forward, DATA, noise_covariance=100.0, prior=aj.Gaussian(np.zeros(3), std=1.0))
    result = jax.block_until_ready(aj.sample(key(), target, 4, aj.EnKBF(0.1), num_steps=50))
    jax.effects_barrier()
    assert result.ok
    assert len(calls) == result.num_evaluations == 11 * 4


@pytest.mark.parametrize("sampler", [aj.EnKBF(0.001), aj.EKI()], ids=["EnKBF", "EKI"])
def test_a_run_that_ends_short_of_time_one_is_not_ok(sampler):
    with pytest.raises(aj.SamplingError, match="short of time 1.*num_steps") as caught:
        run(sampler, 1)
    assert not caught.value.result.ok
    assert 0 < caught.value.result.time < 1


def test_eki_grows_the_inverse_covariance_twice_as_fast_as_the_filter():
    result = run(aj.EKI(2e-4), 10_000)
    assert result.time == pytest.approx(2)
    expected = kalman_update(normal(), NOISE / (2 * 2))[1]
    assert distance(result.particles, np.asarray(result.particles).mean(axis=0), expected) < 0.01


def test_adaptive_eki_takes_the_kalman_step_of_iglesias_and_yang():
    start = normal()
    outputs = start @ MATRIX.T
    misfits = ((outputs - DATA) ** 2).sum(axis=1) / (2 * NOISE)
    h = max(4 / (2 * misfits.mean()), np.sqrt(4 / (2 * misfits.var())))
    joint = np.cov(start.T, outputs.T, bias=True)
    gain = joint[:3, 3:] @ np.linalg.inv(joint[3:, 3:] + NOISE / h * np.eye(4))
    result = run(aj.EKI(), 50)
    np.testing.assert_allclose(result.draws[0], start - (outputs - DATA) @ gain.T, atol=1e-9)
    assert result.time == 1


@pytest.mark.parametrize(
    "sampler", [aj.EnKBF(), aj.EnKBF(gradient_free=False), aj.EKI()], ids=["EnKBF", "gradient", "EKI"]
)
def test_darcy_is_fitted_to_the_noise_level_from_prior_draws(sampler):
    darcy = aj.problems.Darcy1D()
    target = darcy.problem(key(1))
    result = aj.sample(key(), target, 100, sampler, num_steps=200, thin=200).check()
    assert result.time == 1

    def misfit(u):
        return np.sum((darcy.forward(u) - target.observations) ** 2) / darcy.noise_variance

    # The truth's misfit is χ² with ten degrees of freedom, and the fit may spend some of them.
    assert misfit(result.particles.mean(axis=0)) < misfit(darcy.truth) + 10 < misfit(np.zeros(50))
