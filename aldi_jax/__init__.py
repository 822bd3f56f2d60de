"""Bayesian inference with interacting particles, with exact gradients or none."""

from . import plot, problems
from ._drivers.ask_tell import AskTell
from ._drivers.run import run
from ._drivers.sample import sample
from ._errors import SamplingError, SamplingWarning
from ._infer.infer import infer
from ._interop.blackjax import as_blackjax
from ._interop.numpyro import from_numpyro
from ._results.result import Result
from ._samplers.aldi import ALDI, EKS
from ._samplers.eki import EKI
from ._samplers.enkbf import EnKBF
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
    "SamplingError",
    "SamplingWarning",
    "Uniform",
    "as_blackjax",
    "from_numpyro",
    "infer",
    "plot",
    "problems",
    "run",
    "sample",
]
