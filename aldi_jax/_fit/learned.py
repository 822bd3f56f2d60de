"""A nonlinear fit: a hierarchy undone, each coordinate warped, and then Gaussians."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from .._algebra.arrays import dot
from .hierarchy import Basis, Hierarchy
from .mixture import Mixture
from .warp import Warp


class Learned(NamedTuple):
    """The first three take a position to the space in which `linear` fits the posterior."""

    basis: Basis
    hierarchy: Hierarchy
    warp: Warp
    linear: Mixture

    @property
    def size(self) -> int:
        return self.linear.size

    @property
    def weights(self) -> Float[Any, " G"]:
        return self.linear.weights

    @property
    def is_hub(self) -> Bool[Any, " D"]:
        return self.basis.matrix[:, : self.hierarchy.hubs].any(axis=1)

    def flatten(self, positions: Float[Any, "N D"], gradient: Float[Any, "N D"]) -> tuple[Any, Any, Any]:
        """The mapped positions, the gradient of their potential, and log |det d positions / d mapped|."""
        log_stretch = 0.0
        for layer in (self.basis, self.hierarchy, self.warp):
            positions, gradient, part = layer.flatten(positions, gradient)
            log_stretch = log_stretch + part
        return positions, gradient, log_stretch

    def whiten(self, positions: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, "N D"]:
        return self.linear.whiten(self._mapped(positions), labels)

    def colour(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, "N D"]:
        return self.basis.restore(self._in_basis(white, labels)[0])

    def log_stretch(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, " N"]:
        log_stretch = self._in_basis(white, labels)[1]
        return self.basis.log_volume + log_stretch + self.linear.log_stretch(white, labels)

    def white_gradient(
        self, gradient: Float[Any, "N D"], white: Float[Any, "N D"], labels: Int[Any, " N"]
    ) -> Float[Any, "N D"]:
        gradient = dot(gradient, self.basis.inverse.T)
        values, gradient, _ = self.hierarchy.flatten(self._in_basis(white, labels)[0], gradient)
        return self.linear.white_gradient(self.warp.flatten(values, gradient)[1], white, labels)

    def log_shares(self, positions: Float[Any, "N D"]) -> Float[Any, "N G"]:
        return self.linear.log_shares(self._mapped(positions))

    def log_share(self, positions: Float[Any, "N D"], labels: Int[Any, " N"]) -> Any:
        return 0.0 if self.size == 1 else self.linear.log_share(self._mapped(positions), labels)

    def _mapped(self, positions: Float[Any, "N D"]) -> Float[Any, "N D"]:
        return self.flatten(positions, 0 * positions)[0]

    def _in_basis(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> tuple[Any, Any]:
        values, first = self.warp.restore(self.linear.colour(white, labels))
        values, second = self.hierarchy.restore(values)
        return values, first + second
