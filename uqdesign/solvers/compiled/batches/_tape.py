"""Evaluates a CasADi function for many samples at once.

CasADi interprets its instructions one sample at a time. Running each instruction as one numpy
call over all the samples is several times faster once there are a few hundred of them
(docs/performance.md).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from uqdesign.solvers.compiled._functions import at_each_sample
from uqdesign.support import Array

# With fewer samples, a numpy call costs more than the interpreter's pass over them.
_FEWEST_FOR_NUMPY = 128
# Samples are evaluated in blocks, so that the work array stays within this many values (128 MB).
_MOST_WORK_VALUES = 2**24
# Finding common subexpressions takes long in a large function, and saves little there.
_MOST_NODES_SEARCHED = 20_000


def _if_else_zero(condition: Array, value: Array, out: Array) -> None:
    out[...] = np.where(condition, value, 0.0)


# These have the same name in numpy as in CasADi's operation codes.
_SAME_NAMES = (
    "exp",
    "expm1",
    "log",
    "log1p",
    "sqrt",
    "sign",
    "floor",
    "ceil",
    "fmin",
    "fmax",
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
# By CasADi's code: a function that takes the operands, and then the array to write the result in.
_OPERATIONS: dict[int, Callable[..., object]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_ASSIGN: np.positive,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda a, out: np.add(a, a, out),
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_LT: np.less,
    ca.OP_LE: np.less_equal,
    ca.OP_EQ: np.equal,
    ca.OP_NE: np.not_equal,
    ca.OP_NOT: np.logical_not,
    ca.OP_AND: np.logical_and,
    ca.OP_OR: np.logical_or,
    ca.OP_FABS: np.absolute,
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
}
_OPERATIONS |= {getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAMES}


class _Instructions(NamedTuple):
    """Steps over one list of rows: work space, inputs, outputs, then numbers."""

    steps: list[tuple[Callable[..., object], int, int | None, int]]
    """A function, the rows of its one or two operands, and the row of its result."""
    numbers: list[Array]


class Tape:
    """A function of named vectors, each given with one column per sample, and of `constants`.

    What depends on the constants alone is *hoisted*: it is worked out once, and not for each
    sample.
    """

    def __init__(self, inputs: dict[str, Any], constants: Any, outputs: dict[str, Any]) -> None:
        self._inputs = list(inputs)
        # The outputs are stacked in one vector. These are the rows of each.
        self._outputs: dict[str, slice] = {}
        start = 0
        for name, output in outputs.items():
            self._outputs[name] = slice(start, start + output.numel())
            start += output.numel()
        stacked = ca.densify(ca.vertcat(*outputs.values()))
        if ca.n_nodes(stacked) <= _MOST_NODES_SEARCHED:
            stacked = ca.cse(stacked)
        stacked, symbols, hoisted = ca.extract_parametric(
            stacked, constants, {"extract_trivial": True}
        )
        self._hoisted = ca.Function("hoisted", [constants], [ca.vertcat(ca.SX(0, 1), *hoisted)])
        vectors = [ca.vertcat(*inputs.values()), ca.vertcat(ca.SX(0, 1), *symbols)]
        self._function = ca.Function("tape", vectors, [stacked])
        # The last constants and their hoisted values, in one tuple so that threads see them agree.
        self._last = np.empty(0), np.empty(0)

    def __call__(self, constants: Array, **inputs: Array) -> dict[str, Array]:
        given = [inputs[name] for name in self._inputs]
        known, hoisted = self._last
        if known is not constants:
            hoisted = at_each_sample(self._hoisted, constants[:, None])[:, 0]
            self._last = constants, hoisted
        if given[0].shape[1] < _FEWEST_FOR_NUMPY or self._instructions is None:
            result = at_each_sample(self._function, np.vstack(given), hoisted)
        else:
            result = self._in_numpy(self._instructions, given, hoisted)
        return {name: result[rows] for name, rows in self._outputs.items()}

    def _in_numpy(self, instructions: _Instructions, given: list[Array], hoisted: Array) -> Array:
        """Run the instructions, each as one numpy call over a block of samples."""
        samples = given[0].shape[1]
        height = self._function.sz_w()
        result = np.empty((self._function.numel_out(0), samples))
        blocks = math.ceil(samples * height / _MOST_WORK_VALUES)
        width = math.ceil(samples / blocks)
        work = np.empty((height, width))
        scalars = [np.array(value) for value in hoisted]
        for start in range(0, samples, width):
            block = slice(start, start + width)
            inputs = [row for matrix in given for row in matrix[:, block]]
            rows = [*work[:, : samples - start], *inputs, *scalars, *result[:, block]]
            rows += instructions.numbers
            with np.errstate(all="ignore"):
                for function, a, b, target in instructions.steps:
                    if b is None:
                        function(rows[a], rows[target])
                    else:
                        function(rows[a], rows[b], rows[target])
        return result

    @cached_property
    def _instructions(self) -> _Instructions | None:
        """The function as numpy steps, or None if it uses an operation not in `_OPERATIONS`."""
        function = self._function
        found = _Instructions(steps=[], numbers=[])
        # Where each kind of row starts, in the list that `_in_numpy` makes.
        first_given = function.sz_w()
        first_hoisted = first_given + function.numel_in(0)
        first_output = first_hoisted + function.numel_in(1)
        first_number = first_output + function.numel_out(0)
        first_inputs = (first_given, first_hoisted)
        # CasADi copies each input and number into its work space. Here they stay where they are.
        row_of: dict[int, int] = {}
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            operands = function.instruction_input(k)
            target = function.instruction_output(k)[-1]
            if operation == ca.OP_INPUT:
                row_of[target] = first_inputs[operands[0]] + operands[1]
            elif operation == ca.OP_CONST:
                row_of[target] = first_number + len(found.numbers)
                found.numbers.append(np.array(function.instruction_constant(k)))
            elif operation == ca.OP_OUTPUT:
                found.steps.append((np.positive, row_of[operands[0]], None, first_output + target))
            elif operation in _OPERATIONS:
                second = row_of[operands[1]] if len(operands) > 1 else None
                found.steps.append((_OPERATIONS[operation], row_of[operands[0]], second, target))
                row_of[target] = target
            else:
                return None
        return found
