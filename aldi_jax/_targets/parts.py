"""The independent parts of a prior, among its hidden coordinates."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .dependent import Dependent
from .links import Link
from .nested import _Blocks, _Coloured
from .priors import Normal


def parts_of(prior: Normal, link: Link | None) -> list[tuple[int, Float[Any, "B B"] | None]]:
    """The size of each, in order, and the root of its covariance where that is a matrix."""
    if isinstance(link, Dependent):
        return _of_dependent(link, np.asarray(prior.mean))
    if not isinstance(link, _Blocks):
        return [(len(prior.mean), _dense_root(prior))]
    return [(size, _root_of(own)) for own, (size, _) in zip(link.links, link.sizes, strict=True) if size]


def _of_dependent(link: Dependent, centre: Float[np.ndarray, " D"]) -> list[tuple[int, Any]]:
    """A function's parts are independent given their parents, which are taken at their medians."""
    entries = {i: [(link.sizes[i][0], _root_of(own))] for i, own in link.free_entries()}
    gaussians = link.gaussians(centre, set(link.places))
    for part in link.parts():
        normal = gaussians[part.entry][part.number]
        root = _dense_root(normal) if normal is not None and np.isfinite(normal.mean).all() else None
        entries.setdefault(part.entry, []).append((len(part.hidden), root))
    return [part for i in sorted(entries) for part in entries[i] if part[0]]


def _root_of(link: Link) -> Float[Any, "B B"] | None:
    return _dense_root(link.normal) if isinstance(link, _Coloured) else None


def _dense_root(normal: Normal) -> Float[Any, "B B"] | None:
    return normal.covariance.root if normal.covariance.root.ndim == 2 else None
