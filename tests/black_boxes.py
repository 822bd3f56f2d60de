"""Ways to run and to judge gradient-free `infer`, shared by its tests."""

import numpy as np

import aldi_jax as aj

from .problems import key


def log_normal(x, mean, sd):
    """Of independent normals along the last axis."""
    return np.sum(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)), axis=-1)


def solve(log_likelihood, prior, number=0, **options):
    """For a function of many flat positions at once, which is far quicker than a call for each."""
    options = {"batch_size": 500} | options
    loop = aj.AskTell.infer(key(number), aj.LogLikelihood(None, prior=prior), **options)
    while not loop.done:
        loop.tell(log_likelihood(loop.ask()))
    return loop.result()


def assert_evidence(result, expected, most_error=0.1):
    assert result.ok and 0 < result.log_evidence_error < most_error
    assert abs(result.log_evidence - expected) < 5 * result.log_evidence_error
