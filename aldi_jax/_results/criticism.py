"""What a result keeps to criticise its model: the misfit to the data, and the prior's widths."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._algebra.arrays import cast, frozen, is_traced, namespace
from .._evaluation import call
from .._evaluation.version import version_of
from .._targets.model import Model
from .quantities import named_leaves

# The noise allows every chi-square but so improbable a share on each side.
_IMPROBABLE = 1e-3


def misfit_of(
    model: Model,
    hidden: Float[Any, "*repeats N D"],
    potential: Float[Any, "*repeats N"],
    outputs: Float[np.ndarray, "N K"] | None = None,
) -> Float[Any, "*repeats 2"] | None:
    """The median chi-square of an ensemble and the number of observations, for an `InverseProblem`."""
    if model.prior is None or model.observations is None:
        return None
    with np.errstate(all="ignore"):
        chi_square = _chi_square(frozen(model), frozen(hidden), frozen(potential), outputs)
    xp = namespace(chi_square, model)
    median = xp.median(xp.where(xp.isnan(chi_square), np.inf, chi_square), axis=-1)
    count = xp.full_like(median, model.num_observations)
    return xp.stack([xp.where((median > 0) & (median < np.inf), median, 0), count], axis=-1).astype(
        model.dtype
    )


def _chi_square(
    model: Model,
    hidden: Float[Any, "*repeats N D"],
    potential: Float[Any, "*repeats N"],
    outputs: Float[np.ndarray, "N K"] | None,
) -> Float[Any, "*repeats N"]:
    assert model.prior is not None
    if outputs is not None:
        return _of_outputs(model, np.asarray(hidden, float), outputs)
    if model.noise is None:
        return 2 * potential - (model.prior.whiten(hidden) ** 2).sum(axis=-1)
    # Φ holds the noise's determinant too, so the model runs again, where that can do no harm.
    if not version_of(model) or version_of(model).calls_back or model.function is None:
        return namespace(potential).full_like(potential, np.nan)
    found = _by_running(model, cast(hidden.reshape(-1, model.dimension), model.dtype))
    return (found if is_traced(found) else np.asarray(found)).reshape(potential.shape)


@eqx.filter_jit
def _by_running(model: Model, hidden: Float[Any, "M D"]) -> Float[Array, " M"]:
    return jax.lax.map(lambda row: _of_outputs(model, row, call.outputs(model, row)), hidden)


def _of_outputs(
    model: Model, hidden: Float[Any, "*batch D"], outputs: Float[Any, "*batch K"]
) -> Float[Any, " *batch"]:
    noise = model.noise
    if noise is None:
        assert model.data is not None
        return (model.data.whiten(outputs) ** 2).sum(axis=-1)
    physical = model.space.physical(hidden)
    if physical.ndim > 1:
        return np.array([_of_outputs(model, *pair) for pair in zip(hidden, outputs, strict=True)])
    perfect = dataclasses.replace(noise, observations=outputs)
    layout = model.space.layout
    return 2 * (noise.misfit(layout, physical, outputs) - perfect.misfit(layout, physical, outputs))


def is_poor(misfit: Float[np.ndarray, "*repeats 2"]) -> bool:
    chi_square, count = np.median(np.reshape(misfit, (-1, 2)), axis=0)
    return bool(chi_square > scipy.special.chdtri(count, _IMPROBABLE))


def verdict(misfit: Float[np.ndarray, "*repeats 2"]) -> list[str]:
    """The lines for a summary. Noise of the stated size gives a chi-square law at the posterior's draws."""
    chi_square, count = np.median(np.reshape(misfit, (-1, 2)), axis=0)
    if not chi_square:
        return []
    least, most = scipy.special.chdtri(count, [1 - _IMPROBABLE, _IMPROBABLE])
    lines = [
        f"Misfit: chi-square {_number(chi_square)} on {count:,.0f} observation{'s' * int(count != 1)}, where "
        f"the noise allows {_number(least)} to {_number(most)}."
    ]
    ratio = np.sqrt(chi_square / count)
    if is_poor(misfit):
        lines.append(
            f"The model does not fit the data: its errors are {ratio:,.1f} times the noise, so the widths "
            "above mean little. Check the model, the noise, the prior and the units."
        )
    if chi_square < least:
        lines.append(f"The fit is closer than the noise allows: its errors are {ratio:.2g} times the noise.")
    return lines


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def prior_centre_of(model: Model) -> dict[str, Float[np.ndarray, "..."]] | None:
    """The medians of a declared prior, by the same names as its sds."""
    if model.prior is None:
        return None
    leaves = named_leaves(model.space.position(np.asarray(model.prior.mean)), "u")
    return {name: np.asarray(leaf, model.dtype) for name, leaf in leaves.items()}


def prior_sd_of(model: Model) -> dict[str, Float[Any, "..."]] | None:
    """By the names that a summary gives the leaves."""
    spread = model.prior_spread()
    if spread is None:
        return None
    leaves = named_leaves(spread, "u")
    with np.errstate(over="ignore"):
        found = {name: namespace(leaf).asarray(leaf, model.dtype) for name, leaf in leaves.items()}
    return {name: namespace(sd).where(sd < np.inf, sd, np.inf) for name, sd in found.items()}
