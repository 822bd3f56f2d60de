"""SciPy's distributions as priors."""

from typing import Any

from .priors import Prior


def from_scipy(value: Any, name: str) -> Prior:
    raise TypeError(f"`{name}` must be a prior, such as `Gaussian` or `Uniform`, but is {value!r}.")
