"""Writes a tape, a whole array of instructions at a time."""

from typing import TypeAlias

import numpy as np

from uqdesign.solvers.kernel._instructions import Op
from uqdesign.solvers.kernel._tape import NUMBERS, Port, Tape
from uqdesign.support import Array

Slots: TypeAlias = Array
"""An array of slots' numbers. Indexing it picks slots, and writes no instruction."""


class Writer:
    """Hands out slots, and records what is to be done to them. Arguments broadcast as in numpy.

    This writes and runs y = 2·x for three samples of a vector of two:

        writer = Writer()
        x = writer.input("x", 2)
        writer.output("y", writer.multiply(x, writer.numbers([2.0])))
        writer.finished()(x=np.ones((2, 3)))["y"]
    """

    def __init__(self) -> None:
        self._slot_count = 0
        self._columns: list[tuple[Slots, Slots]] = []
        self._begin_tape()
        self.zero, self.one, self.minus_one = self.numbers([0.0, 1.0, -1.0])

    def _begin_tape(self) -> None:
        self._instructions: list[Array] = [np.empty((0, 4), int)]
        self._numbers: list[float] = []
        # Array 0 is always the tape's own numbers. `finished` fills in how many there are.
        self._ports = [Port(NUMBERS, Op.BROADCAST, 0)]

    def finished(self) -> Tape:
        """Return the tape so far. A further one may follow, and go on from the same slots."""
        partners = np.zeros(self._slot_count, int)
        for entries, dense in self._columns:
            partners[entries] = dense
        self._ports[0] = Port(NUMBERS, Op.BROADCAST, len(self._numbers))
        instructions = np.concatenate(self._instructions)
        tape = Tape(instructions, partners, self._ports, np.array(self._numbers))
        self._begin_tape()
        return tape

    # Slots.

    def slots(self, count: int) -> Slots:
        """Return new slots, in a row. They hold anything until they are written."""
        first = self._slot_count
        self._slot_count += count
        return np.arange(first, self._slot_count)

    def zeros(self, count: int) -> Slots:
        first = self._slot_count
        slots = self.slots(count)
        self.emit(Op.CLEAR, 0, first, first + count)
        return slots

    def numbers(self, values: Array | list[float]) -> Slots:
        """Return slots that hold these numbers in every lane. They must not be written to."""
        slots = self.slots(len(values))
        self.emit(Op.BROADCAST, slots, 0, len(self._numbers) + np.arange(len(values)))
        self._numbers.extend(values)
        return slots

    def pair(self, entries: Slots, dense: Slots) -> None:
        """Give the entries of sparse columns their partners in a dense one."""
        self._columns.append((entries, dense))

    # The caller's arrays.

    def input(self, name: str, height: int) -> Slots:
        """Return the slots of an argument that has one column for each sample."""
        return self._through_port(name, Op.LOAD, self.slots(height))

    def common_input(self, name: str, height: int) -> Slots:
        """Return the slots of an argument that is one vector for all the samples."""
        return self._through_port(name, Op.BROADCAST, self.slots(height))

    def output(self, name: str, slots: Slots) -> None:
        """Make what these slots hold at this place in the tape one of its results."""
        self._through_port(name, Op.STORE, slots)

    def _through_port(self, name: str, op: Op, slots: Slots) -> Slots:
        self.emit(op, slots, len(self._ports), np.arange(len(slots)))
        self._ports.append(Port(name, op, len(slots)))
        return slots

    # Arithmetic.

    def emit(self, op: Op | Array, target: Slots | int, a: Slots | int, b: Slots | int = 0) -> None:
        """Append one instruction for each entry of these arrays, to be run in their order."""
        table = np.empty((np.broadcast(op, target, a, b).size, 4), int)
        for column, values in enumerate((op, target, a, b)):
            table[:, column] = values
        self._instructions.append(table)

    def apply(self, op: Op, a: Slots, b: Slots | int = 0) -> Slots:
        """Return new slots that hold op(a, b)."""
        result = self.slots(np.broadcast(a, b).size)
        self.emit(op, result, a, b)
        return result

    def multiply(self, a: Slots, b: Slots) -> Slots:
        return self.apply(Op.MULTIPLY, a, b)

    def scale(self, slots: Slots, factors: Slots) -> None:
        """Multiply in place. No slot may occur twice."""
        self.emit(Op.MULTIPLY, slots, slots, factors)

    def add_to(self, sums: Slots, terms: Slots) -> None:
        """A slot that occurs several times in `sums` gets each of its terms."""
        self.emit(Op.ADD, sums, sums, terms)

    def add_products_to(self, sums: Slots, a: Slots, b: Slots) -> None:
        self.emit(Op.ADD_PRODUCT, sums, a, b)
