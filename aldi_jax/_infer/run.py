"""What all phases of one call of `infer` share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._evaluation.oracle import Oracle
from .._fit.base import Fit
from .._fit.mixture import Mixture
from .observing import Observer


class Weighing(NamedTuple):
    """Importance weights for the evidence, from `fit` or else from the kernel's."""

    log_weights: Float[np.ndarray, " M"] = np.empty(0)
    fit: Fit | None = None


class Totals(NamedTuple):
    size: int  # of the ensemble
    steps: int = 0
    time: float = 0.0
    left_out: Mixture = Mixture(*[np.empty(0)] * 5)
    # How many modes mattered after the search's first wave, and the highest log density.
    first_wave: Float[np.ndarray, " 2"] = np.full(2, np.inf)
    unsure: bool = False  # the second wave still found more
    tempered: bool = False
    weighing: Weighing = Weighing()
    # How many positions that had worked were run again, and how many then failed.
    reruns: Int[np.ndarray, " 2"] = np.zeros(2, int)


class Run:
    """`log` holds the draws, or whatever the phase collects, as rows of one shape.

    It is only ever appended to or replaced by a new list, which is all that a checkpoint can do cheaply.
    """

    def __init__(
        self,
        oracle: Oracle,
        start: Float[np.ndarray, " D"] | None,
        min_ess: float,
        size: int,
        observer: Observer | None = None,
    ):
        self.oracle, self.start, self.min_ess, self.observer = oracle, start, min_ess, observer
        self.totals = Totals(size)
        self.log: list[np.ndarray] = []
        self.ess = 0.0  # as of the last check
        self.ended = False

    @property
    def observed(self) -> bool:
        return self.observer is not None

    def keep(
        self, positions: Float[np.ndarray, "N D"], potential: Float[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N P"]:
        """The log's row for one draw: the positions, or if `observed` their values and the potential."""
        if self.observer is not None:
            return self.observer.rows(positions, potential)
        return positions.astype(self.oracle.model.dtype, copy=False)

    def add_time(self, time: float) -> None:
        self.totals = self.totals._replace(time=self.totals.time + time)
