"""The independent parts of a prior, among its hidden coordinates."""

from typing import Any

from jaxtyping import Float

from .links import Link
from .nested import _Blocks, _Coloured
from .priors import Normal


def parts_of(prior: Normal, link: Link | None) -> list[tuple[int, Float[Any, "B B"] | None]]:
    """The size of each, in order, and the root of its covariance where that is a matrix."""
    if not isinstance(link, _Blocks):
        return [(len(prior.mean), _dense_root(prior))]
    pairs = zip(link.links, link.sizes, strict=True)
    return [
        (size, _dense_root(own.normal) if isinstance(own, _Coloured) else None)
        for own, (size, _) in pairs
        if size
    ]


def _dense_root(normal: Normal) -> Float[Any, "B B"] | None:
    return normal.covariance.root if normal.covariance.root.ndim == 2 else None
