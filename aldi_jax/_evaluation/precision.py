"""Whether the floating-point type can resolve a posterior."""

import jax.numpy as jnp
import numpy as np

from .._algebra.arrays import is_traced
from .._errors import warn
from .._targets.model import Model


def check_precision(model: Model) -> None:
    """Warns where rounding is a sizeable part of a standard deviation."""
    for name, normal in (("noise", model.data), ("prior", model.prior)):
        if normal is None or is_traced(normal):
            continue
        std = np.broadcast_to(normal.covariance.std, normal.mean.shape)
        rounding = float(jnp.finfo(model.dtype).eps) * np.abs(normal.mean)
        for i in np.flatnonzero(rounding > 0.1 * std)[:1]:
            wider = 'Set `jax.config.update("jax_enable_x64", True)` and use float64 arrays, or subtract'
            remedy = wider if model.dtype == np.float32 else "Subtract"
            warn(
                f"{np.dtype(model.dtype)} cannot resolve the {name}: entry {i} has size {normal.mean[i]:g} "
                f"and standard deviation {std[i]:g}. {remedy} an offset."
            )
