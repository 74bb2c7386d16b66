"""A finished tape: checked once, and then run on any number of samples.

The interpreter follows raw indices, so a wrong one would corrupt memory and not raise an error.
Every index is therefore checked here when the tape is made, and every array's shape at each run.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.solvers.kernel._instructions import LANES, ON_ARRAYS, ON_RANGES, Op
from uqdesign.solvers.kernel._interpreter import ALIGNMENT, BYTES_PER_SLOT, KernelError, interpreter
from uqdesign.support import Array, on_threads, thread_count

# The name of the array that holds a tape's own numbers.
NUMBERS = "numbers"
# The slots of one block may take 1 GB. That also keeps every index within 32 bits.
_MOST_SLOTS = 2**30 // BYTES_PER_SLOT
# For one sample, in microseconds on the machine of docs/performance.md: an instruction.
_TIME_OF_AN_INSTRUCTION = 2.5e-4
# The same for one entry of a range.
_TIME_OF_AN_ENTRY = 1e-4
# The same for a call of the C library.
_TIME_OF_A_CALL = 1e-2
# A thread is worth starting for this many microseconds of work.
_WORTH_A_THREAD = 1500


class Port(NamedTuple):
    """An array that a tape reads or writes, with the one operation that may use it."""

    name: str
    op: Op
    height: int


class Tape:
    """A function of named arrays, with one column for each sample. Threads may share it.

    `partners` has an entry for every slot, and so also gives their number.
    """

    def __init__(
        self, instructions: Array, partners: Array, ports: Sequence[Port], numbers: Array
    ) -> None:
        self.slot_count = len(partners)
        if self.slot_count > _MOST_SLOTS:
            raise KernelError("the factors of the model's equations would not fit in memory")
        _check_indices(instructions, partners, ports)
        self.microseconds = _estimated_time(instructions)
        """For one sample. It comes from counts, so that what depends on it is reproducible."""
        self._instructions = _sealed(instructions)
        self._partners = _sealed(partners)
        self._ports = tuple(ports)
        self._numbers = numbers
        self._interpreter = interpreter()
        self._spare_slots: list[Array] = []

    def __call__(self, **inputs: Array) -> dict[str, Array]:
        """Run on this thread, with every block using the same slots in turn."""
        samples = self._sample_count(inputs)
        arrays = self._arrays(inputs, samples)
        # Fresh memory costs a page fault every few slots, so it is kept for the next run.
        try:
            slots = self._spare_slots.pop()
        except IndexError:
            slots = _aligned(1, self.slot_count)
        self._run(arrays, samples, slots, 0, range(_block_count(samples)))
        self._spare_slots.append(slots)
        return self._outputs(arrays, samples)

    def memory_for(self, samples: int) -> Array:
        """Return slots of its own for each block, for `run_in`."""
        return _aligned(_block_count(samples), self.slot_count)

    def run_in(self, memory: Array, samples: int, **inputs: Array) -> dict[str, Array]:
        """Run on every core, and leave each block's slots in `memory` for a following tape."""
        blocks, slot_count, lanes = memory.shape
        fits = blocks == _block_count(samples) and slot_count >= self.slot_count and lanes == LANES
        is_plain = memory.dtype == float and memory.flags.c_contiguous
        if not (fits and is_plain) or memory.ctypes.data % ALIGNMENT:
            raise ValueError("This memory was not made for this tape and these samples.")
        arrays = self._arrays(inputs, samples)
        worth = int(self.microseconds * blocks * LANES / _WORTH_A_THREAD)
        size = max(math.ceil(blocks / max(min(worth, thread_count()), 1)), 1)
        shares = [range(first, min(first + size, blocks)) for first in range(0, blocks, size)]
        on_threads(lambda share: self._run(arrays, samples, memory, slot_count, share), shares)
        return self._outputs(arrays, samples)

    def _run(
        self, arrays: list[Array], samples: int, slots: Array, stride: int, blocks: range
    ) -> None:
        addresses = np.array([array.ctypes.data for array in arrays], np.uintp)
        self._interpreter(
            self._instructions.ctypes.data,
            len(self._instructions),
            self._partners.ctypes.data,
            addresses.ctypes.data,
            max(samples, LANES),
            slots.ctypes.data,
            stride,
            blocks.start,
            blocks.stop,
        )

    def _sample_count(self, inputs: Mapping[str, Array]) -> int:
        return next(inputs[port.name].shape[1] for port in self._ports if port.op is Op.LOAD)

    def _arrays(self, inputs: Mapping[str, Array], samples: int) -> list[Array]:
        """Return the array of each port. With too few samples to fill a block, the last repeats."""
        given = {NUMBERS: self._numbers, **inputs}
        arrays = []
        for name, op, height in self._ports:
            if op is Op.STORE:
                arrays.append(np.empty((height, max(samples, LANES))))
                continue
            array = given[name]
            shape = (height, samples) if op is Op.LOAD else (height,)
            if array.shape != shape:
                raise ValueError(f"{name!r} has the shape {array.shape}, and not {shape}.")
            if op is Op.LOAD and 0 < samples < LANES:
                array = array.take(np.arange(LANES), axis=1, mode="clip")
            arrays.append(np.ascontiguousarray(array, float))
        return arrays

    def _outputs(self, arrays: list[Array], samples: int) -> dict[str, Array]:
        pairs = zip(self._ports, arrays, strict=True)
        return {port.name: array[:, :samples] for port, array in pairs if port.op is Op.STORE}


def _check_indices(instructions: Array, partners: Array, ports: Sequence[Port]) -> None:
    """Raise ValueError unless every instruction stays within the slots and the arrays."""
    op, target, a, b = instructions.T
    slot_count = len(partners)
    if not _is_index(partners, slot_count).all():
        raise ValueError("A partner is not one of the tape's slots.")
    valid = _is_index(a, slot_count) & _is_index(b, slot_count)

    # A range may be empty, except that ELIMINATE reads its first slot.
    ranges = np.flatnonzero(np.isin(op, ON_RANGES))
    shortest = op[ranges] == Op.ELIMINATE
    first, end = a[ranges], b[ranges]
    valid[ranges] = (first >= 0) & (first + shortest <= end) & (end <= slot_count)

    transfers = np.flatnonzero(np.isin(op, ON_ARRAYS))
    valid[transfers] = False
    for number, port in enumerate(ports):
        of_port = transfers[a[transfers] == number]
        valid[of_port] = (op[of_port] == port.op) & _is_index(b[of_port], port.height)

    valid &= _is_index(op, len(Op)) & _is_index(target, slot_count)
    if not valid.all():
        first_bad = int(valid.argmin())
        raise ValueError(f"Instruction {first_bad}, {instructions[first_bad]}, is out of bounds.")


def _is_index(values: Array, length: int) -> Array:
    return (values >= 0) & (values < length)


def _estimated_time(instructions: Array) -> float:
    op, _, a, b = instructions.T
    entries = (b - a)[op >= min(ON_RANGES)].sum()
    calls = np.count_nonzero((op >= Op.POW) & (op <= Op.ATANH))
    return float(
        _TIME_OF_AN_INSTRUCTION * len(op) + _TIME_OF_AN_ENTRY * entries + _TIME_OF_A_CALL * calls
    )


def _sealed(indices: Array) -> Array:
    """Return a copy in the interpreter's format, which cannot change after its check."""
    copy = np.array(indices, np.int32, order="C")
    copy.flags.writeable = False
    return copy


def _block_count(samples: int) -> int:
    return math.ceil(samples / LANES)


def _aligned(blocks: int, slot_count: int) -> Array:
    """Return zeroed slots that start on a cache line, as the interpreter's vector loads require."""
    size = blocks * slot_count * LANES
    padded = np.zeros(size + ALIGNMENT // 8)
    skipped = -padded.ctypes.data % ALIGNMENT // 8
    return padded[skipped : skipped + size].reshape(blocks, slot_count, LANES)
