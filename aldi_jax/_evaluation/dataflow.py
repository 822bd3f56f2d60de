"""What can be told of a traced function without running it, by following facts through its operations."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jaxtyping import PyTree

Fact = TypeVar("Fact")

# Each entry of the output is an entry of an input, or a sum of such.
SUMS = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "copy_p"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "stack", "unstack", "split"}
    | {"concatenate", "pad", "slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"}
    | {"scatter-add", "scatter_add", "select_n", "sharding_constraint", "device_put", "name"}
)
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint", "scan")


class Closed(NamedTuple):
    """A function's trace, with all that it closes over as arguments."""

    jaxpr: Jaxpr
    constants: list[Any]
    structure: Any  # of its output

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Closed":
        # A new function each time, or JAX would answer from its cache.
        program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        return cls(program.jaxpr, list(program.consts), jax.tree.structure(shapes))

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))  # pyright: ignore
        return jax.tree.unflatten(self.structure, outputs)


class Analysis(NamedTuple, Generic[Fact]):
    """Abstract interpretation (Cousot and Cousot, 1977). Facts must stop growing under `join`."""

    constant: Callable[[Any], Fact]  # of a value that is written into the program
    apply: Callable[[Any, list[Fact]], Fact]  # of an equation's outputs, from those of its inputs
    join: Callable[[Fact, Fact], Fact]  # of a value that may be either
    choose: Callable[[list[Fact]], Fact]  # of a value that the first picks from the others

    def follow(self, jaxpr: Any, inputs: Sequence[Fact], constants: Sequence[Fact] = ()) -> list[Fact]:
        """The facts of the outputs."""
        constants = constants or [self.constant(value) for value in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        facts = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def of(atoms: Any) -> list[Fact]:
            return [self.constant(atom.val) if isinstance(atom, Literal) else facts[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            facts |= zip(equation.outvars, self._outputs(equation, of(equation.invars)), strict=True)
        return of(jaxpr.outvars)

    def _outputs(self, equation: Any, given: list[Fact]) -> list[Fact]:
        name = equation.primitive.name
        if name == "cond":
            branches = [self.follow(branch, given[1:]) for branch in equation.params["branches"]]
            return [self.choose([given[0], *each]) for each in zip(*branches, strict=True)]
        if name == "select_n":
            return [self.choose(given)]
        if name not in _CALLS:
            return [self.apply(equation, given)] * len(equation.outvars)
        body = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
        body = body or next(iter(jaxprs_in_params(equation.params)))
        first, count = _carry(equation, getattr(body, "jaxpr", body)) if name == "scan" else (0, 0)
        while True:
            outputs = self.follow(body, given)
            carried = list(map(self.join, given[first : first + count], outputs))
            if carried == given[first : first + count]:
                return carried + outputs[count:]
            given = given[:first] + carried + given[first + count :]


def _carry(scan: Any, body: Any) -> tuple[int, int]:
    """Where the values that a loop carries begin among its inputs, and their number.

    They are known by their shapes, since the parameters of a scan differ between versions of JAX.
    """

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    count = unstacked(scan.outvars, body.outvars)
    return unstacked(scan.invars, body.invars) - count, count
