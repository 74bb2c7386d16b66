"""A CasADi function of scalar expressions, as instructions of the kernel.

CasADi keeps such a function as a list of instructions on numbered *registers*, much like a tape.
The one difference is that it copies each input and each number into a register before using it.
Here those stay in the slots where they already are, which saves a third of the instructions.
"""

from typing import Any

import casadi as ca
import numpy as np

from uqdesign.solvers.kernel._instructions import BY_C_LIBRARY, Op
from uqdesign.solvers.kernel._interpreter import KernelError
from uqdesign.solvers.kernel._writer import Slots, Writer
from uqdesign.support import Array

# The kernel's operation for each of CasADi's.
OPERATIONS: dict[int, Op] = {
    ca.OP_OUTPUT: Op.COPY,
    ca.OP_ASSIGN: Op.COPY,
    ca.OP_ADD: Op.ADD,
    ca.OP_SUB: Op.SUBTRACT,
    ca.OP_MUL: Op.MULTIPLY,
    ca.OP_DIV: Op.DIVIDE,
    ca.OP_NEG: Op.NEGATE,
    ca.OP_SQ: Op.SQUARE,
    ca.OP_TWICE: Op.TWICE,
    ca.OP_INV: Op.RECIPROCAL,
    ca.OP_SQRT: Op.SQRT,
    ca.OP_FABS: Op.ABS,
    ca.OP_SIGN: Op.SIGN,
    ca.OP_FMIN: Op.MIN,
    ca.OP_FMAX: Op.MAX,
    ca.OP_LT: Op.LESS,
    ca.OP_LE: Op.LESS_OR_EQUAL,
    ca.OP_EQ: Op.EQUAL,
    ca.OP_NE: Op.NOT_EQUAL,
    ca.OP_NOT: Op.NOT,
    ca.OP_AND: Op.AND,
    ca.OP_OR: Op.OR,
    ca.OP_IF_ELSE_ZERO: Op.IF_ELSE_ZERO,
    ca.OP_CONSTPOW: Op.POW,
} | {getattr(ca, f"OP_{op.name}"): op for op in BY_C_LIBRARY}


class Listing:
    """The instructions of a function with one dense result. Reading them is slow, so keep this.

    They are held on *places*: the inputs' entries, then the numbers, the registers and the
    result's entries. Writing them to a tape only has to give each place a slot.
    """

    def __init__(self, function: Any) -> None:
        codes, targets, operands = _read(function)
        is_input = codes == ca.OP_INPUT
        is_number = codes == ca.OP_CONST
        is_output = codes == ca.OP_OUTPUT
        is_kept = ~is_input & ~is_number
        self._ops = _translated(codes[is_kept])
        numbered = np.flatnonzero(is_number).tolist()
        self._numbers = [function.instruction_constant(k) for k in numbered]
        self._register_count = function.sz_w()
        self._result_length = function.nnz_out(0)

        input_starts = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))])
        first_number = input_starts[-1]
        first_register = first_number + len(numbered)
        first_result = first_register + self._register_count
        # Where the value that each instruction makes will really be.
        places = np.where(is_output, first_result, first_register) + targets
        places[is_number] = first_number + np.arange(len(numbered))
        argument, entry = operands[:, is_input]
        places[is_input] = input_starts[argument] + entry

        writers = np.flatnonzero(~is_output)
        readers = np.flatnonzero(is_kept)
        a, b = (
            places[_last_writers(writers, targets[writers], readers, registers[readers])]
            for registers in operands
        )
        self._places = places[is_kept], a, b

    def write(self, writer: Writer, *inputs: Slots) -> Slots:
        """Write the function of these inputs to a tape, and return the slots of its result."""
        numbers = writer.numbers(self._numbers)
        registers = writer.slots(self._register_count)
        result = writer.slots(self._result_length)
        slot_of_place = np.concatenate([*inputs, numbers, registers, result])
        writer.emit(self._ops, *(slot_of_place[places] for places in self._places))
        return result


def _read(function: Any) -> tuple[Array, Array, Array]:
    """Return each instruction's code and target, and its two operands in two rows.

    An instruction with one operand has it twice.
    """
    count = function.n_instructions()
    numbers = range(count)
    codes = np.fromiter(map(function.instruction_id, numbers), int, count)
    targets = np.fromiter((function.instruction_output(k)[-1] for k in numbers), int, count)
    # Keeping a list for each instruction would have the garbage collector scan the user's model.
    firsts, lasts = [], []
    for operands in map(function.instruction_input, numbers):
        firsts.append(operands[0] if operands else 0)
        lasts.append(operands[-1] if operands else 0)
    return codes, targets, np.array([firsts, lasts], int)


def _translated(codes: Array) -> Array:
    distinct, positions = np.unique(codes, return_inverse=True)
    for code in distinct.tolist():
        if code not in OPERATIONS:
            raise KernelError(f"the kernel does not know CasADi's operation number {code}")
    return np.array([OPERATIONS[code] for code in distinct.tolist()], int)[positions]


def _last_writers(writers: Array, written: Array, readers: Array, read: Array) -> Array:
    """For each reader, return the last instruction before it that wrote the register it reads.

    Sorted by register and then by time, that is the write just before the read.
    """
    length = max(writers.max(initial=0), readers.max(initial=0)) + 1
    writes = np.sort(written * length + writers)
    return writes[np.searchsorted(writes, read * length + readers) - 1] % length
