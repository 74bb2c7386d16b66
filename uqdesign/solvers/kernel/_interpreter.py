"""The interpreter of tapes, written in LLVM's intermediate language and compiled by llvmlite.

The Python here runs once, and does no arithmetic: each call on the `builder` appends a line to the
function that is to be compiled. That function is, in outline:

    for block in range(first_block, end_block):
        slots = memory + block * stride
        first_sample = min(block * LANES, samples - LANES)
        for op, target, a, b in instructions:
            match op:
                case Op.ADD: slots[target] = slots[a] + slots[b]
                ...

The last block overlaps the one before, so that no lane ever lies past the end of an array. LLVM
maps a slot onto whatever vector registers this processor has. It is given no licence to reorder
the arithmetic, so NaN and the infinities behave as in C.
"""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir

from uqdesign.solvers.kernel._instructions import BY_C_LIBRARY, LANES, ON_ARRAYS, ON_RANGES, Op

# In bytes: a cache line, and the widest vector register.
ALIGNMENT = 64
BYTES_PER_SLOT = 8 * LANES

_INDEX = ir.IntType(32)
_INTEGER = ir.IntType(64)
_NUMBER = ir.DoubleType()
_SLOT = ir.VectorType(_NUMBER, LANES)
_ZERO = ir.Constant(_SLOT, [0.0] * LANES)
_ONE = ir.Constant(_SLOT, [1.0] * LANES)
_ARGUMENTS = {
    "instructions": _INDEX.as_pointer(),
    "instruction_count": _INTEGER,
    "partners": _INDEX.as_pointer(),
    "arrays": _NUMBER.as_pointer().as_pointer(),
    "samples": _INTEGER,
    "memory": _SLOT.as_pointer(),
    "stride": _INTEGER,
    "first_block": _INTEGER,
    "end_block": _INTEGER,
}
_LOCK = threading.Lock()


class KernelError(Exception):
    """The kernel cannot serve, so the library solver must. The message says why."""


def interpreter() -> Callable[..., None]:
    """Return the compiled function, which takes `_ARGUMENTS`. Raises KernelError.

    ctypes releases the GIL during a call, so threads run it side by side.
    """
    with _LOCK:
        try:
            return _compiled().function
        except (ImportError, OSError, RuntimeError) as error:
            reason = f"this machine does not allow compiling at run time ({error})"
            raise KernelError(reason) from error


def kernel_runs() -> bool:
    try:
        interpreter()
    except KernelError:
        return False
    return True


class _Compiled(NamedTuple):
    function: Callable[..., None]
    engine: Any
    """It owns the machine code, and so must live as long as the function."""


@functools.cache
def _compiled() -> _Compiled:
    import llvmlite.binding as llvm

    llvm.check_jit_execution()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), jit=True
    )
    module = llvm.parse_assembly(str(_Source().module))
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    types = [
        ctypes.c_int64 if kind is _INTEGER else ctypes.c_void_p for kind in _ARGUMENTS.values()
    ]
    function = ctypes.CFUNCTYPE(None, *types)(engine.get_function_address("interpret"))
    return _Compiled(function, engine)


class _Source:
    """Writes the interpreter into `module`."""

    def __init__(self) -> None:
        self.module = ir.Module("uqdesign")
        signature = ir.FunctionType(ir.VoidType(), _ARGUMENTS.values())
        function = ir.Function(self.module, signature, "interpret")
        self._given = dict(zip(_ARGUMENTS, function.args, strict=True))
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        # Python itself is linked to the C library, so its functions are at hand.
        self._c_library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        given = self._given
        with self._loop(given["first_block"], given["end_block"]) as block:
            self._slots = builder.gep(given["memory"], [builder.mul(block, given["stride"])])
            regular = builder.mul(block, _INTEGER(LANES))
            latest = builder.sub(given["samples"], _INTEGER(LANES))
            is_regular = builder.icmp_signed("<", regular, latest)
            self._first_sample = builder.select(is_regular, regular, latest)
            with self._loop(_INTEGER(0), given["instruction_count"]) as number:
                self._decode_and_run(number)
        builder.ret_void()

    def _decode_and_run(self, number: ir.Value) -> None:
        builder = self._builder
        instruction = builder.gep(self._given["instructions"], [builder.mul(number, _INTEGER(4))])
        code, target, a, b = (self._index(instruction, _INTEGER(k)) for k in range(4))
        done = builder.append_basic_block()
        switch = builder.switch(code, done)
        for op in Op:
            case = builder.append_basic_block()
            switch.add_case(_INTEGER(op.value), case)
            builder.position_at_end(case)
            if op in BY_C_LIBRARY:
                self._call_c_library(op, target, a, b)
            elif op in ON_ARRAYS:
                self._transfer(op, target, a, b)
            elif op in ON_RANGES:
                self._on_a_range(op, target, a, b)
            else:
                self._write(target, self._result(op, target, self._read(a), self._read(b)))
            builder.branch(done)
        builder.position_at_end(done)

    # The four kinds of instruction.

    def _result(self, op: Op, target: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
        """An "ordered" comparison is false if either side is NaN, and an "unordered" one true."""
        builder = self._builder
        ordered, unordered, select = builder.fcmp_ordered, builder.fcmp_unordered, builder.select

        def is_true(value: ir.Value) -> ir.Value:
            return unordered("!=", value, _ZERO)

        def as_number(condition: ir.Value) -> ir.Value:
            return select(condition, _ONE, _ZERO)

        def a_if(comparison: str) -> ir.Value:
            """Like C's fmin and fmax, this passes over a NaN on either side."""
            b_is_nan = unordered("!=", b, b)
            return select(builder.or_(ordered(comparison, a, b), b_is_nan), a, b)

        def sign() -> ir.Value:
            unless_negative = select(ordered(">", a, _ZERO), _ONE, a)
            return select(ordered("<", a, _ZERO), builder.fneg(_ONE), unless_negative)

        results: dict[Op, Callable[[], ir.Value]] = {
            Op.COPY: lambda: a,
            Op.ADD: lambda: builder.fadd(a, b),
            Op.SUBTRACT: lambda: builder.fsub(a, b),
            Op.MULTIPLY: lambda: builder.fmul(a, b),
            Op.DIVIDE: lambda: builder.fdiv(a, b),
            Op.NEGATE: lambda: builder.fneg(a),
            Op.SQUARE: lambda: builder.fmul(a, a),
            Op.TWICE: lambda: builder.fadd(a, a),
            Op.RECIPROCAL: lambda: builder.fdiv(_ONE, a),
            Op.SQRT: lambda: self._intrinsic("sqrt", a),
            Op.ABS: lambda: self._intrinsic("fabs", a),
            Op.SIGN: sign,
            Op.MIN: lambda: a_if("<"),
            Op.MAX: lambda: a_if(">"),
            Op.LESS: lambda: as_number(ordered("<", a, b)),
            Op.LESS_OR_EQUAL: lambda: as_number(ordered("<=", a, b)),
            Op.EQUAL: lambda: as_number(ordered("==", a, b)),
            Op.NOT_EQUAL: lambda: as_number(unordered("!=", a, b)),
            Op.NOT: lambda: as_number(ordered("==", a, _ZERO)),
            Op.AND: lambda: as_number(builder.and_(is_true(a), is_true(b))),
            Op.OR: lambda: as_number(builder.or_(is_true(a), is_true(b))),
            Op.IF_ELSE_ZERO: lambda: select(is_true(a), b, _ZERO),
            Op.ADD_PRODUCT: lambda: self._intrinsic("fmuladd", a, b, self._read(target)),
            Op.SUBTRACT_PRODUCT: lambda: self._minus_product(self._read(target), a, b),
        }
        return results[op]()

    def _call_c_library(self, op: Op, target: ir.Value, a: ir.Value, b: ir.Value) -> None:
        """These functions take single numbers, so each lane gets a call."""
        builder = self._builder
        operands = [a, b] if op is Op.POW else [a]
        address = ctypes.cast(getattr(self._c_library, op.name.lower()), ctypes.c_void_p).value
        signature = ir.FunctionType(_NUMBER, [_NUMBER] * len(operands))
        function = builder.inttoptr(_INTEGER(address), signature.as_pointer())
        with self._loop(_INTEGER(0), _INTEGER(LANES)) as lane:
            numbers = [builder.load(self._lane(slot, lane)) for slot in operands]
            builder.store(builder.call(function, numbers), self._lane(target, lane))

    def _transfer(self, op: Op, target: ir.Value, array_number: ir.Value, row: ir.Value) -> None:
        builder = self._builder
        array = builder.load(builder.gep(self._given["arrays"], [array_number]))
        if op is Op.BROADCAST:
            number = builder.load(builder.gep(array, [row]))
            in_first_lane = builder.insert_element(_ZERO, number, _INDEX(0))
            first_lane_throughout = ir.Constant(ir.VectorType(_INDEX, LANES), [0] * LANES)
            self._write(target, builder.shuffle_vector(in_first_lane, _ZERO, first_lane_throughout))
            return
        offset = builder.add(builder.mul(row, self._given["samples"]), self._first_sample)
        place = builder.bitcast(builder.gep(array, [offset]), _SLOT.as_pointer())
        # The caller's arrays are aligned only as single numbers are.
        if op is Op.LOAD:
            self._write(target, builder.load(place, align=8))
        else:
            builder.store(self._read(target), place, align=8)

    def _on_a_range(self, op: Op, target: ir.Value, first: ir.Value, end: ir.Value) -> None:
        builder = self._builder
        read, write = self._read, self._write
        factor = read(target)
        if op is Op.ELIMINATE:
            factor = builder.fmul(factor, read(first))
        with self._loop(first, end) as entry:
            partner = self._index(self._given["partners"], entry)
            if op is Op.CLEAR:
                write(entry, _ZERO)
            elif op is Op.SCATTER:
                write(partner, read(entry))
            elif op is Op.GATHER:
                write(entry, builder.fmul(read(partner), factor))
            elif op is Op.SUBTRACT_DOT:
                write(target, self._minus_product(read(target), read(entry), read(partner)))
            else:
                write(partner, self._minus_product(read(partner), read(entry), factor))

    # The small pieces that they are made of.

    @contextlib.contextmanager
    def _loop(self, first: ir.Value, end: ir.Value) -> Iterator[ir.Value]:
        """What is written inside the `with` runs for each counter in range(first, end)."""
        builder = self._builder
        before = builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        # LLVM has no variables. A "phi" takes its value by the block from which it was reached.
        counter = builder.phi(_INTEGER)
        counter.add_incoming(first, before)
        builder.cbranch(builder.icmp_signed("<", counter, end), body, after)
        builder.position_at_end(body)
        yield counter
        counter.add_incoming(builder.add(counter, _INTEGER(1)), builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    def _index(self, indices: ir.Value, position: ir.Value) -> ir.Value:
        builder = self._builder
        return builder.zext(builder.load(builder.gep(indices, [position])), _INTEGER)

    def _read(self, slot: ir.Value) -> ir.Value:
        return self._builder.load(self._builder.gep(self._slots, [slot]), align=ALIGNMENT)

    def _write(self, slot: ir.Value, value: ir.Value) -> None:
        self._builder.store(value, self._builder.gep(self._slots, [slot]), align=ALIGNMENT)

    def _lane(self, slot: ir.Value, lane: ir.Value) -> ir.Value:
        """Return the address of one number in a slot."""
        builder = self._builder
        numbers = builder.bitcast(builder.gep(self._slots, [slot]), _NUMBER.as_pointer())
        return builder.gep(numbers, [lane])

    def _minus_product(self, total: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._intrinsic("fmuladd", self._builder.fneg(a), b, total)

    def _intrinsic(self, name: str, *operands: ir.Value) -> ir.Value:
        """One of LLVM's own functions, which becomes a processor's instruction and not a call."""
        full_name = f"llvm.{name}.v{LANES}f64"
        if full_name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(_SLOT, [_SLOT] * len(operands)), full_name)
        return self._builder.call(self.module.globals[full_name], operands)
