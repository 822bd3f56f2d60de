"""Bayesian inference with interacting particles, with exact gradients or none."""

from . import plot, problems
from ._drivers.run import run
from ._drivers.sample import sample
from ._errors import SamplingError, SamplingWarning
from ._infer.ask_tell import AskTell
from ._infer.infer import infer
from ._interop.blackjax import as_blackjax
from ._interop.numpyro import from_numpyro
from ._interop.pymc import from_pymc
from ._interop.umbridge import from_umbridge
from ._results.result import Result, load
from ._results.reweight import reweight
from ._results.runs import Runs
from ._samplers.aldi import ALDI, EKS
from ._samplers.eki import EKI
from ._samplers.enkbf import EnKBF
from ._samplers.hmc import EnsembleHMC
from ._samplers.kinetic import KineticLangevin
from ._samplers.langevin import Langevin
from ._samplers.localized import LocalizedALDI
from ._samplers.mala import EnsembleMALA
from ._targets.priors import Bounded, Gaussian
from ._targets.targets import InverseProblem, LogDensity, LogLikelihood
from ._targets.uniform import Fixed, LogUniform, Uniform

__all__ = [
    "ALDI",
    "EKI",
    "EKS",
    "AskTell",
    "Bounded",
    "EnKBF",
    "EnsembleHMC",
    "EnsembleMALA",
    "Fixed",
    "Gaussian",
    "InverseProblem",
    "KineticLangevin",
    "Langevin",
    "LocalizedALDI",
    "LogDensity",
    "LogLikelihood",
    "LogUniform",
    "Result",
    "Runs",
    "SamplingError",
    "SamplingWarning",
    "Uniform",
    "as_blackjax",
    "from_numpyro",
    "from_pymc",
    "from_umbridge",
    "infer",
    "load",
    "plot",
    "problems",
    "reweight",
    "run",
    "sample",
]
