"""The host driver."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._errors import SamplingError, warn
from .._evaluation.devices import agree, fetch
from .._evaluation.python import Halt
from .._evaluation.version import version_of
from .._evaluation.workers import describe
from .._results.result import Result
from .._results.status import Code
from .._samplers.base import Sampler
from .._targets.targets import Target
from . import checks, health
from .compiled import Compiled
from .executor import OnExecutor
from .job import Job
from .plan import as_steps, count_draws
from .progress import progress_bar

# Long enough to hide the host's share, and short enough for Ctrl-C and the progress bar.
_CHUNK_SECONDS = 0.5
_LONGEST_CHUNK_SECONDS = 2.0
# Each chunk allocates its working memory anew, so a huge ensemble needs longer ones.
_BYTES_A_SECOND = 4e7
# The start runs the model once, and a step up to eight times, with algebra of its own.
_STARTS_A_STEP = 16


def run(
    key: PRNGKeyArray,
    target: Target,
    initial: PyTree | int,
    sampler: Sampler,
    *,
    num_steps: int,
    num_warmup: int = 0,
    thin: int = 1,
    observe: Callable[[PyTree], PyTree] | None = None,
    repeats: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Follows the path of `sample`, from the host: it checks values, uses every device and shows progress.

    `repeats` runs that many independent ensembles, with the keys of `jax.random.split(key, repeats)`.
    `checkpoint` is a directory: the same call resumes from it, and a larger `num_steps` extends the run.
    With an `executor`, `forward` is ordinary Python on NumPy arrays, and the sampler must be gradient-free.
    A fault raises `SamplingError`, whose `.result` holds all that was drawn before it.

    >>> prior = aj.Gaussian([0, 0], std=1)
    >>> problem = aj.InverseProblem(jnp.cumsum, [1.0, 1.5], noise_covariance=0.1, prior=prior)
    >>> aj.run(jax.random.key(0), problem, 16, aj.ALDI(), num_steps=100, repeats=4).draws.shape
    (4, 100, 16, 2)
    """
    job = Job(
        key,
        target,
        initial,
        sampler,
        num_warmup=num_warmup,
        thin=thin,
        num_draws=count_draws(num_steps, thin),
        observe=observe,
        repeats=repeats,
        checkpoint=checkpoint,
        traced=executor is None,
    )
    total = int(num_warmup) + as_steps(num_steps, "num_steps", 1)
    sharded = any(
        isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in jax.tree.leaves(initial)
    )
    engine = Compiled(job, sharded) if executor is None else OnExecutor(job, executor)
    prober = checks.Prober(job.plan, engine.workers if isinstance(engine, OnExecutor) else None)
    # The first kept draws must have settled too.
    stops = (int(num_warmup), total) if health.may_lag(job.plan) else (total,)
    with job.held():
        saved = job.resume(engine.template)
        if job.checkpoint is not None and job.position > total:
            raise job.checkpoint.refusal(
                f"already holds {job.position - num_warmup} steps, more than `num_steps`"
            )
        resumed_at, lagging, length = job.position, "", 1
        try:
            if saved is None:
                began = time.perf_counter()
                engine.start()
                length = _first_length(engine, time.perf_counter() - began)
                _record(job, engine, prober, 0, [], stops[0])
            else:
                assert job.checkpoint is not None
                prober.require_unchanged(job.checkpoint, saved)
                engine.restore(saved)
            with progress_bar(progress, total, "step", job.position) as bar:
                for stop in stops:
                    _advance(job, engine, prober, stop, length, bar)
                    lagging = lagging or health.unsettled(job.plan, job.latest)
            state = job.latest
            if job.position > resumed_at and (state.status.code == Code.OK).all():
                prober.warn_if_noisy(state)
        except Halt as error:
            raise SamplingError(str(error), job.interrupted(str(error))) from error.__cause__

    error = engine.error or prober.first_error
    result = job.result(state, describe(error))
    if not np.all(fetch(result.status.code) == Code.OK):
        cause = checks.gradient_fault(job.plan, state) or checks.precision_fault(job.plan, state)
        raise SamplingError(f"{result.status} {cause}".strip(), result) from error
    job.warn_of_failures(state, describe(error))
    checks.warn_of_model(job.plan, state)
    if lagging:
        warn(lagging)
    health.warn_of_ending(job.plan, state)
    return result


def _first_length(engine: Compiled | OnExecutor, starting: float) -> int:
    """The steps in the first chunk, from the seconds that the start took."""
    if isinstance(engine, OnExecutor):
        return 1
    return agree(max(1, int(_CHUNK_SECONDS / (_STARTS_A_STEP * starting + 1e-3))))


def _advance(
    job: Job, engine: Compiled | OnExecutor, prober: checks.Prober, total: int, length: int, bar: Any
) -> None:
    """Takes and records the steps up to `total`: `length` of them, and then chunks of about half a second."""
    num_warmup, thin = int(job.plan.num_warmup), int(job.plan.thin)
    while job.position < total and job.running:
        first, began = job.position, time.perf_counter()
        stop = min(total, first + length, num_warmup + (job.kept_by(first) + engine.capacity) * thin)
        draws = engine.advance(first, stop)
        advanced = time.perf_counter()
        _record(job, engine, prober, stop, draws, total)
        bar.update(stop - first)
        if isinstance(engine, Compiled):
            # A slow disk calls for longer chunks, and must not pass for slow steps.
            saving = time.perf_counter() - advanced
            seconds = np.clip(10 * saving, _CHUNK_SECONDS, _LONGEST_CHUNK_SECONDS)
            seconds = max(seconds, job.start.nbytes / _BYTES_A_SECOND)
            fitting = (stop - first) * seconds / (advanced - began)
            length = agree(int(np.clip(fitting, 1, min(64 * length, total))))


def _record(
    job: Job,
    engine: Compiled | OnExecutor,
    prober: checks.Prober,
    position: int,
    draws: list[np.ndarray],
    total: int,
) -> None:
    watched = job.checkpoint is not None or version_of(job.plan.model).calls_back
    if isinstance(engine, Compiled) and not watched and position < total and engine.is_running():
        # Nothing reads the state before the end, and fetching it takes as long as a hundred small steps.
        job.pass_on(position)
        return
    state = engine.state()
    prober.look_for_outage(state)
    # A fault that ends the whole run is not saved, so that calling again tries that step again.
    job.record(position, state, draws, save=bool((state.status.code == Code.OK).any()))
    # A black box runs for hours, so tell at once. A compiled run waits, as its failures may be a blow-up.
    if isinstance(engine, OnExecutor) and (state.status.code == Code.OK).all():
        job.warn_of_failures(state, engine.detail)
