"""The adaptive step of the unadjusted samplers."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def adapt(
    longest: float,
    stable: Float[Array, ""],
    ceiling: Float[Array, ""],
    adapting: Bool[Array, ""],
    *,
    always_stable: bool = False,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The step, and the ceiling to remember. `stable` is a step that the stiffness allows with room to spare.

    A step that follows the state reweights the draws. So after warm-up it stays at the ceiling, the recent high
    of the warm-up steps, unless stability demands less.
    """
    following = jnp.minimum(longest, stable)
    ceiling = jnp.where(adapting, jnp.maximum(following, 0.9 * ceiling), ceiling)
    fixed = ceiling if always_stable else jnp.minimum(ceiling, 2 * stable)
    return jnp.where(adapting, following, fixed), ceiling
