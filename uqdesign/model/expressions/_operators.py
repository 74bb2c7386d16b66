"""What the nodes of a graph can compute, on arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from uqdesign.support import Array

# Pyomo's intrinsic functions, which numpy and CasADi know by the same names.
SMOOTH_FUNCTIONS = (
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
)
# All the functions of one argument, with those that have kinks or jumps.
FUNCTIONS = (*SMOOTH_FUNCTIONS, "abs", "floor", "ceil")
# Where a slope has no formula, a central difference steps by this share of the argument.
_RELATIVE_STEP = 1e-6


class Primitive(NamedTuple):
    """An operator that a node can apply, as a function of arrays."""

    name: str
    arity: int
    function: Callable[..., Any]
    formula_for_slopes: Callable[..., tuple[Array | float, ...]] | None = None

    def slopes(self, *arguments: Array) -> tuple[Array | float, ...]:
        """Return the derivative in each argument, by formula or else by central differences."""
        if self.formula_for_slopes is not None:
            return self.formula_for_slopes(*arguments)
        found = []
        for k, argument in enumerate(arguments):
            step = _RELATIVE_STEP * np.where(argument == 0, 1.0, np.abs(argument))
            before, after = arguments[:k], arguments[k + 1 :]
            up = self.function(*before, argument + step, *after)
            down = self.function(*before, argument - step, *after)
            found.append((up - down) / (2 * step))
        return tuple(found)


@dataclass(frozen=True, eq=False)
class Opaque:
    """A Pyomo node that only Pyomo understands, such as a call of an external function."""

    description: str
    template: Any
    """The node, with a zero in each of the `places` where a number goes."""
    places: tuple[int, ...]

    def in_pyomo(self, *arguments: Any) -> Any:
        filled = list(self.template.args)
        for place, argument in zip(self.places, arguments, strict=True):
            filled[place] = argument
        return self.template.create_node_with_local_data(tuple(filled))

    def __call__(self, *arguments: Array) -> Array:
        return np.asarray(np.frompyfunc(self._at, len(arguments), 1)(*arguments), float)

    def _at(self, *numbers: float) -> float:
        """Return the value at one point, or NaN if Pyomo cannot evaluate it.

        That is no error: the function's library may be missing here, and still work in a solver.
        """
        try:
            return math.nan if any(map(math.isnan, numbers)) else self.in_pyomo(*numbers)()
        except Exception:
            return math.nan


def _flat(*arguments: Array) -> tuple[float, ...]:
    return (0.0,) * len(arguments)


# An operator's code is its index here. The two kinds of leaf come first, so that they sort first.
STANDARD = (
    Primitive("constant", 0, float),
    Primitive("symbol", 0, float),
    Primitive("+", 2, np.add, lambda a, b: (1.0, 1.0)),
    Primitive("negative", 1, np.negative, lambda a: (-1.0,)),
    Primitive("*", 2, np.multiply, lambda a, b: (b, a)),
    Primitive("/", 2, np.divide, lambda a, b: (1 / b, -a / b**2)),
    Primitive("**", 2, np.power, lambda a, b: (b * a ** (b - 1), a**b * np.log(a))),
    Primitive("max", 2, np.maximum, lambda a, b: (a >= b, a < b)),
    Primitive("min", 2, np.minimum, lambda a, b: (a <= b, a > b)),
    Primitive("if", 3, np.where, lambda condition, a, b: (0.0, condition != 0, condition == 0)),
    Primitive("<=", 2, np.less_equal, _flat),
    Primitive("<", 2, np.less, _flat),
    Primitive("==", 2, np.equal, _flat),
    Primitive("and", 2, np.logical_and, _flat),
    *(Primitive(name, 1, getattr(np, name)) for name in FUNCTIONS),
)
# Each standard operator's code, by its name.
CODES = {operator.name: code for code, operator in enumerate(STANDARD)}
