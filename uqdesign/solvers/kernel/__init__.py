"""Runs one list of arithmetic instructions on many samples at once, in machine code.

Every sample of a model needs the same arithmetic on different numbers. So that arithmetic is
written down once, as a *tape* of instructions such as "slot 7 = slot 3 × slot 5". A *slot* holds
one number for each of a few samples, its *lanes*, and the processor works on all the lanes in one
or two vector operations. The samples that share the slots are a *block*.

Only the interpreter of the tapes is compiled. It knows nothing of any model, so it is compiled once
in a process, and a new model costs only the writing of its tape. Read the files in this order:

    _instructions   what each instruction does
    _writer         how a tape is written
    _tape           how it is checked and run
    _interpreter    the machine code, by llvmlite
    _from_casadi    a CasADi function as instructions
    _ldl            a sparse factorisation and its solves as instructions
"""

from uqdesign.solvers.kernel._from_casadi import Listing
from uqdesign.solvers.kernel._instructions import LANES, Op
from uqdesign.solvers.kernel._interpreter import KernelError, interpreter, kernel_runs
from uqdesign.solvers.kernel._ldl import SparseLdl
from uqdesign.solvers.kernel._tape import Tape
from uqdesign.solvers.kernel._writer import Slots, Writer

__all__ = [
    "LANES",
    "KernelError",
    "Listing",
    "Op",
    "Slots",
    "SparseLdl",
    "Tape",
    "Writer",
    "interpreter",
    "kernel_runs",
]
