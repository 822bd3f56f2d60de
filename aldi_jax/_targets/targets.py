"""What to sample."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from .._algebra.arrays import cast, is_traced, namespace
from .covariance import factorise
from .hierarchical import as_prior
from .inputs import as_choice, as_count, as_floats, as_function, as_key_data, as_tree, require_finite
from .layout import Layout, dtype_of
from .model import Model, Space
from .names import Names
from .noise import Incomplete, VaryingNoise, flat_covariance, without_omitted
from .priors import Normal, Prior


class _PlainMethod:
    """Binds as a plain function. Equinox's own bound methods hash the arrays, which `jax.jit` cannot do."""

    def __init__(self, method: Callable[..., Any]):
        self._method = method
        functools.update_wrapper(self, method)  # pyright: ignore

    def __get__(self, instance: Any, owner: type | None = None) -> Callable[..., Any]:
        if instance is None:
            return self._method
        bound = functools.partial(self._method, instance)
        bound.__doc__ = self._method.__doc__
        return bound


class Target(eqx.Module):
    @_PlainMethod
    def log_density(self, position: PyTree) -> Float[Any, ""]:
        """Of one position in physical values: the log prior plus the log-likelihood, with their constants.

        It is minus infinity outside the prior's support. With a JAX model it works under `jit` and `grad`.

        >>> target = aj.LogLikelihood(lambda x: -2 * x, prior=aj.Uniform(0, 4))
        >>> round(float(target.log_density(1.0) + np.log(4)), 4)
        -2.0
        """
        tree = self._arrange(position, "position")
        layout = Layout.of(tree)
        example = self._example()
        if example is not None and not self._serves(layout, example[0]):
            raise ValueError(
                f"`position` has shape {layout}, but a position of the prior has shape {example[0]}. "
                "For several positions, use `jax.vmap`."
            )
        dtype = self._arranged_dtype(tree)
        return self._model(layout, dtype).log_density(cast(tree, dtype))

    @_PlainMethod
    def draw_prior(self, key: PRNGKeyArray, count: int) -> PyTree:
        """`count` independent draws from the prior, in physical values, along a leading axis.

        >>> target = aj.LogLikelihood(None, prior={"rate": aj.LogUniform(0.1, 10)})
        >>> target.draw_prior(jax.random.key(0), 5)["rate"].shape
        (5,)
        """
        example = self._example()
        if example is None:
            raise ValueError("A `LogDensity` has no prior to draw from. Pose it as a `LogLikelihood`.")
        key = jax.random.wrap_key_data(as_key_data(key), impl="threefry2x32")
        return self._model(*example).draw_prior(key, as_count(count, "count", 1))

    @abc.abstractmethod
    def _model(self, layout: Layout, dtype: Any) -> Model:
        """The flat model, for positions with this layout."""

    @abc.abstractmethod
    def _parts(self) -> dict[str, PyTree]:
        """The named arrays that a checkpoint must find unchanged."""

    def _example(self) -> tuple[Layout, Any] | None:
        """The layout and dtype of a position, where the target knows them."""
        return None

    def _serves(self, layout: Layout, own: Layout) -> bool:
        """Whether a target with positions of its `own` layout takes those of another."""
        return layout == own

    def _sampled(self, position: PyTree) -> PyTree:
        """`position` without the entries that follow from the others."""
        return position

    def _arrange(self, position: PyTree, name: str) -> PyTree:
        """A user's position or ensemble as arrays, in the structure that `_example` gives."""
        return self._sampled(as_tree(position, name))

    def _arranged_dtype(self, position: PyTree) -> Any:
        return dtype_of(position)


class LogDensity(Target):
    """A target given by `fn(position)`, its log density up to a constant. A position is an array or a pytree.

    To change the data without compiling again, hold them in `fn` as a pytree:

    >>> def log_density(data, position):
    ...     return -0.5 * jnp.sum((data - position) ** 2)
    >>> target = aj.LogDensity(jax.tree_util.Partial(log_density, jnp.array([1.0, 2.0])))
    """

    fn: Callable[[Any], Any]

    def __init__(self, fn: Callable[[Any], Any]):
        self.fn = as_function(fn, "fn")

    def _model(self, layout: Layout, dtype: Any) -> Model:
        return Model(self.fn, Space(layout), dtype)

    def _parts(self) -> dict[str, PyTree]:
        return {"model data": self.fn}


class TargetWithPrior(Target):
    prior: eqx.AbstractVar[Prior]

    def _with_prior(self, function: Any, layout: Layout, dtype: Any, **fields: Any) -> Model:
        normal, link = self.prior._for(layout)._flatten_in(layout, dtype)
        return Model(function, Space(layout, link), dtype, cast(normal, dtype), **fields)

    def _example(self) -> tuple[Layout, Any]:
        return self.prior._layout(), self.prior._dtype()

    def _serves(self, layout: Layout, own: Layout) -> bool:
        """A scalar prior serves any position, and a flat one serves a pytree of its size."""
        if layout == own or not own.is_array:
            return layout == own
        return own.shapes == ((),) or (not layout.is_array and own.shapes == ((layout.size,),))

    def _arrange(self, position: PyTree, name: str) -> PyTree:
        return self.prior._arrange(position, name)

    def _arranged_dtype(self, position: PyTree) -> Any:
        return self.prior._arranged_dtype(position)


class LogLikelihood(TargetWithPrior):
    """The posterior for `fn(position)`, the log-likelihood with its constant, and a prior.

    Minus infinity is an ordinary value. For `AskTell.infer`, `fn` may be None.

    >>> def log_likelihood(p):
    ...     return -0.5 * ((1.3 - p["mean"]) / p["sd"]) ** 2 - jnp.log(p["sd"] * np.sqrt(2 * np.pi))
    >>> prior = {"mean": aj.Uniform(-5, 5), "sd": aj.LogUniform(0.1, 10)}
    >>> target = aj.LogLikelihood(log_likelihood, prior=prior)
    """

    fn: Callable[[Any], Any] | None
    prior: Prior

    def __init__(self, fn: Callable[[Any], Any] | None, *, prior: Prior | PyTree):
        self.fn = None if fn is None else as_function(fn, "fn")
        self.prior = as_prior(prior)

    def _model(self, layout: Layout, dtype: Any) -> Model:
        return self._with_prior(self.fn, layout, dtype)

    def _parts(self) -> dict[str, PyTree]:
        return {
            "data (`observations`)": "a log-likelihood",
            "prior": self.prior._identity(),
            "model data": self.fn,
            "names in the prior": self.prior._labels(),
        }


class InverseProblem(TargetWithPrior):
    """The posterior of u, given `observations` = `forward`(u) + Gaussian noise.

    `forward` maps one position to one output shaped like `observations`; for `AskTell` it may be None.
    `noise_covariance` is a variance, a vector of variances or a matrix, over the flattened observations; a
    pytree of those like `observations`; or a function of `(position, predictions)` that gives any of these.
    With `missing="omit"`, NaN observations are left out. Masked ones always are.

    >>> prior = aj.Gaussian(jnp.zeros(2), std=1.0)
    >>> problem = aj.InverseProblem(jnp.cumsum, [1.0, 1.5], noise_covariance=0.01, prior=prior)
    """

    forward: Callable[[Any], Any] | None
    observations: PyTree  # NaN where one is left out
    noise_covariance: Any  # over the flat observations, or a function
    prior: Prior
    _names: Names = eqx.field(static=True)
    _omits: bool = eqx.field(static=True)

    def __init__(
        self,
        forward: Callable[[Any], Any] | None,
        observations: PyTree,
        *,
        noise_covariance: ArrayLike | PyTree | Callable[[Any, Any], Any],
        prior: Prior | PyTree,
        missing: Literal["raise", "omit"] = "raise",
    ):
        self.prior = as_prior(prior)
        self.forward = None if forward is None else as_function(forward, "forward")
        self._names = Names(observations)
        self.observations, self._omits = _read_observations(observations, missing)
        output = Layout.of(self.observations)
        self.noise_covariance = (
            as_function(noise_covariance, "noise_covariance")
            if callable(noise_covariance)
            else flat_covariance(noise_covariance, output, self._names, "noise_covariance")
        )

    def __check_init__(self) -> None:
        self._likelihood()

    def _likelihood(self) -> Normal | VaryingNoise:
        output = Layout.of(self.observations)
        values, present = output.flatten(self.observations), None
        if self._omits:
            xp = namespace(values)
            present = ~xp.isnan(values)
            values = xp.where(present, values, 0)
        if callable(self.noise_covariance):
            return VaryingNoise(self.noise_covariance, values, present, output, self._names)
        covariance = factorise(without_omitted(self.noise_covariance, present), "noise_covariance")
        return Normal(values, covariance) if present is None else Incomplete(values, covariance, present)

    def _model(self, layout: Layout, dtype: Any) -> Model:
        likelihood, output = self._likelihood(), Layout.of(self.observations)
        part = (
            {"noise": likelihood}
            if isinstance(likelihood, VaryingNoise)
            else {"data": cast(likelihood, dtype)}
        )
        return self._with_prior(self.forward, layout, dtype, output=output, names=self._names, **part)

    def _predicted(self, position: PyTree, output: PyTree) -> tuple[Float[Any, " K"], Float[Any, " K"]]:
        """One output of `forward` as a vector, and the standard deviation of the noise on each entry."""
        layout, covariance = Layout.of(self.observations), self.noise_covariance
        flat = Model(None, Space(layout), float, output=layout, names=self._names).whole_output(output)
        if callable(covariance):
            covariance = VaryingNoise(covariance, flat, None, layout, self._names).covariance(position, flat)
        xp = namespace(flat, covariance)
        variances = xp.diag(covariance) if covariance.ndim == 2 else covariance
        return flat, xp.broadcast_to(xp.sqrt(xp.where(variances >= 0, variances, np.nan)), flat.shape)

    def _parts(self) -> dict[str, PyTree]:
        noise = self.noise_covariance
        return {
            "data (`observations`)": self.observations,
            "noise (`noise_covariance`)": ("a function", noise) if callable(noise) else noise,
            "prior": self.prior._identity(),
            "model data": self.forward,
            "names in the prior": self.prior._labels(),
            "names in `observations`": self._names.identity(),
        }


def _read_observations(observations: PyTree, missing: str) -> tuple[PyTree, bool]:
    """Arrays with NaN for each entry that is left out, and whether there may be any."""
    omit = as_choice(missing, "missing", ("raise", "omit")) == "omit"
    masked = any(map(np.ma.isMaskedArray, jax.tree.leaves(observations)))

    def filled(value: float) -> PyTree:
        def fill(leaf: Any) -> Any:
            if not np.ma.isMaskedArray(leaf):
                return leaf
            return np.where(np.ma.getmaskarray(leaf), value, as_floats(np.ma.getdata(leaf), "observations"))

        return as_tree(jax.tree.map(fill, observations) if masked else observations, "observations")

    def each(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x: function(x) if eqx.is_inexact_array(x) and not is_traced(x) else x, tree
        )

    tree = filled(np.nan)
    layout = Layout.of(tree)
    if not layout.size:
        raise ValueError("`observations` is empty. Give at least one.")
    require_finite(each(lambda x: np.where(np.isnan(x), 0, x), tree), "observations")
    if not omit:
        require_finite(
            filled(0) if masked else tree, "observations", ' To leave NaN out, pass `missing="omit"`.'
        )
    if not is_traced(tree) and np.isnan(layout.flatten(tree)).all():
        raise ValueError("Every entry of `observations` is missing, so there is nothing to fit. Give one.")
    # NaN has many bit patterns, and a checkpoint compares bits.
    return each(lambda x: np.where(np.isnan(x), np.nan, x), tree) if omit else tree, omit or masked
