"""How many dimensions an ensemble spans."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float, Int

from .arrays import namespace

_MOST_COLUMNS = 4096


def span(positions: Float[Any, "N D"], slack: float = 1) -> Int[Any, ""]:
    """The rank of the deviations, above `slack` times the rounding of each coordinate, whatever its scale."""
    xp = namespace(positions)
    size, dimension = positions.shape
    magnitude = xp.abs(positions).max(axis=0, keepdims=True)
    # Differences from one particle are exact for a constant coordinate; those from the mean are not.
    differences = (positions - positions[:1]) / xp.where(magnitude > 0, magnitude, 1)
    differences = differences - differences.mean(axis=0, keepdims=True)
    columns = max(_MOST_COLUMNS, 2 * size)
    if dimension > columns:
        # Irregularly weighted sums of columns keep the rank, at a fraction of the cost.
        weights = 1 + xp.sin(xp.arange(dimension, dtype=positions.dtype)) / 2
        padded = xp.pad(differences * weights[None], ((0, 0), (0, -dimension % columns)))
        differences = padded.reshape(size, -1, columns).sum(axis=1)
    values = xp.linalg.svd(differences, compute_uv=False)
    rounding = slack * float(jnp.finfo(positions.dtype).eps) * (size**0.5 + dimension**0.5 + 4 * values[0])
    return xp.minimum((values > rounding).sum(), size - 1)
