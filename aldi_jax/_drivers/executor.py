"""The engine of `run` for a model on an executor."""

from concurrent.futures import Executor

import numpy as np

from .._evaluation.workers import Workers, describe
from .exchange import Exchange
from .job import Job
from .step import State


class OnExecutor:
    """The engine of `run` for a black-box model: one step at a time."""

    capacity = 1

    def __init__(self, job: Job, executor: Executor):
        self._job, self._exchange = job, Exchange(job, "An executor")
        self.workers = Workers(job.plan.model, executor)
        self.template, self.restore = self._exchange.template, self._exchange.commit
        self.error: BaseException | None = None  # the first of the latest round that had any

    @property
    def detail(self) -> str:
        return describe(self.error)

    def start(self) -> None:
        self._round()

    def state(self) -> State:
        assert self._exchange.state is not None
        return self._exchange.state

    def advance(self, first: int, stop: int) -> list[np.ndarray]:
        draw = self._round()
        return draw if self._job.kept_by(stop) > self._job.kept_by(first) else []

    def _round(self) -> list[np.ndarray]:
        positions, wanted = self._exchange.ask()
        outputs = np.full(self._exchange.output_shape, np.nan)
        outputs[wanted] = self.workers.run(positions[wanted])
        self.error = next(iter(self.workers.errors.values()), self.error)
        state, draw = self._exchange.attempt(outputs)
        self._exchange.commit(state)
        return draw
