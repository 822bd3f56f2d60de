"""SciPy's distributions as priors."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._algebra.arrays import is_traced, namespace
from .inputs import as_floats, require_finite
from .layout import Layout
from .links import Link
from .names import Names
from .priors import Elementwise, Gaussian, Normal, Prior
from .quantiles import Quantiles
from .tabulation import Distribution, Table, stack, tabulate
from .uniform import LogUniform, Uniform


class Tabulated(Elementwise):
    """Entries with the same shape parameters share a table."""

    _names: Names = eqx.field(static=True)
    loc: Float[Any, "*position"]
    scale: Float[Any, "*position"]
    rows: Int[Any, "*position"]
    tables: Table

    @property
    def _template(self) -> PyTree:
        return self.loc

    def _layout(self) -> Layout:
        return Layout.of(self.loc)

    def _entries(self) -> PyTree:
        return self.loc, self.scale, self.rows

    def _flatten(self, layout: Layout) -> tuple[Normal, Link]:
        rows, loc, scale = (self._elementwise(x, "prior", layout) for x in (self.rows, self.loc, self.scale))
        return Normal.standard(layout.size), Quantiles(self.tables, rows, loc, scale)

    def _is_valid(self) -> Bool[Any, ""]:
        return (namespace(self).isfinite(self.loc + self.scale) & (self.scale > 0)).all()

    def _identity(self) -> PyTree:
        # A few rounded quantiles, since the last digits of a table differ between machines.
        _, link = self._flatten(self._layout())
        quantiles = link.constrain(np.outer([-3.1, -1.3, -0.4, 0.2, 0.9, 2.7], np.ones(self.loc.size)))
        spreads = np.diff(quantiles, axis=0)
        return "tabulated", self.loc, self.scale, [f"{x:.5g}" for x in np.append(quantiles[0], spreads)]


def from_scipy(value: Any, name: str) -> Prior:
    # Not at the top, where it would slow the import of the package for those who give no such prior.
    import scipy.stats

    family, kinds = getattr(value, "dist", value), {kind.__name__ for kind in type(value).__mro__}
    if isinstance(family, scipy.stats.rv_discrete) or "DiscreteDistribution" in kinds:
        raise ValueError(
            f"`{name}` is a discrete distribution, and only continuous parameters can be sampled. "
            "Sum it out in the likelihood, or round a `Uniform` in the model."
        )
    if isinstance(value, scipy.stats.rv_continuous):
        raise TypeError(
            f"`{name}` is the unfrozen SciPy family `{value.name}`. Call it with its parameters to freeze "
            "it, as in `scipy.stats.beta(2, 5)` or `scipy.stats.norm()`."
        )
    if isinstance(family, scipy.stats.rv_continuous):
        return _from_frozen(value, name)
    if "multivariate_normal_frozen" in kinds:
        return Gaussian(value.mean, covariance=value.cov)
    if kinds & {"ContinuousDistribution", "Mixture"} and not np.ndim(value.support()[0]):
        ends = float(value.support()[0]), float(value.support()[1])
        table = tabulate(Distribution(value.icdf, value.iccdf, value.cdf, value.logpdf, ends), name)
        return Tabulated(Names(), np.zeros(()), np.ones(()), np.zeros((), np.int32), stack([table]))
    remedy = " To hold a parameter still, use `Fixed`." if eqx.is_array_like(value) else ""
    raise TypeError(
        f"`{name}` must be a `Gaussian`, `Bounded`, `Uniform`, `LogUniform` or `Fixed`, a frozen univariate "
        f"SciPy distribution, or a dict, list or tuple of those, but is {type(value).__name__}.{remedy}"
    )


def _from_frozen(frozen: Any, name: str) -> Prior:
    import scipy.stats

    family = frozen.dist
    shape_names = (family.shapes or "").replace(",", " ").split()
    given = dict(zip([*shape_names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    names = Names(*given.values())
    given = {key: as_floats(names.match(x, f"{name}.{key}"), f"{name}.{key}") for key, x in given.items()}
    xp = namespace(given)
    # Defaults must not widen parameters that are all float32.
    default = xp.ones((), xp.result_type(*given.values()) if given else float)
    loc, scale, *shapes = xp.broadcast_arrays(
        given.get("loc", 0 * default), given.get("scale", default), *(given[key] for key in shape_names)
    )
    require_finite(loc, f"{name}.loc")
    require_finite(scale, f"{name}.scale")
    if not is_traced(scale) and (scale <= 0).any():
        raise ValueError(f"`{name}` must have a positive scale, but has {scale.min():g}.")
    if names.outline is None:
        if type(family) is type(scipy.stats.norm):
            return Gaussian(loc, std=scale)
        if type(family) is type(scipy.stats.uniform):
            return Uniform(loc, loc + scale)
        unshifted = type(family) is type(scipy.stats.loguniform) and "loc" not in given
        if unshifted and (is_traced(shapes) or ((shapes[0] > 0) & (shapes[0] < shapes[1])).all()):
            return LogUniform(scale * shapes[0], scale * shapes[1])
    if is_traced([given[key] for key in shape_names]):
        raise TypeError(f"`{name}` has traced shape parameters. Make them static, or use `Bounded`.")
    shapes = [np.broadcast_to(given[key], loc.shape) for key in shape_names]
    columns = np.reshape(shapes, (len(shapes), loc.size)).astype(float)
    distinct, rows = np.unique(columns.T, axis=0, return_inverse=True)
    tables = [tabulate(_standard(family(*parameters)), name) for parameters in distinct]
    return Tabulated(names, loc, scale, rows.reshape(loc.shape).astype(np.int32), stack(tables))


def _standard(frozen: Any) -> Distribution:
    # SciPy lets this one density repeat along the whole line, but its quantiles keep to one turn.
    lower, upper = (-np.pi, np.pi) if frozen.dist.name == "vonmises" else frozen.support()
    return Distribution(frozen.ppf, frozen.isf, frozen.cdf, frozen.logpdf, (float(lower), float(upper)))
