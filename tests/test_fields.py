"""Many unknowns without gradients: the regression, the emulator and the moves on it."""

import jax
import numpy as np
import pytest

import aldi_jax as aj
from aldi_jax._fit import ridge
from aldi_jax._infer.field import mixing
from aldi_jax._infer.field.basis import Basis
from aldi_jax._infer.field.emulator import Emulator
from aldi_jax._infer.field.funnel import Funnel
from aldi_jax._infer.field.training import Compressed, Training

from .problems import key

OUTPUTS = 4
DATA = np.array([0.9, 0.4, -0.3, 0.2])


def spectrum(size):
    return (1.0 + np.arange(size)) ** -1.5


def sensors(size):
    return np.cos(np.pi * np.outer(np.linspace(0.1, 0.85, OUTPUTS), np.arange(size)))


def model_of(problem):
    return problem._model(*problem._example())


def with_unknown_noise(size):
    matrix = sensors(size)
    prior = {"field": aj.Gaussian(np.zeros(size), std=spectrum(size)), "noise": aj.LogUniform(0.03, 1)}
    return aj.InverseProblem(
        lambda p: matrix @ np.asarray(p["field"]),
        DATA,
        noise_covariance=lambda p, _: p["noise"] ** 2,
        prior=prior,
    )


def regression(function, expected, count=150):
    """The fit's own estimate of its mean squared error, and that on new inputs, as shares of the variance."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key())))
    inputs, new = rng.standard_normal((2, count, len(expected)))
    groups = np.log2(1 + np.arange(len(expected))).astype(int)
    fitted = ridge.fit(rng, ridge.Kernel.of(expected, groups), inputs, function(inputs), count)
    errors = fitted.ridge.linearise(new)[0] - function(new)
    return np.array([np.mean(fitted.errors**2), np.mean(errors**2)]) / function(new).var(axis=0).mean()


def test_regression_needs_fewer_runs_than_inputs_only_where_they_decay():
    matrix = sensors(600)
    assert regression(lambda z: z * spectrum(600) @ matrix.T, np.ones(600))[1] < 0.01
    estimate, error = regression(lambda z: z @ matrix.T, np.ones(600))
    # No fit can know more than a quarter of those slopes, and this one does not claim to.
    assert error > 0.5 and estimate > 0.5


def test_regression_finds_an_input_that_the_prior_rates_least():
    assert regression(lambda z: z[:, :1] + z[:, -1:], spectrum(300) ** 2)[1] < 0.01


def test_compressed_rows_keep_their_values():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((60, 7)) @ rng.standard_normal((7, 500))
    compressed = Compressed.empty(500).extended(rows[:4]).extended(rows[4:])
    assert compressed.scores.shape == (60, 7)
    np.testing.assert_allclose(compressed.scores @ compressed.components, rows, atol=1e-9)


def test_basis_leads_with_each_scalar_and_with_the_longest_mode():
    mesh = np.linspace(0, 1, 50)
    covariance = np.exp(-np.abs(mesh[:, None] - mesh))
    prior = {
        "field": aj.Gaussian(np.ones(50), covariance=covariance),
        "rate": aj.Bounded(1e-9, 1e-9, lower=0.0),
    }
    model = model_of(aj.InverseProblem(None, DATA, noise_covariance=1.0, prior=prior))
    basis = Basis.of(model)
    positions = basis.positions(model, np.eye(51))
    np.testing.assert_allclose(basis.white(model, positions), np.eye(51), atol=1e-9)
    assert positions[1, -1] == 1
    first = model.space.physical(positions)[0, :50] - 1
    np.testing.assert_allclose(first @ first, np.linalg.eigvalsh(covariance)[-1])


@pytest.fixture(scope="module")
def emulator():
    rng = np.random.default_rng(0)
    model = model_of(with_unknown_noise(80))
    basis = Basis.of(model)
    white = rng.standard_normal((60, 81))
    positions = basis.positions(model, white)
    outputs = np.sinh(model.space.physical(positions)[:, :80] @ sensors(80).T)
    training = Training.empty(model, 81).extended(model, positions, white, outputs)
    errors, noise = (ridge.fit(rng, basis.kernel, white, part.scores, 60) for part in training[1:3])
    return Emulator.of(training, errors, noise, None)


def test_emulator_gives_the_gradient_of_its_misfit(emulator):
    places, steps = np.random.default_rng(1).standard_normal((2, 5, emulator.dimension))
    ahead, behind = (emulator.misfit(places + sign * 1e-4 * steps)[0] for sign in (1, -1))
    slopes = np.sum(emulator.misfit(places)[1] * steps, axis=1)
    np.testing.assert_allclose((ahead - behind) / 2e-4, slopes, rtol=1e-4, atol=1e-4)


def test_a_slide_along_the_funnel_can_be_undone_and_gives_its_determinant(emulator):
    places = np.random.default_rng(1).standard_normal((20, emulator.dimension))
    funnel = Funnel.of(emulator, places, 1.0)
    steps = np.linspace(-1, 1, 20)
    moved, log_determinant = funnel.shifted(places, steps)
    np.testing.assert_allclose(funnel.shifted(moved, -steps)[0], places, atol=1e-8)
    nudged = funnel.shifted(places[0] + 1e-6 * np.eye(emulator.dimension), np.full(emulator.dimension, -1.0))[
        0
    ]
    assert np.linalg.slogdet((nudged - moved[0]) / 1e-6)[1] == pytest.approx(log_determinant[0], abs=1e-4)


def test_chains_that_stay_apart_show_though_no_single_unknown_does():
    white = np.random.default_rng(0).standard_normal((12, 200, 1000))
    assert not mixing.stay_apart(white)
    assert mixing.stay_apart(white + np.resize([-0.08, 0.08], 200)[:, None])
