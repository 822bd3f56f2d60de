"""What all phases of one call of `infer` share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._evaluation.oracle import Oracle
from .._fit.mixture import Mixture


class Totals(NamedTuple):
    size: int  # of the ensemble
    steps: int = 0
    time: float = 0.0
    left_out: Mixture = Mixture(*[np.empty(0)] * 5)


class Run:
    """`log` holds the draws, or whatever the phase collects, as rows of one shape.

    It is only ever appended to or replaced by a new list, which is all that a checkpoint can do cheaply.
    """

    def __init__(self, oracle: Oracle, start: Float[np.ndarray, " D"] | None, min_ess: float, size: int):
        self.oracle, self.start, self.min_ess = oracle, start, min_ess
        self.totals = Totals(size)
        self.log: list[np.ndarray] = []
        self.ess = 0.0  # as of the last check
        self.ended = False
        self.observed = False

    def keep(
        self, positions: Float[np.ndarray, "N D"], potential: Float[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N P"]:
        """The log's row for one draw: the positions, or if `observed` their values and the potential."""
        return positions.astype(self.oracle.model.dtype, copy=False)

    def add_time(self, time: float) -> None:
        self.totals = self.totals._replace(time=self.totals.time + time)
