"""Learning a map by the Fisher divergence: in white coordinates, the potential's gradient should be z.

The divergence is zero for an exact map wherever the particles lie, so they need not be in equilibrium.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from .._algebra.arrays import cast, namespace
from .._evaluation.oracle import Points
from . import gaussian
from .atlas import Atlas
from .base import Fit
from .hierarchy import Basis, Hierarchy
from .learned import Learned
from .mixture import Mixture, squares
from .warp import Warp

# Every training has these sizes, so that one compilation serves a whole run.
_ROWS, _BATCH, _STEPS = 4096, 96, 120
# For the same reason, idle hubs make their number up to this, or else up to D.
_FEW_HUBS = 8
# Adam's rate in each round, which ends with a new linear fit. It falls to zero within a round.
_RATES = (0.04, 0.03, 0.01)
# Each pass of a linear fit leans a little on the one before, so it gains a few orders of magnitude.
_PASSES = 3
# Any force beyond this ends a trajectory alike.
_WALL = 100.0
# A misfit that slows no trajectory.
CLOSE = 0.1

Layers = tuple[Hierarchy, Warp]


def untrained(basis: Basis, hierarchy: Hierarchy, pool: Points, atlas: Atlas | None = None) -> Learned:
    """With a first guess at the warps. Under hubs they start straight, since a neck would skew the guess."""
    values, gradients = _through((basis, atlas), pool.positions, pool.response)
    standardised = hierarchy.flatten(values, gradients)[0]
    layers = hierarchy, Warp.guess(standardised, None if hierarchy.hubs else gradients)
    return Learned(basis, *layers, linear_fit(*_through(layers, values, gradients)), atlas)


def train(rng: np.random.Generator, fit: Learned, pool: Points) -> Learned:
    """Refines the hierarchy and the warps on one mode's particles. The result has one component."""
    values, gradients = _through((fit.basis, fit.atlas), pool.positions, pool.response)
    rows, hubs = np.resize(rng.permutation(len(values)), _ROWS), fit.hierarchy.hubs
    room = min(values.shape[1], _FEW_HUBS) if hubs <= _FEW_HUBS else values.shape[1]

    def refitted(hierarchy: Hierarchy, warp: Warp) -> Learned:
        linear = linear_fit(*_through((hierarchy, warp), values, gradients))
        return fit._replace(hierarchy=hierarchy, warp=warp, linear=linear)

    fit = refitted(fit.hierarchy, fit.warp)
    for rate in _RATES:
        layers = fit.hierarchy.resized(room), fit.warp
        task = layers, _paces(layers, values), fit.linear, values[rows], gradients[rows], rate
        batches = rng.integers(_ROWS, size=(_STEPS, _BATCH), dtype=np.int32)
        trained = jax.device_get(_descend(*cast(task, jnp.result_type(float)), batches))
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(trained)):
            hierarchy, warp = cast(trained, float)
            fit = refitted(hierarchy.resized(hubs), warp)
    return fit


def linear_fit(values: Float[np.ndarray, "M D"], gradients: Float[np.ndarray, "M D"]) -> Mixture:
    """The best Gaussian, with no earlier fit to start from."""
    centre = np.median(values, axis=0)
    spread, slope = (np.abs(rows).mean(axis=0) + 1e-150 for rows in (values - centre, gradients))
    root = np.diag(np.sqrt(spread / slope))
    for _ in range(_PASSES):
        mean, change = gaussian.from_gradients(
            np.linalg.solve(root.T, (values - centre).T).T, gradients @ root.T
        )
        centre, root = centre + mean @ root, change @ root
    return Mixture.of([centre], [root], np.ones(1))


def forces(fit: Fit, points: Points, labels: Int[np.ndarray, " M"] | None = None) -> Float[np.ndarray, "M D"]:
    """What a fit leaves to the kicks. Without labels, what its first component leaves."""
    labels = np.zeros(len(points.potential), int) if labels is None else labels
    white = fit.whiten(points.positions, labels)
    return np.nan_to_num(white - fit.white_gradient(points.response, white, labels), nan=np.inf)


def misfit(fit: Fit, points: Points, labels: Int[np.ndarray, " M"] | None = None) -> float:
    """The typical force on one coordinate. One is as large as the gradient itself."""
    return float(_size(np.clip(forces(fit, points, labels), -_WALL, _WALL)))


def _size(forces: Float[Any, "M D"]) -> Any:
    """A mean of norms and not of their squares, so that a few particles on a steep wall cannot rule it."""
    return namespace(forces).sqrt(squares(forces) / forces.shape[1] + 1e-6).mean()


def _through(
    layers: tuple[Any, ...], values: Float[Any, "M D"], gradients: Float[Any, "M D"]
) -> tuple[Any, Any]:
    for layer in filter(None, layers):
        values, gradients, _ = layer.flatten(values, gradients)
    return values, gradients


def _paces(layers: Layers, values: Float[np.ndarray, "M D"]) -> Layers:
    """How far each parameter may move for a unit of the rate. A neck must be placed to within its width."""
    (hierarchy, warp), linked = layers, 1.0 * (layers[0].slopes != 0)
    log_scale, member = hierarchy.given(values[:, : hierarchy.hubs])[1], linked.max(axis=0, keepdims=True)
    width = member * np.mean(np.exp(-2 * log_scale), axis=0, keepdims=True) ** -0.5
    curls = np.zeros_like(hierarchy.curls) + linked.max(axis=1) / 4
    # The first affine map only sets the units of the bends.
    warp, last = jax.tree.map(np.ones_like, warp), np.array([0.0, 1.0])[:, None, None]
    return (
        Hierarchy(3 * member, linked, curls, width, linked * width, member),
        warp._replace(shifts=last * warp.shifts, log_scales=last * warp.log_scales),
    )


@jax.jit
def _descend(
    layers: Layers,
    paces: Layers,
    linear: Mixture,
    values: Float[Array, "M D"],
    gradients: Float[Array, "M D"],
    rate: Float[Array, ""],
    batches: Int[Array, "steps batch"],
) -> Layers:
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS), b2=0.99)
    labels = np.zeros(_BATCH, np.int32)

    def loss(layers: Layers, rows: Int[Array, " batch"]) -> Float[Array, ""]:
        mapped, slopes = _through(layers, values[rows], gradients[rows])
        white = linear.whiten(mapped, labels)
        return _size(white - linear.white_gradient(slopes, white, labels))

    def step(carry: tuple[Layers, Any], rows: Int[Array, " batch"]) -> tuple[tuple[Layers, Any], None]:
        layers, state = carry
        updates, state = optimiser.update(jax.grad(loss)(layers, rows), state)
        return (
            jax.tree.map(lambda old, pace, update: old + rate * pace * update, layers, paces, updates),
            state,
        ), None

    with jax.numpy_dtype_promotion("standard"):
        return jax.lax.scan(step, (layers, optimiser.init(layers)), batches)[0][0]
