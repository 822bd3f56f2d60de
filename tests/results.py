"""Results with chosen draws, for testing what comes after a run."""

import equinox as eqx
import jax
import numpy as np

import aldi_jax as aj
from aldi_jax._results.status import Status


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def made_from(draws, repeats=(), **fields):
    last = jax.tree.map(lambda leaf: leaf.take(-1, len(repeats)) if eqx.is_array(leaf) else leaf, draws)
    zero, time = np.zeros(repeats, int), np.zeros(repeats)
    return aj.Result(
        draws, last, Status(zero, zero, zero, time), time, zero, zero, _interacting=False, **fields
    )
