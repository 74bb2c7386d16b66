"""Newton's method on the optimality conditions of one point, for many samples at once."""

from uqdesign.solvers.compiled.batches._anchors import Anchors
from uqdesign.solvers.compiled.batches._barrier import BarrierMethod, Start
from uqdesign.solvers.compiled.batches._kkt import BySource, KktOnTape
from uqdesign.solvers.compiled.batches._newton import guessed, newton
from uqdesign.solvers.compiled.batches._point import PointOnTape
from uqdesign.solvers.compiled.batches._solver import BatchSolver
from uqdesign.solvers.compiled.batches._system import (
    Constraints,
    Direction,
    Iterates,
    KktInput,
    columns,
)

__all__ = [
    "Anchors",
    "BarrierMethod",
    "BatchSolver",
    "BySource",
    "Constraints",
    "Direction",
    "Iterates",
    "KktInput",
    "KktOnTape",
    "PointOnTape",
    "Start",
    "columns",
    "guessed",
    "newton",
]
