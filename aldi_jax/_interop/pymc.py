"""A PyMC model as a target."""

import json
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._algebra.arrays import is_traced
from .._evaluation.callback import on_host
from .._extras import require
from .._storage.checkpoint import digest
from .._targets.layout import Layout, dtype_of
from .._targets.model import Model
from .._targets.targets import Target
from .program import Program, Values, program_target
from .pymc_parts import Parts, cuts_prior
from .pytensor import as_jax, quietly, shared_in

# By the names of their operations, which stay the same where PyMC's modules do not.
_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}
_WITH_POINT_MASSES = {"DiracDeltaRV", "CensoredRV", "_HurdleRV"}
_UNSURE_OF_THEIR_CONSTANT = _IMPROPER | {"_LKJCholeskyCovRV", "LKJCorrRV", "CARRV", "CustomDistRV"}
# An angle is sampled as a point in the plane, whose log radius has this sd: no seam, and no cusp at zero.
_RING_WIDTH = 0.3


def from_pymc(model: Any) -> Target:
    """The posterior of a `pymc.Model`. Its draws come back named and constrained, with the deterministics.

    The free variables must be continuous. `Result.to_arviz` keeps the model's dimensions and coordinates.
    Each run sees the model's data as they then are, and computes in the precision that JAX is set to.

    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", 0.0, pm.HalfNormal("scale", 1.0), observed=[0.3, -1.1, 0.7])
    >>> target = aj.from_pymc(model)
    """
    pymc = require("pymc", "`from_pymc`")
    if not isinstance(model, pymc.Model):
        raise TypeError(f"`model` must be a `pymc.Model`, but is {type(model).__name__}.")
    source = _Source(model)
    source.target()
    return _PyMCTarget(source)


class _Source:
    """A model, and its target as last translated. `pm.set_data` changes a model in place."""

    def __init__(self, model: Any):
        self._model, self._state, self._target = model, None, None

    def target(self) -> Target:
        model = self._model
        variables = list(model.named_vars.values())
        data = [each.get_value() for each in shared_in(variables) if not _is_generator(each)]
        state = variables, digest(data), _labels(model), jax.dtypes.canonicalize_dtype(float)
        if self._target is None or state != self._state:
            self._state, self._target = state, _translate(model, data)
        return self._target


class _PyMCTarget(Target):
    source: _Source = eqx.field(static=True)

    def _model(self, layout: Layout, dtype: Any) -> Model:
        return self.source.target()._model(layout, dtype)

    def _parts(self) -> dict[str, PyTree]:
        return self.source.target()._parts()

    def _example(self) -> tuple[Layout, Any] | None:
        return self.source.target()._example()

    def _sampled(self, position: PyTree) -> PyTree:
        return self.source.target()._sampled(position)

    def _arrange(self, position: PyTree, name: str) -> PyTree:
        return self.source.target()._arrange(position, name)


class _Graphs(Program):
    """The functions take and give PyMC's own unconstrained values, under the names of their variables."""

    logp: Callable[[Values], Values] = eqx.field(static=True)
    backward: Callable[[Values], Values] = eqx.field(static=True)
    forward: Callable[[Values], Values] = eqx.field(static=True)
    prior: "_Prior" = eqx.field(static=True)
    angles: tuple[str, ...] = eqx.field(static=True)
    parts: Parts = eqx.field(static=True)

    draws_on_host: ClassVar[bool] = True

    def __call__(self, unconstrained: Values) -> Float[Array, ""]:
        return self._with_rings(self.logp(self._angles_of(unconstrained))["log density"], unconstrained)

    def log_volume(self, unconstrained: Values) -> Float[Array, ""]:
        terms = self.parts.jacobians(self._angles_of(unconstrained)).values()
        dtype = dtype_of(unconstrained)
        return self._with_rings(sum((x.astype(dtype) for x in terms), jnp.zeros((), dtype)), unconstrained)

    def log_density(self, constrained: Values) -> Float[Array, ""]:
        unconstrained = self.unconstrain(constrained)
        again = self.constrain(unconstrained)
        inside = [jnp.isfinite(values).all() for values in unconstrained.values()]
        for name, values in constrained.items():
            # The transform of a simplex, a zero sum or an angle folds other values into the support.
            if values.shape != unconstrained[name].shape:
                inside.append(jnp.abs(again[name] - values).max() <= 1e-4 * jnp.abs(values).max() + 1e-6)
        total = self(unconstrained)
        total -= self.log_volume(unconstrained).astype(total.dtype)
        return jnp.where(jnp.stack(inside).all(), total, -jnp.inf)

    def observed(self, constrained: Values) -> dict[str, tuple[Array, Array]]:
        terms = self.parts.pointwise(self.forward(constrained))
        return {name: (values, terms[name]) for name, values in self.parts.observations({}).items()}

    def draw_prior(self, key: PRNGKeyArray, count: int) -> Values:
        if is_traced(key):
            raise TypeError("PyMC draws from its prior on the host. Call `draw_prior` outside `jit`.")
        return self.parts.draw_prior(np.random.default_rng(np.asarray(jax.random.key_data(key))), count)

    def _with_rings(self, total: Float[Array, ""], unconstrained: Values) -> Float[Array, ""]:
        for name in self.angles:
            log_radius = jnp.log(jnp.sum(unconstrained[name] ** 2, axis=-1)) / 2
            ring = jax.scipy.stats.norm.logpdf(log_radius, 0, _RING_WIDTH) - 2 * log_radius
            total += ring.sum().astype(total.dtype)
        return total

    def constrain(self, unconstrained: Values) -> Values:
        return self.backward(self._angles_of(unconstrained))

    def unconstrain(self, constrained: Values) -> Values:
        values = self.forward(constrained)
        # Radii that differ, so that an ensemble spans the plane.
        return values | {name: _point(values[name], jnp.sin(1000 * values[name])) for name in self.angles}

    def draw(self, key: PRNGKeyArray) -> Values:
        prior, (seed_key, radius_key) = self.prior, jax.random.split(key)
        seed = jax.random.uniform(seed_key, (4,), prior.dtype)
        values = prior.layout.unflatten(on_host(prior, prior.layout.size, 1, seed))
        for i, name in enumerate(self.angles):
            white = jax.random.normal(jax.random.fold_in(radius_key, i), values[name].shape, prior.dtype)
            values[name] = _point(values[name], white)
        return values

    def _angles_of(self, unconstrained: Values) -> Values:
        points = {name: unconstrained[name] for name in self.angles}
        return unconstrained | {name: jnp.arctan2(xy[..., 1], xy[..., 0]) for name, xy in points.items()}


def _point(angle: Float[Array, "..."], white: Float[Array, "..."]) -> Float[Array, "... 2"]:
    return jnp.exp(_RING_WIDTH * white)[..., None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1)


class _Prior:
    """Unconstrained prior draws, made by PyMC on the host, since JAX lacks many of its distributions.

    A variable that has an `initval`, or that cannot be drawn, is scattered around its initial value.
    """

    def __init__(self, model: Any):
        self._model = model
        given = {rv for rv in model.free_RVs if model.rvs_to_initial_values.get(rv) is not None}
        self._draw = self._sampler(given)
        if not self._works(self._draw):
            free = set(model.free_RVs)
            given |= {rv for rv in free if not self._works(self._sampler(free - {rv}), rv)}
            self._draw = self._sampler(given)
        example = self._draw(0)
        self.layout = Layout.of(example)
        self.dtype = jax.dtypes.canonicalize_dtype(np.result_type(*example.values()))

    def __call__(self, seed: Float[np.ndarray, " 4"]) -> Float[np.ndarray, " D"]:
        return self.layout.flatten(self._draw(int.from_bytes(seed.tobytes())))

    def _sampler(self, scattered: set[Any]) -> Callable[[int], dict[str, np.ndarray]]:
        from pymc.initial_point import make_initial_point_fn

        model = self._model
        centres: Any = {
            rv: "support_point" for rv in scattered if model.rvs_to_initial_values.get(rv) is None
        }
        with quietly():
            draw = make_initial_point_fn(
                model=model,
                overrides=centres,
                jitter_rvs=scattered,
                default_strategy="prior",  # pyright: ignore
            )

        def named(seed: int) -> dict[str, np.ndarray]:
            with np.errstate(all="ignore"):
                values = draw(seed).values()
            return {rv.name: np.array(value) for rv, value in zip(model.free_RVs, values, strict=True)}

        return named

    def _works(self, draw: Callable[[int], dict[str, np.ndarray]], only: Any = None) -> bool:
        try:
            values = draw(0)
        except Exception:  # each distribution has its own way to refuse
            return False
        return only is None or not np.isnan(values[only.name]).any()


def _translate(model: Any, data: list[Any]) -> Target:
    from pytensor.graph.replace import clone_replace

    free = model.free_RVs
    for rv in free:
        _require_free_parameter(rv)
    if not free:
        raise ValueError("The model has no free variable, so there is nothing to sample.")
    values = {rv.name: model.rvs_to_values[rv] for rv in free}
    shown = [*free, *model.deterministics]
    outputs = dict(zip((each.name for each in shown), model.replace_rvs_by_values(shown), strict=True))
    log_density = model.logp()
    _require_no_randomness(model, log_density, outputs)

    inputs = {rv: rv.type(name=rv.name) for rv in free}
    transforms = [model.rvs_to_transforms[rv] for rv in free]
    pairs = list(zip(free, transforms, strict=True))
    forward = clone_replace([way.forward(rv, *rv.owner.inputs) if way else rv for rv, way in pairs], inputs)  # pyright: ignore
    program = _Graphs(
        as_jax(values, {"log density": log_density}),
        as_jax(values, outputs),
        as_jax({rv.name: inputs[rv] for rv in free}, dict(zip(values, forward, strict=True))),
        _Prior(model),
        tuple(rv.name for rv, way in pairs if type(way).__name__ == "CircularTransform"),
        Parts(model, values),
    )
    unconstrained = jax.eval_shape(program.draw, jax.random.key(0))
    constrained = jax.eval_shape(program.constrain, unconstrained)
    return program_target(
        program,
        data,
        {name: constrained[name] for name in values},
        unconstrained,
        normalised=all(_is_normalised(rv, way) for rv, way in pairs),
        labels=_labels(model),
    )


def _require_free_parameter(rv: Any) -> None:
    if np.dtype(rv.dtype).kind != "f":
        remedy = (
            "Leave out the missing data"
            if rv.name.endswith("_unobserved")
            else "Sum it out, as `pm.Mixture` does"
        )
        raise ValueError(
            f"The variable {rv.name!r} is discrete, and only continuous ones can be sampled. {remedy}."
        )
    if _distributions_in(rv) & _WITH_POINT_MASSES:
        raise ValueError(
            f"The variable {rv.name!r} puts mass on single points, so it cannot be sampled. Make it a "
            "`pm.Deterministic`, of a continuous variable if it has one."
        )


def _require_no_randomness(model: Any, log_density: Any, outputs: dict[str, Any]) -> None:
    if any(map(_is_generator, shared_in([log_density]))):
        outputs = {each.name: model.logp([each]) for each in (*model.basic_RVs, *model.potentials)}
    for name, graph in outputs.items():
        if any(map(_is_generator, shared_in([graph]))):
            raise ValueError(
                f"The variable {name!r} depends on random numbers that are not variables of the model, "
                "as from `pm.Minibatch`, `pm.Simulator` or `.dist()`. Use all the data, and name every "
                "random variable."
            )


def _is_generator(shared: Any) -> bool:
    return isinstance(shared.get_value(borrow=True), np.random.Generator)


def _distributions_in(rv: Any) -> set[str]:
    """The classes of its distribution, and of the unnamed ones that it is built from, as a mixture is."""
    parts = [part for part in rv.owner.inputs if part.owner and not part.name]
    return {kind.__name__ for kind in type(rv.owner.op).__mro__}.union(*map(_distributions_in, parts))


def _is_normalised(rv: Any, transform: Any) -> bool:
    return not cuts_prior(rv, transform) and not _distributions_in(rv) & _UNSURE_OF_THEIR_CONSTANT


def _labels(model: Any) -> str:
    """Each coordinate is its values and their NumPy type. Values of no such type become text."""
    import pandas

    coords = {}
    for dim, values in model.coords.items():
        if values is not None:
            array = pandas.Index(list(values), tupleize_cols=False).to_numpy()
            plain = array.tolist() if array.dtype.kind in "biuf" else [str(value) for value in array]
            dated = array.astype("int64").tolist() if array.dtype.kind in "mM" else plain
            coords[dim] = [dated, array.dtype.str if array.dtype.kind in "biufmM" else "U"]
    return json.dumps({"dims": model.named_vars_to_dims, "coords": coords})
