"""PyTensor graphs as JAX functions, with JAX's settings left as they are.

`pymc.sampling.jax` would do this, but importing it asks for a hundred CPU devices, and it drops a
distribution's checks of its parameters, which elsewhere in PyMC give zero density.
"""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def as_jax(inputs: dict[str, Any], outputs: dict[str, Any]) -> Callable[[dict[str, Array]], dict[str, Array]]:
    """The function from named inputs to named outputs, at the shared variables' present values."""
    import pytensor
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.replace import clone_replace

    dispatch = _import_dispatch()
    variables = list(outputs.values())
    constants = {
        shared: shared.type.constant_type(shared.type, shared.get_value()) for shared in shared_in(variables)
    }
    graph = FunctionGraph(list(inputs.values()), clone_replace(variables, constants), clone=True)  # pyright: ignore
    with quietly():
        mode = pytensor.compile.mode.JAX.including("local_check_parameter_to_ninf_switch")  # pyright: ignore
        mode.optimizer.rewrite(graph)
        try:
            lowered = dispatch.jax_funcify(graph)
        except NotImplementedError as error:
            raise TypeError(
                f"PyTensor cannot turn this model into JAX ({error}). Write that part with other operations, "
                "or give `LogDensity(model.compile_logp())` and `model.initial_point()` to `infer` with "
                "`gradient_free=True`."
            ) from error

    def function(values: dict[str, Array]) -> dict[str, Array]:
        with quietly(), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            found = lowered(*(jnp.asarray(values[name], inputs[name].dtype) for name in inputs))
            return {name: jnp.asarray(value) for name, value in zip(outputs, found, strict=True)}

    return function


def shared_in(variables: Sequence[Any]) -> list[Any]:
    from pytensor.compile import SharedVariable  # pyright: ignore
    from pytensor.graph.traversal import graph_inputs

    return [found for found in graph_inputs(variables) if isinstance(found, SharedVariable)]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """No C compiler for constants that are folded once, and no warning for each float64 that JAX narrows."""
    import pytensor

    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings():  # pyright: ignore
        warnings.filterwarnings("ignore", message="Explicitly requested dtype|Skipping .* Op")
        yield


def _import_dispatch() -> Any:
    """The first import sets `jax_enable_x64` from PyTensor's own precision."""
    # A new thread sees the global setting, under any `with jax.enable_x64()` of this one.
    with ThreadPoolExecutor(1) as thread:
        before = thread.submit(getattr, jax.config, "jax_enable_x64").result()
    try:
        return importlib.import_module("pytensor.link.jax.dispatch")
    finally:
        jax.config.update("jax_enable_x64", before)
