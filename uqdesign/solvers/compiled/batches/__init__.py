"""Newton's method on the optimality conditions of one point, for many samples at once."""

from uqdesign.solvers.compiled.batches._anchors import Anchors
from uqdesign.solvers.compiled.batches._cost import Cost, factored_cost, taped_cost
from uqdesign.solvers.compiled.batches._solver import BatchSolver
from uqdesign.solvers.compiled.batches._system import Iterates, columns
from uqdesign.solvers.compiled.batches._tape import Tape
from uqdesign.solvers.compiled.batches._taped import Symbols

__all__ = [
    "Anchors",
    "BatchSolver",
    "Cost",
    "Iterates",
    "Symbols",
    "Tape",
    "columns",
    "factored_cost",
    "taped_cost",
]
