"""Timing, fresh processes and tables."""

import json
import os
import pathlib
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax


def machine() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor()
    )
    return (
        f"Device: {jax.device_count()} x {jax.devices()[0].device_kind}. "
        f"Host: {cpu}, {os.cpu_count()} cores. "
        f"JAX {jax.__version__}, Python {platform.python_version()}, float64."
    )


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - began, value


def compiling(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call spends in XLA's compiler, and its value."""
    durations = [0.0]

    def listen(event: str, seconds: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            durations.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    value = jax.block_until_ready(function())
    jax.monitoring.unregister_event_duration_listener(listen)
    return sum(durations), value


def in_fresh_process(
    module: str,
    function: str,
    *arguments: Any,
    timeout: float | None = None,
    settings: dict[str, str] | None = None,
) -> Any:
    """Calls a function of a benchmark where nothing is compiled yet. Arguments and result go as JSON."""
    program = (
        "import jax, json, sys; jax.config.update('jax_enable_x64', True);"
        f"from benchmarks.{module} import {function} as call; print(json.dumps(call(*json.load(sys.stdin))))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        input=json.dumps(arguments),
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (settings or {}),
        cwd=pathlib.Path(__file__).parents[1],
    )
    if done.returncode:
        raise RuntimeError(f"{module}.{function} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    """One line of a Markdown table, with three significant digits."""

    def text(cell: Any) -> str:
        return (
            (f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}") if isinstance(cell, float) else str(cell)
        )

    print("|", " | ".join(map(text, cells)), "|", flush=True)
