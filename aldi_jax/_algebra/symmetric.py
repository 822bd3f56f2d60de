"""Functions of symmetric matrices. Unlike eigenvectors, they vary smoothly with the matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from .arrays import dot, is_traced

Matrix = Float[Any, "D D"]


def one_at_a_time(factorise: Callable[[Any], Any], matrix: Any) -> Any:
    """Under `vmap` on a CPU, a loop: a batched LAPACK call could deadlock with the model's own."""
    return jax.lax.platform_dependent(matrix, cpu=sequential_vmap(factorise), default=factorise)


def eigen(matrix: Matrix) -> tuple[Float[Any, " D"], Matrix]:
    """The eigenvalues, rising, and their vectors as columns."""
    if is_traced(matrix):
        return one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrix)
    return np.linalg.eigh(matrix)


def from_eigen(vectors: Matrix, values: Float[Any, " D"]) -> Matrix:
    return dot(vectors * values[None], vectors.T)


def spectrum(matrix: Matrix) -> tuple[Float[Any, " D"], Callable[[Float[Any, " D"]], Matrix]]:
    """The eigenvalues, rising, and a function that builds the matrix with others in their place."""
    values, vectors = eigen(matrix)
    return values, lambda values: from_eigen(vectors, values)
