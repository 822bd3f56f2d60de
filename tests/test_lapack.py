"""Batched LAPACK calls that run side by side deadlock jaxlib 0.10, so these run in a child process."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import aldi_jax as aj
from aldi_jax._evaluation.lapack import _calls_lapack

from .driving import child
from .problems import key


def dense_solve(u):
    matrix = jnp.eye(60) + jnp.outer(jnp.resize(u, 60), jnp.resize(u, 60)) / 600
    return u + jnp.linalg.solve(matrix, jnp.ones(60))[:3]


def batched_solves():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    darcy = aj.problems.Darcy1D().problem()
    assert aj.run(key(), darcy, 100, aj.ALDI(gradient_free=True), num_steps=200, repeats=8).ok.all()
    prior = aj.Gaussian(np.zeros(3), std=1.0)
    problem = aj.InverseProblem(dense_solve, np.ones(3), noise_covariance=0.1, prior=prior)
    assert aj.infer(key(), problem, min_ess=6400, gradient_free=True).ok


def test_samplers_and_models_that_call_lapack_finish():
    with child(__name__, "batched_solves()", JAX_NUM_CPU_DEVICES="2") as process:
        assert process.wait(timeout=200) == 0


def test_lapack_is_found_inside_loops_and_gradients():
    def looped(u):
        return jax.lax.fori_loop(0, 3, lambda _, u: dense_solve(u), u).sum()

    assert _calls_lapack(jax.grad(looped), (np.ones(3),))
    assert not _calls_lapack(jax.jit(jnp.cumsum), (np.ones(3),))
