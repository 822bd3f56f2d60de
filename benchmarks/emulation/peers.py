"""PyVBMC and ES-MDA on a budget of runs. Both work in the coordinates in which the prior is standard normal.

That is the form which ES-MDA assumes, and into which PyVBMC's own probit transform would put a box.
"""

import time
from typing import NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float

from .case import Case

CPU_CAP = 300


class Answer(NamedTuple):
    draws: Float[np.ndarray, "N D"]
    claim: str
    runs: int
    rounds: int
    seconds: float  # own CPU time
    log_evidence: float = np.nan


class _Capped(Exception):
    pass


class _LogJoint:
    """The log of likelihood times prior, which counts its costs and enforces the cap."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.runs = 0
        self.rounds = 0
        self._began = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self._began

    def __call__(self, white: Float[np.ndarray, "N D"]) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        if self.seconds > CPU_CAP:
            raise _Capped
        paused = time.process_time()
        case = self.case
        values = np.array([case.log_likelihood_of(x, case.forward(x)) for x in case.from_white(white)])
        self._began += time.process_time() - paused
        self.runs += len(white)
        self.rounds += 1
        log_prior = scipy.stats.norm.logpdf(white).sum(axis=1)
        if not case.random:
            return values + log_prior
        # A run is as noisy as the data. So twice its misfit is a non-central chi-squared, and that gives
        # the bias of its log-likelihood, and the sd that PyVBMC's noisy mode asks for.
        size = len(case.data)
        chi_squared = 2 * (case.log_likelihood_of(white[0], case.data) - values)
        return values + log_prior + size / 2, np.sqrt(np.maximum(chi_squared - size, 0) + size / 2)


def _optimum(log_joint: _LogJoint, seed: int, budget: int) -> Float[np.ndarray, " D"]:
    from pybads import BADS

    def loss(white: np.ndarray) -> float | tuple[float, float]:
        found = log_joint(np.atleast_2d(white))
        return (-found[0][0], found[1][0]) if log_joint.case.random else -found[0]

    ones = np.ones(len(log_joint.case.parameters))
    options = {"max_fun_evals": budget, "display": "off", "random_seed": seed}
    if log_joint.case.random:
        options |= {"uncertainty_handling": True, "specify_target_noise": True}
    else:
        options |= {"uncertainty_handling": False}
    return BADS(loss, 0 * ones, -5 * ones, 5 * ones, -2 * ones, 2 * ones, options=options).optimize()["x"]


def pyvbmc(case: Case, seed: int, budget: int, *, spend: bool, optimise: bool) -> Answer:
    """Its defaults, with the plausible box that its manual advises: the prior's central 68%.

    With `spend` it may not stop before the budget does. The manual also asks for a start near the mode: with
    `optimise`, up to a third of the runs go to PyBADS, from the same group, to find one.
    """
    from pyvbmc import VBMC

    log_joint = _LogJoint(case)
    ones = np.ones(len(case.parameters))
    start = _optimum(log_joint, seed, budget // 3) if optimise else 0 * ones
    options = {
        "max_fun_evals": budget - log_joint.runs,
        "specify_target_noise": case.random,
        "vectorized_target": True,
        "display": "off",
        "show_tips": False,
    }
    if spend:
        options["min_fun_evals"] = options["max_fun_evals"]
    box = np.minimum(-1, start - 0.1), np.maximum(1, start + 0.1)
    method = VBMC(log_joint, start, -np.inf * ones, np.inf * ones, *box, options=options, seed=seed)
    try:
        posterior, report = method.optimize()
        claim = "success" if report["success_flag"] else "no success"
        log_evidence = report["elbo"]
    except _Capped:
        posterior = method.vp
        claim = f"cut at {CPU_CAP} CPU s"
        log_evidence = np.nan
    draws = case.from_white(posterior.sample(20_000)[0])
    return Answer(draws, claim, log_joint.runs, log_joint.rounds, log_joint.seconds, log_evidence)


def esmda(case: Case, seed: int, budget: int, rounds: int, decay: float, truncation: float) -> Answer:
    """The smoother of Emerick and Reynolds (2013). Its inflation of the noise falls by `decay` a round.

    It needs a known noise, so it is given the level at the centre of the reference posterior.
    """
    from iterative_ensemble_smoother import ESMDA

    generator = np.random.default_rng(seed)
    seen = ~np.isnan(case.data)
    noise = case.typical_noise()
    noise = noise if noise.ndim == 2 else np.diag(noise)
    # Given a full covariance, version 1.2.0 does far worse than the paper's update. So it gets white outputs.
    whiten = np.linalg.inv(np.linalg.cholesky(noise[np.ix_(seen, seen)]))
    inflations = decay ** -np.arange(float(rounds))
    smoother = ESMDA(np.ones(len(whiten)), whiten @ case.data[seen], alpha=inflations, seed=generator)
    white = generator.normal(size=(budget // rounds, len(case.parameters)))
    seconds = 0.0
    for _ in range(rounds):
        outputs = np.array([case.forward(x)[seen] for x in case.from_white(white)])
        began = time.process_time()
        smoother.prepare_assimilation(Y=whiten @ outputs.T, truncation=truncation)
        white = smoother.assimilate_batch(X=white.T).T
        seconds += time.process_time() - began
    return Answer(case.from_white(white), "has no check", rounds * len(white), rounds, seconds)
