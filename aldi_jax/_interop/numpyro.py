"""A NumPyro model as a target."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._algebra.arrays import is_traced
from .._extras import require
from .._targets.layout import Layout
from .._targets.model import Model, Space
from .._targets.targets import Target, dtype_of


def _numpyro() -> Any:
    return require("numpyro", "`from_numpyro`")


class _Program(eqx.Module):
    """A model with its arguments. Called on unconstrained values, it gives their log density."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, unconstrained: dict[str, Array]) -> Float[Array, ""]:
        return -_numpyro().infer.util.potential_energy(self.model, self.args, self.kwargs, unconstrained)

    def constrain(self, unconstrained: dict[str, Array]) -> dict[str, Array]:
        util = _numpyro().infer.util
        return util.constrain_fn(self.model, self.args, self.kwargs, unconstrained, return_deterministic=True)

    def unconstrain(self, constrained: dict[str, Array]) -> dict[str, Array]:
        return _numpyro().infer.util.unconstrain_fn(self.model, self.args, self.kwargs, constrained)

    def latent_sites(self, key: PRNGKeyArray) -> dict[str, Any]:
        """The sites of one prior draw. A prior that cannot be drawn from gives a value near its centre."""
        numpyro = _numpyro()
        seeded = numpyro.handlers.seed(self.model, key)
        model = numpyro.handlers.substitute(seeded, substitute_fn=_draw_if_continuous)
        trace = numpyro.handlers.trace(model).get_trace(*self.args, **self.kwargs)
        return {
            name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]
        }

    def draw(self, key: PRNGKeyArray) -> dict[str, Array]:
        biject_to = _numpyro().distributions.biject_to
        sites = self.latent_sites(key)
        return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in sites.items()}


def _draw_if_continuous(site: dict[str, Any]) -> Any:
    if site["type"] != "sample" or site["is_observed"]:
        return None
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The site {site['name']!r} is discrete, and only continuous ones can be sampled. Sum it out."
        )
    return _numpyro().infer.init_to_sample(site)


class _ProgramSpace(Space):
    program: _Program | None = None

    def position(self, hidden: Float[Any, "*batch D"]) -> PyTree:
        values = _constrain(self, hidden.reshape(-1, hidden.shape[-1]))
        values = values if is_traced(values) else jax.tree.map(np.asarray, values)
        return {name: value.reshape(hidden.shape[:-1] + value.shape[1:]) for name, value in values.items()}

    def hidden(self, position: PyTree, leading: int, name: str) -> Float[Any, "*batch D"]:
        assert self.program is not None
        unconstrain = self.program.unconstrain
        for _ in range(leading):
            unconstrain = jax.vmap(unconstrain)
        hidden = self.layout.flatten(unconstrain(position), leading)
        if not is_traced(hidden) and not np.isfinite(hidden).all():
            raise ValueError(f"`{name}` must lie strictly inside the support of every site of the model.")
        return hidden


@eqx.filter_jit
def _constrain(space: _ProgramSpace, hidden: Float[Array, "M D"]) -> dict[str, Array]:
    assert space.program is not None
    return jax.vmap(space.program.constrain)(space.layout.unflatten(hidden))


class _ProgramModel(Model):
    @property
    def has_prior(self) -> bool:
        return True

    def draw(self, key: PRNGKeyArray, size: int) -> Float[Array, "N D"]:
        assert isinstance(self.space, _ProgramSpace) and self.space.program is not None
        draws = jax.vmap(self.space.program.draw)(jax.random.split(key, size))
        flat = self.space.layout.flatten(draws, 1).astype(self.dtype)
        # A draw from a vague prior can round onto the edge of its support.
        return jnp.where(jnp.isfinite(flat), flat, jax.random.uniform(key, flat.shape, flat.dtype, -2, 2))

    def argument(self, hidden: Float[Array, " D"]) -> PyTree:
        return self.space.layout.unflatten(hidden)


class _NumPyroTarget(Target):
    program: _Program
    data: PyTree
    constrained: Layout = eqx.field(static=True)
    unconstrained: Layout = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def _model(self, layout: Layout, dtype: Any) -> Model:
        return _ProgramModel(self.program, _ProgramSpace(self.unconstrained, None, self.program), dtype)

    def _example(self) -> tuple[Layout, Any]:
        return self.constrained, self.dtype

    def _sampled(self, position: PyTree) -> PyTree:
        if not isinstance(position, dict) or not set(self.names) <= set(position):
            raise ValueError(f"A position of this model is a dict with the keys {list(self.names)}.")
        return {name: position[name] for name in self.names}

    def _parts(self) -> dict[str, PyTree]:
        return {"model data": self.data}


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Target:
    """The posterior of `model(*args, **kwargs)`. Its draws come back named and constrained.

    Positions are dicts of the latent sites, which must be continuous. Draws hold the deterministic sites too.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    ...     numpyro.sample("y", dist.Normal(0.0, scale), obs=y)
    >>> target = aj.from_numpyro(model, jnp.array([0.3, -1.1, 0.7]))
    """
    _numpyro()
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model function, but is {type(model).__name__}.")
    program = _Program(model, args, kwargs)
    try:
        constrained, unconstrained = eqx.filter_eval_shape(_one_draw, program)
        hash(tuple(jax.tree.leaves(eqx.filter(program, eqx.is_array, inverse=True))))
    except (TypeError, jax.errors.NonConcreteBooleanIndexError):
        # The model needs its arguments' values, say for a shape, so they are compiled in.
        program = _Program(functools.partial(model, *args, **kwargs), (), {})
        constrained, unconstrained = eqx.filter_eval_shape(_one_draw, program)
    if not constrained:
        raise ValueError("The model has no latent site, so there is nothing to sample.")
    constrained, unconstrained = jax.tree.map(
        lambda leaf: np.empty(leaf.shape, leaf.dtype), (constrained, unconstrained)
    )
    layouts = Layout.of(constrained), Layout.of(unconstrained)
    return _NumPyroTarget(program, (args, kwargs), *layouts, tuple(constrained), dtype_of(unconstrained))


def _one_draw(program: _Program) -> tuple[dict[str, Array], dict[str, Array]]:
    key = jax.random.key(0)
    return {name: site["value"] for name, site in program.latent_sites(key).items()}, program.draw(key)
