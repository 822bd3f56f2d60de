"""The ready-made membrane problem."""

import os
import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate

from aldi_jax.problems import Membrane

FOLDER = os.environ.get("MEMBRANE")
ROUGH = np.random.default_rng(0).normal(0, 2, (3, 64))
forward = eqx.filter_jit(Membrane().forward)


def assembled(u):
    """The deflection at the nodes, from the whole matrix, element by element."""
    element = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
    numbers, matrix, deflection = np.arange(33**2).reshape(33, 33), np.zeros((33**2,) * 2), np.zeros(33**2)
    for x, y in np.ndindex(32, 32):
        corners = numbers[x : x + 2, y : y + 2].ravel()
        matrix[np.ix_(corners, corners)] += np.exp(u[x // 4 + 8 * (y // 4)]) * element
    free = numbers[1:-1, 1:-1].ravel()
    deflection[free] = np.linalg.solve(matrix[np.ix_(free, free)], np.full(len(free), 10 / 32**2))
    return deflection.reshape(33, 33)


@pytest.mark.skipif(not FOLDER, reason="MEMBRANE does not name the folder of the benchmark's files")
@pytest.mark.parametrize("case", [8, 9])
def test_gives_the_published_outputs(case):
    a, outputs = (
        np.loadtxt(pathlib.Path(FOLDER, f"check-{case}-{part}.txt"))
        for part in ("coefficients", "deflections")
    )
    np.testing.assert_allclose(forward(np.log(a.ravel())), outputs.ravel(), rtol=1e-9)


def test_agrees_with_a_dense_solve():
    membrane = Membrane()
    expected = scipy.interpolate.interpn((membrane.grid,) * 2, assembled(ROUGH[0]), membrane.sensors)
    np.testing.assert_allclose(forward(ROUGH[0]), expected, rtol=1e-9)
    single = forward(ROUGH[0].astype("f4"))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=1e-3)


def test_float64_works_beside_a_program_from_before_it_was_enabled():
    with jax.enable_x64(False):
        earlier = jax.jit(lambda u: Membrane().forward(u))
        earlier(ROUGH[0].astype("f4"))
    membrane = Membrane()
    expected = scipy.interpolate.interpn((membrane.grid,) * 2, assembled(ROUGH[0]), membrane.sensors)
    np.testing.assert_allclose(jax.jit(lambda u: membrane.forward(u))(ROUGH[0]), expected, rtol=1e-9)


def test_both_modes_of_derivative_match_differences_in_a_batch():
    direction = np.cos(np.arange(64.0))

    def total(u):
        return jnp.sum(jnp.sin(forward(u)))

    def slopes(u):
        return jax.grad(total)(u) @ direction, jax.jvp(total, (u,), (direction,))[1]

    ends = [[np.sin(forward(u + step * direction)).sum() for step in (-1e-5, 1e-5)] for u in ROUGH]
    for found in jax.jit(jax.vmap(slopes))(ROUGH):
        np.testing.assert_allclose(found, np.diff(ends)[:, 0] / 2e-5, rtol=1e-5)


def test_takes_measurements_or_makes_them():
    exact = np.asarray(forward(Membrane().truth))
    np.testing.assert_array_equal(Membrane(2 * exact).problem().observations, 2 * exact)
    noise = Membrane().problem(jax.random.key(0)).observations - exact
    assert np.std(noise) == pytest.approx(0.05, rel=4 / np.sqrt(2 * 169))


def test_refuses_bad_measurements():
    with pytest.raises(ValueError, match=r"shape \(13, 13\).*169"):
        Membrane(np.zeros((13, 13)))
    with pytest.raises(ValueError, match="measurements"):
        Membrane(np.full(169, np.nan))
    with pytest.raises(ValueError, match="Leave it out"):
        Membrane(np.zeros(169)).problem(jax.random.key(0))
