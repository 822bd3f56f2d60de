"""Small problems with known answers, shared by the tests. Sharing one function shares its compilation."""

import os

import jax
import numpy as np

import aldi_jax as aj

MATRIX = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, 2.0], [1.0, 1.0, 1.0], [3.0, 0.0, 1.0]])
DATA = np.array([1.0, 2.0, 3.0, 4.0])
NOISE = 0.5


def key(number=0):
    """Set ALDI_JAX_TEST_SEED to check that the statistical tests hold for other seeds."""
    return jax.random.key(1000 * int(os.environ.get("ALDI_JAX_TEST_SEED", 0)) + number)


def linear(u):
    """Works on JAX and NumPy arrays alike."""
    return MATRIX.astype(u.dtype) @ u


def linear_problem(forward=linear, data=DATA, noise=NOISE):
    return aj.InverseProblem(forward, data, noise_covariance=noise, prior=aj.Gaussian(np.zeros(3), std=1.0))


def linear_posterior(data=DATA, noise=NOISE):
    covariance = np.linalg.inv(MATRIX.T @ MATRIX / noise + np.eye(3))
    return covariance @ MATRIX.T @ data / noise, covariance
