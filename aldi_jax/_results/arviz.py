"""Draws for ArviZ."""

import json
import warnings
from typing import Any

import numpy as np

from .._extras import require
from .pointwise import Pointwise
from .quantities import Chains, unused


def to_arviz(
    chains: Chains, interacting: bool, labels: str, evidence: tuple[float, float], pointwise: Pointwise | None
) -> Any:
    arviz = require("arviz", "`to_arviz`")
    dims, coords = _axes(chains, labels)
    names: dict[str, str] = {}
    for name in chains:
        names[name] = unused(_storable(name), {"chain", "draw", *coords, *names.values()})
    groups = {"posterior": {names[name]: leaf for name, leaf in chains.items()}}
    axes = {"dims": {names[name]: value for name, value in dims.items()}, "coords": coords}
    if pointwise is not None:
        groups |= _data_groups(pointwise, labels, axes, set(names.values()))
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when chains outnumber draws, which is normal for an ensemble.
        warnings.filterwarnings("ignore", message=r".*(More chains|chain dimension)")
        # Each major version misreads the other's form in silence.
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups, **axes)
        else:
            data = arviz.from_dict(groups, **axes)
    for name, stored in names.items():
        if stored != name:
            data.posterior[stored].attrs["long_name"] = name
    data.posterior.attrs["inference_library"] = "aldi-jax"
    if np.isfinite(evidence[0]):
        data.posterior.attrs.update(log_evidence=evidence[0], log_evidence_error=evidence[1])
    if interacting:
        data.posterior.attrs["note"] = (
            "The chains are interacting particles; Result.summary() allows for that in its ESS."
        )
    return data


def _data_groups(pointwise: Pointwise, labels: str, axes: dict[str, Any], taken: set[str]) -> dict[str, Any]:
    """It adds their dimensions to `axes`. An array with entries left out is flat, and labelled by place."""
    dims, coords = _axes(pointwise.terms, labels)
    axes["coords"] |= coords
    groups: dict[str, Any] = {"observed_data": {}, "log_likelihood": {}}
    for name, terms in pointwise.terms.items():
        # ArviZ gives a name the same dimensions in every group.
        stored = unused(_storable(name), {"chain", "draw", *axes["coords"], *taken, *groups["observed_data"]})
        values = np.asarray(pointwise.observations[name])
        present = ~np.isnan(terms).all(axis=(0, 1))
        if not present.any():
            continue
        if not present.all():
            values = np.broadcast_to(values, present.shape + values.shape[present.ndim :])[present]
            terms = terms[:, :, present]
            axes["dims"][stored] = [f"{stored}_place"]
            axes["coords"][f"{stored}_place"] = np.flatnonzero(present)
        elif name in dims and values.shape[: present.ndim] == present.shape:
            axes["dims"][stored] = dims[name]
        groups["observed_data"][stored] = values
        groups["log_likelihood"][stored] = terms
    return groups


def _storable(name: str) -> str:
    """netCDF and xarray read a slash as a path, so it becomes the sign that looks the same."""
    return name.replace("/", "\N{DIVISION SLASH}")


def _axes(chains: Chains, labels: str) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """The named dimensions of each leaf that has them, and their coordinates."""
    found = json.loads(labels or '{"dims": {}, "coords": {}}')
    coords = {_storable(dim): np.array(*coord) for dim, coord in found["coords"].items()}
    dims = {}
    for name in chains.keys() & found["dims"].keys():
        given = [dim and _storable(dim) for dim in found["dims"][name]]
        shape = chains[name].shape[2:]
        # `observe` may give a name another shape.
        if len(given) == len(shape) and all(
            len(coords[dim]) == size for dim, size in zip(given, shape, strict=True) if dim in coords
        ):
            dims[name] = [dim or f"{_storable(name)}_dim_{i}" for i, dim in enumerate(given)]
    used = {dim for given in dims.values() for dim in given}
    return dims, {dim: values for dim, values in coords.items() if dim in used}
