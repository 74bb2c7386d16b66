"""Newton's method on the optimality conditions of one point, for many samples at once."""

from uqdesign.solvers.compiled.batches._anchors import Anchors
from uqdesign.solvers.compiled.batches._solver import BatchSolver
from uqdesign.solvers.compiled.batches._system import Iterates, columns
from uqdesign.solvers.compiled.batches._tape import Tape
from uqdesign.solvers.compiled.batches._taped import Symbols, can_be_taped

__all__ = ["Anchors", "BatchSolver", "Iterates", "Symbols", "Tape", "can_be_taped", "columns"]
