"""A nonlinear fit: a hierarchy undone, each coordinate warped, and then Gaussians."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from .._algebra.arrays import dot
from .atlas import Atlas
from .hierarchy import Basis, Hierarchy
from .mixture import Mixture
from .warp import Warp


class Learned(NamedTuple):
    """A position goes through the basis, any atlas, the hierarchy and the warp, to where `linear` fits."""

    basis: Basis
    hierarchy: Hierarchy
    warp: Warp
    linear: Mixture
    atlas: Atlas | None = None

    @property
    def size(self) -> int:
        return self.linear.size

    @property
    def weights(self) -> Float[Any, " G"]:
        return self.linear.weights

    @property
    def is_hub(self) -> Bool[Any, " D"]:
        return self.basis.matrix[:, : (self.atlas or self.hierarchy).hubs].any(axis=1)

    @property
    def traceable(self) -> bool:
        return self.atlas is None

    def flatten(self, positions: Float[Any, "N D"], gradient: Float[Any, "N D"]) -> tuple[Any, Any, Any]:
        """The mapped positions, the gradient of their potential, and log |det d positions / d mapped|."""
        log_stretch = 0.0
        for layer in filter(None, (self.basis, self.atlas, self.hierarchy, self.warp)):
            positions, gradient, part = layer.flatten(positions, gradient)
            log_stretch = log_stretch + part
        return positions, gradient, log_stretch

    def whiten(self, positions: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, "N D"]:
        return self.linear.whiten(self._mapped(positions), labels)

    def colour(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, "N D"]:
        values = self._unwarped(white, labels)[0]
        return self.basis.restore(self.atlas.colour(values) if self.atlas else values)

    def log_stretch(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> Float[Any, " N"]:
        values, log_stretch = self._unwarped(white, labels)
        log_stretch = log_stretch + (self.atlas.log_stretch(values) if self.atlas else 0.0)
        return self.basis.log_volume + log_stretch + self.linear.log_stretch(white, labels)

    def white_gradient(
        self, gradient: Float[Any, "N D"], white: Float[Any, "N D"], labels: Int[Any, " N"]
    ) -> Float[Any, "N D"]:
        values, gradient = self._unwarped(white, labels)[0], dot(gradient, self.basis.inverse.T)
        gradient = self.atlas.white_gradient(gradient, values) if self.atlas else gradient
        values, gradient, _ = self.hierarchy.flatten(values, gradient)
        return self.linear.white_gradient(self.warp.flatten(values, gradient)[1], white, labels)

    def log_shares(self, positions: Float[Any, "N D"]) -> Float[Any, "N G"]:
        return self.linear.log_shares(self._mapped(positions))

    def log_share(self, positions: Float[Any, "N D"], labels: Int[Any, " N"]) -> Any:
        return 0.0 if self.size == 1 else self.linear.log_share(self._mapped(positions), labels)

    def _mapped(self, positions: Float[Any, "N D"]) -> Float[Any, "N D"]:
        values = dot(positions - self.basis.centre, self.basis.matrix)
        values = self.atlas.whiten(values) if self.atlas else values
        return self.warp.flatten(self.hierarchy.flatten(values, values)[0], values)[0]

    def _unwarped(self, white: Float[Any, "N D"], labels: Int[Any, " N"]) -> tuple[Any, Any]:
        values, first = self.warp.restore(self.linear.colour(white, labels))
        values, second = self.hierarchy.restore(values)
        return values, first + second
