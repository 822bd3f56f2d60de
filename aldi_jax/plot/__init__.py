"""Plots of ensembles and results. Each but `corner` takes or makes matplotlib axes, and returns them."""

from ._corner import corner
from ._lines import bands, convergence, traces
from ._predictive import predictive

__all__ = ["bands", "convergence", "corner", "predictive", "traces"]
