"""What the runs of `infer` show about the model, at no cost in further runs."""

import contextlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._errors import warn
from .._targets.model import Model
from . import probes
from .failures import LEAST_FILL, Verdict, jumped
from .omitted import gradient_advice
from .version import version_of
from .workers import describe

# Beyond the worst particle by this much in Φ, the posterior has too little mass to miss.
_NEGLIGIBLE = 2.0


class Watch:
    _FACTS = (
        "noise",
        "flat_value",
        "varies",
        "bad_gradient",
        "bad_gradient_at",
        "first_exception",
        "only_output",
        "single",
    )

    def __init__(self, model: Model):
        self._model = model
        self.step = 0  # for messages
        self.error: BaseException | None = None
        self.first_exception = ""
        self.noise = 0.0  # between two values of Φ at one position
        self.flat_value = np.nan
        self.varies = model.prior is None  # of Φ without its prior
        self.bad_gradient = np.inf
        self.bad_gradient_at = np.zeros(0)  # the lowest Φ that had one
        # Of plain Python's outputs: the one value of them all, or NaN; and whether all fit in float32.
        self.only_output = np.zeros(0)
        self.single = True
        self._latest = probes.Known(np.empty((0, model.dimension)), np.empty(0))

    @property
    def has_known(self) -> bool:
        return len(self._latest.potential) > 0

    @property
    def is_settled(self) -> bool:
        return self.varies and self.has_known

    @property
    def best(self) -> float:
        """The lowest Φ of the latest round that had a few usable runs."""
        return float(self._latest.potential.min(initial=np.inf))

    def known(self, count: int) -> probes.Known:
        """Some recent positions where the model worked."""
        return probes.choose(*self._known(), count) if self.has_known else self._latest

    def remember(self, positions: Float[np.ndarray, "M D"], potential: Float[np.ndarray, " M"]) -> None:
        self._latest = probes.Known(np.array(positions), np.array(potential))

    def arrays(self) -> dict[str, Any]:
        """These names are part of the checkpoint format."""
        positions, potential = self._known()
        facts = {f"watch.{name}": getattr(self, name) for name in self._FACTS}
        return facts | {"watch.positions": positions, "watch.potential": potential}

    def restore(self, arrays: dict[str, Any]) -> None:
        if "watch.positions" in arrays:
            self.remember(arrays["watch.positions"], arrays["watch.potential"])
            for name in self._FACTS:
                fact = np.asarray(arrays.get(f"watch.{name}", getattr(self, name)))
                setattr(self, name, fact if fact.ndim else fact.item())

    def see(
        self, positions: Float[np.ndarray, "M D"], potential: Float[np.ndarray, " M"]
    ) -> Bool[np.ndarray, " M"]:
        """Which positions are hopeless: without density, or with as little as a fill value gives."""
        finite = np.isfinite(potential)
        best = self.best
        hopeless = (
            jumped(potential, best, self._model.width) & (potential > best) if self.has_known else ~finite
        )
        if len(potential) - hopeless.sum() >= (probes.COUNT if self.has_known else 1):
            self.remember(positions[~hopeless], potential[~hopeless])
        if not self.varies and finite.any():
            assert self._model.prior is not None
            potential = potential[finite]
            misfit = potential - (self._model.prior.whiten(positions[finite]) ** 2).sum(axis=1) / 2
            self.flat_value = float(misfit[0]) if np.isnan(self.flat_value) else self.flat_value
            # A log-likelihood is rounded only once more, as the prior is added to it.
            size = np.abs(potential) if self._model.output else np.abs(misfit) / 16 + potential - misfit
            rounding = 64 * np.finfo(self._model.dtype).eps * (size + self._model.dimension)
            self.varies = bool((np.abs(misfit - self.flat_value) > rounding).any())
        return hopeless

    def see_outputs(self, outputs: Float[np.ndarray, "M K"]) -> None:
        if not self.single and self._outputs_vary:
            return
        present = self._model.present
        outputs = outputs if present is None else np.where(present | np.isfinite(outputs), outputs, 1)
        outputs = outputs[np.isfinite(outputs).all(axis=1)]
        if len(outputs):
            first = self.only_output if self.only_output.size else outputs[0].copy()
            self.only_output = first if (outputs == first).all() else np.full(1, np.nan)
            with np.errstate(over="ignore"):
                self.single &= bool((outputs.astype(np.float32) == outputs).all())

    @property
    def _outputs_vary(self) -> bool:
        return bool(np.isnan(self.only_output).any())

    @property
    def gives_float32(self) -> bool:
        return self.single and self._outputs_vary

    def see_failures(
        self,
        positions: Float[np.ndarray, "M D"],
        potential: Float[np.ndarray, " M"],
        verdict: Verdict,
        errors: dict[int, BaseException],
    ) -> None:
        if errors and not self.first_exception:
            row, self.error = next(iter(errors.items()))
            self.first_exception = (
                f"{describe(self.error)} (for particle {row} at step {self.step}, at position "
                f"{show(self._model, positions[row])})."
            )
        row = np.where(verdict.bad_gradient, potential, np.inf).argmin()
        # Where Python raised, the gradient was a failed run like any other.
        if verdict.bad_gradient[row] and not errors:
            self.see_bad_gradient(potential[row], positions[row])

    def see_bad_gradient(self, potential: float, position: Float[np.ndarray, " D"]) -> None:
        if potential < self.bad_gradient:
            self.bad_gradient = float(potential)
            self.bad_gradient_at = np.array(position)

    def compare(self, known: probes.Known, potential: Float[np.ndarray, " M"]) -> None:
        change = probes.gap(known.potential, potential, self._model.dtype)
        if change and not self.noise:
            self.noise = change
            probes.warn_of_noise(change)

    def gradient_doubt(self, potential: Float[np.ndarray, " N"] | None = None) -> str:
        """Whether the gradient failed among the particles, whose Φ this is, or with None anywhere."""
        limit = np.inf if potential is None else potential[np.isfinite(potential)].max(initial=-np.inf)
        if not self.bad_gradient < limit + _NEGLIGIBLE:
            return ""
        return bad_gradient_message(self._model, self.bad_gradient_at)

    def warn_if_flat(self) -> None:
        model = self._model
        output = self.only_output
        flat = not self.varies and (model.output is not None or self.flat_value >= LEAST_FILL)
        # Where the noise is unknown, Φ varies with it whatever the model does.
        if model.noise is not None and output.size and not self._outputs_vary:
            fill = np.abs(output).min() >= max(LEAST_FILL, 10 * np.abs(model.noise.observations).max())
            flat |= fill or not _fits_by_noise(model)
        if flat or traces_flat(model):
            warn_of_flatness()

    def _known(self) -> probes.Known:
        """Reduced only when asked, and to a set that reduces to itself, so that a resume changes nothing."""
        if len(self._latest.potential) > probes.COUNT or not np.isfinite(self._latest.potential).all():
            self._latest = probes.choose(*self._latest, probes.COUNT)
        return self._latest


def traces_flat(model: Model) -> bool:
    """Whether the trace shows a forward model that ignores its input."""
    return version_of(model).constant and model.output is not None and not _fits_by_noise(model)


def _fits_by_noise(model: Model) -> bool:
    """Whether all unknowns can be in the noise, as for a Gaussian process. One variance holds only one."""
    noise = model.noise
    if noise is None or model.dimension == 1:
        return noise is not None

    def covariance(hidden: Any, output: Any) -> Any:
        return noise.covariance(model.space.position(hidden), output)

    example = np.ones(model.dimension, model.dtype), np.ones(model.width, model.dtype)
    with contextlib.suppress(ArithmeticError, ValueError):
        return (jax.eval_shape(covariance, *example) if version_of(model) else covariance(*example)).ndim > 0
    return False


def show(model: Model, hidden: Float[Any, " D"]) -> str:
    position = model.space.position(hidden.astype(model.dtype))
    with np.printoptions(threshold=8, precision=6):
        return str(jax.tree.map(_listed, position))


def _listed(leaf: object) -> object:
    return leaf.item() if isinstance(leaf, np.ndarray | np.generic) and not leaf.ndim else leaf


def bad_gradient_message(model: Model, hidden: Float[Any, " D"]) -> str:
    return (
        f"The density is finite but its gradient is not at position {show(model, hidden)}, and no move can "
        "enter such a region. The usual cause is a `jnp.where` whose other branch has no derivative there, "
        "as `sqrt` or `log` has none at zero or below: give that branch a safe argument, or go without "
        f"gradients (`gradient_free=True`). {gradient_advice(model)}"
    ).strip()


def warn_of_flatness() -> None:
    warn(
        "The model gave the same output at every position, so it seems to ignore its input, and the draws "
        "are only the prior. Is that output a fill value for a run that failed?"
    )
