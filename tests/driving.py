"""Shared by the tests of the drivers. One size and one sampler let them share compiled programs."""

import contextlib
import os
import pathlib
import subprocess
import sys
from concurrent.futures import Executor, Future

import jax
import numpy as np

import aldi_jax as aj

from .problems import MATRIX, key, linear, linear_problem

SIZE, STEPS = 16, 12
SAMPLER = aj.ALDI(0.01, gradient_free=True)


class Inline(Executor):
    """Runs each call at once, so that the order of the model runs is known."""

    def submit(self, function, /, *args):
        future = Future()
        try:
            future.set_result(function(*args))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future


def run(forward=linear, *, initial=SIZE, sampler=SAMPLER, num_steps=STEPS, **options):
    return aj.run(key(), linear_problem(forward), initial, sampler, num_steps=num_steps, **options)


def ask_tell(tells=0, *, initial=SIZE, sampler=SAMPLER, **options):
    loop = aj.AskTell(key(), linear_problem(None), initial, sampler, **options)
    for _ in range(tells):
        loop.tell(loop.ask() @ MATRIX.T)
    return loop


def assert_same(result, expected, tolerance=1e-9):
    def fields(result):
        return jax.tree.leaves(
            (result.draws, result.particles, result.time, result.num_evaluations, result.num_failures)
        )

    for found, wanted in zip(fields(result), fields(expected), strict=True):
        np.testing.assert_allclose(
            found, wanted, rtol=tolerance, atol=tolerance, equal_nan=False, strict=True
        )


def assert_identical(result, expected):
    assert_same(result, expected, tolerance=0)


@contextlib.contextmanager
def child(module, call, **environment):
    """Makes a call in a new interpreter, and stops it whatever happens."""
    settings = {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", f"import {module} as tests; tests.{call}"],
        cwd=pathlib.Path(__file__).parents[1],
        env=os.environ | settings | environment,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
