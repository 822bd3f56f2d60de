"""What to sample."""

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from .._algebra.arrays import cast
from .covariance import factorise, require_size
from .inputs import as_floats, as_tree, require_finite
from .layout import Layout, dtype_of
from .model import Model, Space
from .nested import as_prior
from .priors import Normal, Prior


class Target(eqx.Module):
    @abc.abstractmethod
    def _model(self, layout: Layout, dtype: Any) -> Model:
        """The flat model, for positions with this layout."""

    @abc.abstractmethod
    def _parts(self) -> dict[str, PyTree]:
        """The named arrays that a checkpoint must find unchanged."""

    def _example(self) -> tuple[Layout, Any] | None:
        """The layout and dtype of a position, where the target knows them."""
        return None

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
        self.fn = _as_function(fn, "fn")

    def _model(self, layout: Layout, dtype: Any) -> Model:
        return Model(self.fn, Space(layout), dtype)

    def _parts(self) -> dict[str, PyTree]:
        return {"model data": self.fn}


class TargetWithPrior(Target):
    prior: eqx.AbstractVar[Prior]

    def _with_prior(self, function: Any, layout: Layout, dtype: Any, **fields: Any) -> Model:
        normal, link = self.prior._for(layout)._flatten(layout)
        return Model(function, Space(layout, link), dtype, cast(normal, dtype), **fields)

    def _example(self) -> tuple[Layout, Any]:
        return self.prior._layout(), self.prior._dtype()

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
        self.fn = None if fn is None else _as_function(fn, "fn")
        self.prior = as_prior(prior)

    def _model(self, layout: Layout, dtype: Any) -> Model:
        return self._with_prior(self.fn, layout, dtype)

    def _parts(self) -> dict[str, PyTree]:
        return {
            "data (`observations`)": "a log-likelihood",
            "prior": self.prior._identity(),
            "model data": self.fn,
        }


class InverseProblem(TargetWithPrior):
    """The posterior of u, given `observations` = `forward`(u) + Gaussian noise.

    `forward` maps one position to one output shaped like `observations`; for `AskTell` it may be None.
    `noise_covariance` is a variance, a vector of variances or a matrix, over the flattened observations.

    >>> prior = aj.Gaussian(jnp.zeros(2), std=1.0)
    >>> problem = aj.InverseProblem(jnp.cumsum, [1.0, 1.5], noise_covariance=0.01, prior=prior)
    """

    forward: Callable[[Any], Any] | None
    observations: PyTree
    noise_covariance: Any
    prior: Prior

    def __init__(
        self,
        forward: Callable[[Any], Any] | None,
        observations: PyTree,
        *,
        noise_covariance: ArrayLike | list[Any],
        prior: Prior | PyTree,
    ):
        self.forward = None if forward is None else _as_function(forward, "forward")
        self.observations = as_tree(observations, "observations")
        self.noise_covariance = as_floats(noise_covariance, "noise_covariance")
        self.prior = as_prior(prior)

    def __check_init__(self) -> None:
        self._data()

    def _data(self) -> Normal:
        output = Layout.of(self.observations)
        if not output.size:
            raise ValueError("`observations` is empty. Give at least one.")
        require_finite(self.observations, "observations")
        require_size(
            self.noise_covariance, "noise_covariance", output.size, f"`observations` has shape {output}"
        )
        return Normal(output.flatten(self.observations), factorise(self.noise_covariance, "noise_covariance"))

    def _model(self, layout: Layout, dtype: Any) -> Model:
        data, output = cast(self._data(), dtype), Layout.of(self.observations)
        return self._with_prior(self.forward, layout, dtype, data=data, output=output)

    def _parts(self) -> dict[str, PyTree]:
        return {
            "data (`observations`)": self.observations,
            "noise (`noise_covariance`)": self.noise_covariance,
            "prior": self.prior._identity(),
            "model data": self.forward,
        }


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Lets an unhashable callable, such as a plain dataclass, be a static argument."""

    function: Callable[[Any], Any]

    def __call__(self, position: Any) -> Any:
        return self.function(position)


def _as_function(function: Any, name: str) -> Callable[[Any], Any]:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of one position, but is {type(function).__name__}.")
    return function if isinstance(function, Hashable) else _ByIdentity(function)
