"""Evaluates a CasADi function for many samples at once.

CasADi interprets its instructions one sample at a time. Running each instruction as one numpy
call over all the samples is several times faster once there are a few hundred of them
(docs/performance.md).
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from uqdesign.solvers.compiled._translation import instructions
from uqdesign.support import Array

_FEWEST_FOR_NUMPY = 128
_MOST_WORK_VALUES = 2**24


def _if_else_zero(condition: Array, value: Array, out: Array) -> None:
    out[...] = np.where(condition, value, 0.0)


OPERATIONS: dict[int, Any] = {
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
} | {
    getattr(ca, f"OP_{name.upper()}"): getattr(np, name)
    for name in (
        *("exp", "expm1", "log", "log1p", "sqrt", "sign", "floor", "ceil", "fmin", "fmax"),
        *("sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}


class Tape:
    """A function from vectors to vectors, applied to each column of its arguments."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        stacked = ca.densify(ca.vertcat(*outputs))
        self._function = ca.Function("tape", [ca.vertcat(*inputs)], [stacked], {"cse": True})
        self._mapped: dict[int, Any] = {}

    def __call__(self, *inputs: Array) -> Array:
        """The outputs stacked, a column a sample."""
        samples = inputs[0].shape[1]
        if samples < _FEWEST_FOR_NUMPY or self._program is None:
            return self._in_casadi(inputs, samples)
        result = np.empty((self._function.numel_out(0), samples))
        blocks = -(-samples * self._function.sz_w() // _MOST_WORK_VALUES)
        width = -(-samples // blocks)
        for start in range(0, samples, width):
            block = slice(start, start + width)
            self._in_numpy([row for a in inputs for row in a[:, block]], result[:, block])
        return result

    def _in_casadi(self, inputs: tuple[Array, ...], samples: int) -> Array:
        width = 1 << (samples - 1).bit_length()
        if width not in self._mapped:
            self._mapped[width] = self._function.map(width)
        given = np.zeros((width, self._function.numel_in(0)))
        given[:samples] = np.vstack(inputs).T
        result = np.empty((width, self._function.numel_out(0)))
        buffer, evaluate = self._mapped[width].buffer()
        buffer.set_arg(0, given.reshape(-1).data)
        buffer.set_res(0, result.reshape(-1).data)
        evaluate()
        return np.ascontiguousarray(result[:samples].T)

    def _in_numpy(self, inputs: list[Array], result: Array) -> None:
        steps, constants = self._program or ([], [])
        work = np.empty((self._function.sz_w(), result.shape[1]))
        rows = [*work, *inputs, *result, *constants]
        with np.errstate(all="ignore"):
            for function, a, b, target in steps:
                if b < 0:
                    function(rows[a], rows[target])
                else:
                    function(rows[a], rows[b], rows[target])

    @cached_property
    def _program(self) -> tuple[list[tuple[Any, int, int, int]], list[Array]] | None:
        """Steps over one list of rows: work space, inputs, outputs, then constants."""
        first_input = self._function.sz_w()
        first_output = first_input + self._function.numel_in(0)
        first_constant = first_output + self._function.numel_out(0)
        steps: list[tuple[Any, int, int, int]] = []
        constants: list[Array] = []
        row_of: dict[int, int] = {}
        for operation, target, operands, constant in instructions(self._function):
            if operation == ca.OP_INPUT:
                row_of[target] = first_input + operands[0]
            elif operation == ca.OP_CONST:
                row_of[target] = first_constant + len(constants)
                constants.append(np.array(constant))
            elif operation == ca.OP_OUTPUT:
                steps.append((np.positive, row_of[operands[0]], -1, first_output + target))
            elif operation in OPERATIONS:
                second = row_of[operands[1]] if len(operands) > 1 else -1
                steps.append((OPERATIONS[operation], row_of[operands[0]], second, target))
                row_of[target] = target
            else:
                return None
        return steps, constants
