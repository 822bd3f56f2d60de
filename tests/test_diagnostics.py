import arviz
import jax
import numpy as np
import pytest
from scipy import signal

import aldi_jax as aj
from aldi_jax._results.diagnostics import diagnose

from .problems import key, linear_problem


def autoregressive(correlation, shape, number=0):
    """Stationary, with unit variance, along axis 1."""
    noise = np.array(jax.random.normal(key(number), shape))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize("shape", [(4, 1000), (64, 71), (2, 300)])
def test_agrees_with_arviz(shape):
    base = autoregressive(0.6, shape)
    columns = {
        "correlated": base,
        "antithetic": autoregressive(-0.5, shape, 1),
        "slow": autoregressive(0.97, shape, 2),
        "long tails": np.exp(3 * base),
        "ties": np.round(base, 1),
        "apart in the last bits": -1e12 + base,
        "one chain apart": base + 2 * (np.arange(shape[0]) == 0)[:, None],
        "one chain wider": base * (1 + 3 * (np.arange(shape[0]) == 0))[:, None],
    }
    found = diagnose(np.stack(list(columns.values()), axis=2))
    for i, (name, draws) in enumerate(columns.items()):
        assert found.ess_bulk[i] == pytest.approx(arviz.ess(draws, method="bulk"), rel=1e-3), name
        assert found.ess_tail[i] == pytest.approx(
            arviz.ess(draws, method="tail", prob=(0.05, 0.95)), rel=1e-3
        ), name
        assert found.r_hat[i] == pytest.approx(arviz.rhat(draws), abs=1e-4), name


def test_particles_that_move_together_count_for_less():
    shared = np.repeat(autoregressive(0.0, (1, 4000, 1)), 16, axis=0)
    assert diagnose(shared).ess_bulk[0] > 40_000
    assert 2500 < diagnose(shared, ensembles=1).ess_bulk[0] < 5500


def test_constants_and_nan_get_no_number():
    draws = autoregressive(0.0, (4, 100, 4))
    draws[..., 0], draws[0, 0, 1], draws[0, 0, 2] = 1.0, np.nan, -np.inf
    np.testing.assert_array_equal(np.isnan(diagnose(draws)), [[True, True, True, False]] * 3)


def test_summary_says_when_chains_are_too_short():
    for steps in (3, 100):
        summary = aj.run(key(), linear_problem(), 16, aj.ALDI(0.01), num_steps=steps).summary()
        assert "too short" in summary and np.isnan(summary.columns["r_hat"]).all()
    result = aj.run(key(), linear_problem(), 16, aj.ALDI(0.01), num_steps=20_000, thin=10)
    summary = result.summary()
    assert "too short" not in summary and summary.columns["name"] == ["u[0]", "u[1]", "u[2]"]
    np.testing.assert_allclose(summary.columns["mean"], result.draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(summary.columns["95%"], np.quantile(result.draws, 0.95, axis=(0, 1)))
    assert np.all(summary.columns["ess_bulk"] > 160)
