"""The ready-made Darcy problems."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aldi_jax.problems import Darcy1D, Darcy2D


def compiled(method, *arguments):
    return np.asarray(eqx.filter_jit(method)(*arguments))


def rough(*shape):
    return np.random.default_rng(0).normal(size=shape)


def forcing_1d(size):
    forcing = np.exp(-((2 * np.arange(size) * 2 * np.pi / size - 2 * np.pi) ** 2) / 40)
    return forcing - forcing.mean()


def test_the_outputs_at_the_truth_are_the_known_ones():
    known = [-0.28108758, -0.19121477, -0.06222322, 0.06746614, 0.18266232]
    known += [0.25893483, 0.24954738, 0.11789847, -0.09025146, -0.25195274]
    np.testing.assert_allclose(Darcy1D().problem().observations, known, atol=1e-8)


def test_the_prior_has_the_known_spread():
    assert 2 * np.pi / 50 * np.trace(np.linalg.inv(Darcy1D().prior._spread)) == pytest.approx(0.54, abs=0.005)


@pytest.mark.parametrize("size", [3, 37, 50])
def test_1d_agrees_with_a_dense_solve_at_the_nodes_and_between_them(size):
    sensors = np.array([0.0, 0.01, 2.0, 6.27, 2 * np.pi, -1.0, 9.0])
    darcy, u, spacing = Darcy1D(size, sensors=sensors), rough(size), 2 * np.pi / size
    difference = (np.roll(np.eye(size), 1, axis=1) - np.eye(size)) / spacing
    # Adding a constant matrix fixes the mean at zero.
    dense = np.linalg.solve(difference.T @ np.diag(np.exp(u)) @ difference + 1, forcing_1d(size))
    np.testing.assert_allclose(compiled(darcy.pressure, u), dense, atol=1e-10)
    at_sensors = np.interp(sensors, spacing * np.arange(size), dense, period=2 * np.pi)
    np.testing.assert_allclose(compiled(darcy.forward, u), at_sensors, atol=1e-10)


def test_1d_converges_at_second_order():
    outputs = [compiled(darcy.forward, darcy.truth) for darcy in map(Darcy1D, (50, 100, 200))]
    coarse, fine = np.linalg.norm(np.diff(outputs, axis=0), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("build", "sensors", "size"),
    [
        (lambda sensors: Darcy1D(20, sensors=sensors), np.array([0.1, 3.0, 6.2]), 20),
        (lambda sensors: Darcy2D(8, num_modes=5, sensors=sensors), np.array([[0.3, 0.6], [0.9, 0.2]]), 5),
    ],
    ids=["1d", "2d"],
)
def test_the_gradient_in_the_field_and_the_sensors_agrees_with_finite_differences(build, sensors, size):
    @jax.jit
    @jax.value_and_grad
    def loss(x):
        return jnp.sum(build(x[size:].reshape(sensors.shape)).forward(x[:size]) ** 2)

    x = np.append(rough(size), sensors)
    differences = [(loss(x + change)[0] - loss(x - change)[0]) / 2e-5 for change in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(loss(x)[1], differences, rtol=1e-5, atol=1e-7)


def test_2d_converges_at_second_order_on_a_manufactured_solution():
    def error(cells):
        darcy = Darcy2D(cells)
        x, y = np.meshgrid(darcy.grid, darcy.grid, indexing="ij")
        a, b = np.pi * x, 2 * np.pi * y
        exact, field = np.sin(a) * np.sin(b), x + 2 * x * y
        advection = (1 + 2 * y) * np.pi * np.cos(a) * np.sin(b) + 4 * np.pi * x * np.sin(a) * np.cos(b)
        forcing = np.exp(field) * (5 * np.pi**2 * exact - advection)
        return np.abs(compiled(darcy.solve, field, forcing) - exact).max()

    assert np.log2(error(32) / error(64)) == pytest.approx(2, abs=0.02)


def test_2d_agrees_with_a_dense_solve_for_a_rough_field():
    cells = 8
    field, forcing = rough(2, cells + 1, cells + 1)
    nodes = np.arange((cells + 1) ** 2).reshape(field.shape)
    matrix = np.zeros((nodes.size, nodes.size))
    for first, second in ((nodes[1:], nodes[:-1]), (nodes[:, 1:], nodes[:, :-1])):
        for edge in zip(first.flat, second.flat, strict=True):
            conductance = np.exp(field.ravel()[list(edge)].mean()) * cells**2
            matrix[np.ix_(edge, edge)] += conductance * np.array([[1, -1], [-1, 1]])
    inner = nodes[1:-1, 1:-1].ravel()
    dense = np.linalg.solve(matrix[np.ix_(inner, inner)], forcing.ravel()[inner])
    expected = np.pad(dense.reshape(cells - 1, -1), 1)
    np.testing.assert_allclose(compiled(Darcy2D(cells).solve, field, forcing), expected, atol=1e-11)


def test_2d_modes_are_orthogonal_with_the_largest_eigenvalues():
    darcy = Darcy2D(32, num_modes=64)
    modes = np.asarray(jax.jit(jax.vmap(lambda u: darcy.log_permeability(u)))(np.eye(64)))
    weights = np.r_[0.5, np.ones(31), 0.5] / 32
    squares = np.sort((np.indices((30, 30)) ** 2).sum(axis=0).ravel())[1:65]
    gram = np.einsum("ixy,jxy,x,y->ij", modes, modes, weights, weights)
    np.testing.assert_allclose(gram, np.diag((9 + np.pi**2 * squares) ** -2.0), atol=1e-15)


def test_2d_outputs_are_the_pressures_at_the_sensors_in_either_precision():
    darcy = Darcy2D()
    pressure = compiled(darcy.pressure, darcy.truth)[8:-1:8, 8:-1:8].ravel()
    np.testing.assert_allclose(darcy.problem().observations, pressure, rtol=1e-10)
    single = compiled(darcy.forward, darcy.truth.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, pressure, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Darcy1D(2), "`grid_size` must be at least 3"),
        (lambda: Darcy1D(sensors=[[1.0]]), r"`sensors` has shape \(1, 1\)"),
        (lambda: Darcy1D().forward(np.zeros(49)), r"\(49,\).*\(50,\)"),
        (lambda: Darcy2D(sensors=[[0.5, 1.5]]), "unit square"),
        (lambda: Darcy2D(noise_variance=0), "`noise_variance` must be positive"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
