"""Draws for ArviZ."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._extras import require


def to_arviz(chains: dict[str, Float[np.ndarray, "chain draw ..."]], interacting: bool) -> Any:
    arviz = require("arviz", "`to_arviz`")
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when chains outnumber draws, which is normal for an ensemble.
        warnings.filterwarnings("ignore", message=r".*(More chains|chain dimension)")
        # Each major version misreads the other's form in silence.
        old = arviz.__version__.startswith("0.")
        data = arviz.from_dict(posterior=chains) if old else arviz.from_dict({"posterior": chains})
    data.posterior.attrs["inference_library"] = "aldi-jax"
    if interacting:
        data.posterior.attrs["note"] = (
            "The chains are interacting particles; Result.summary() allows for that in its ESS."
        )
    return data
