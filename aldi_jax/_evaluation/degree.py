"""The degree of a traced function as a polynomial. A quadratic log density is that of a Gaussian."""

from typing import Any

from .dataflow import SUMS, Analysis, Closed

# Any higher degree, or no polynomial. A comparison has it, and so has all that an index or a mask then picks.
_BEYOND = 3
_LINEAR = SUMS | {"fft", "real", "imag", "complex", "conj"}
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


def is_quadratic(function: Closed) -> bool:
    """True only if its operations prove it."""
    return _highest(function) <= 2


def is_constant(function: Closed) -> bool:
    return _highest(function) == 0


def _highest(function: Closed) -> int:
    inputs = [1] * len(function.jaxpr.invars)
    return max(_DEGREE.follow(function.jaxpr, inputs, [0] * len(function.constants)))


def _degree(equation: Any, degrees: list[int]) -> int:
    name = equation.primitive.name
    highest = max(degrees, default=0)
    if not highest or any(output.aval.dtype.kind not in "fc" for output in equation.outvars):
        return _BEYOND * bool(highest)
    if name in _LINEAR:
        return highest
    if name in _PRODUCTS:
        return min(sum(degrees), _BEYOND)
    if name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        return min(highest * equation.params.get("y", 2), _BEYOND)
    return highest if not any(_divisors(equation, degrees)) else _BEYOND


def _divisors(equation: Any, degrees: list[int]) -> list[int]:
    """The degrees of the inputs in which the equation is not linear."""
    match equation.primitive.name:
        case "div":
            return degrees[1:]
        case "triangular_solve":
            return degrees[:1]
        case "custom_linear_solve":
            return degrees[: sum(equation.params["const_lengths"])]
    return degrees


_DEGREE = Analysis(lambda value: 0, _degree, max, max)
