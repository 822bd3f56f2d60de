"""The log-likelihood of each observation at each draw, for cross-validation."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._targets.covariance import Covariance, factorise
from .._targets.links import log_normal
from .._targets.model import Model
from .._targets.noise import usable, without_omitted
from .at_draws import AtDraws, over_rows
from .quantities import named_leaves


class Pointwise(NamedTuple):
    observations: dict[str, np.ndarray]
    terms: dict[str, np.ndarray]  # NaN throughout for an observation that is left out


def pointwise(at: AtDraws) -> Pointwise:
    """The terms have the leading axes of the draws."""
    model = at.model
    if model.output is None:
        observations, terms = _of_program(at)
    else:
        forward = at.traced(lambda row: model.whole_output(model.run_at(row)))
        outputs = at.outputs() if forward is None else over_rows(forward, at.rows.astype(model.dtype))
        model = at.precise
        assert model.output is not None and model.observations is not None
        flat = _of_outputs(model, at.rows, np.asarray(outputs, float))
        observations = named_leaves(model.output.unflatten(np.asarray(model.observations)), "y")
        terms = named_leaves(model.output.unflatten(flat), "y")
    return Pointwise(observations, {name: x.reshape(at.shape + x.shape[1:]) for name, x in terms.items()})


def _of_program(at: AtDraws) -> tuple[dict[str, Any], dict[str, Any]]:
    sites = at.model.observed(at.layout.unflatten(at.rows[0]))
    if not sites:
        raise TypeError(
            "`to_arviz` needs the log-likelihood of each observation, and this target has only their sum. "
            "Give an `InverseProblem`, or a NumPyro or PyMC model with observed variables; or leave `target` "
            "out."
        )

    def terms(row: Float[Any, " P"]) -> dict[str, Any]:
        return {name: pair[1] for name, pair in at.model.observed(at.layout.unflatten(row)).items()}

    function = at.traced(terms)
    assert function is not None
    found = over_rows(function, at.rows.astype(at.model.dtype))
    return jax.device_get(({name: pair[0] for name, pair in sites.items()}, found))


def _of_outputs(
    model: Model, physical: Float[np.ndarray, "M P"], outputs: Float[np.ndarray, "M K"]
) -> Float[np.ndarray, "M K"]:
    present = model.present
    errors = np.where(True if present is None else present, outputs - model.observations, 0)
    if model.noise is None:
        assert model.data is not None
        terms = _conditional(errors, model.data.covariance)
    else:
        terms = np.empty_like(errors)
        for i, row in enumerate(physical):
            covariance = model.noise.covariance(
                model.space.layout.unflatten(row), usable(outputs[i], present)
            )
            terms[i] = _conditional(
                errors[i], factorise(without_omitted(covariance, present), "noise_covariance")
            )
    return terms if present is None else np.where(present, terms, np.nan)


def _conditional(
    errors: Float[np.ndarray, "*batch K"], covariance: Covariance
) -> Float[np.ndarray, "*batch K"]:
    """The log density of each error given the others, which correlated noise calls for.

    With Q the precision, that is N((Q e)ᵢ / Qᵢᵢ; 0, 1 / Qᵢᵢ) (Bürkner, Gabry and Vehtari, arXiv:1810.10559).
    """
    inverse = np.asarray(covariance.inverse_root, float)
    precision = Covariance(inverse.T, np.asarray(covariance.root, float).T)
    return log_normal(precision.times(errors) / precision.std) + np.log(precision.std)
