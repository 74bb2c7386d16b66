"""Solves a model over weighted points. Nothing here knows of criteria."""

from uqdesign.solvers._attempts import Optimiser, from_an_optimum
from uqdesign.solvers._backend import Backend, Effort, Outcome, Prepared, Status, nudged
from uqdesign.solvers._conflicts import VIOLATED, Conflicts
from uqdesign.solvers._elastic import elastic
from uqdesign.solvers._roots import solved_off_zero

__all__ = [
    "VIOLATED",
    "Backend",
    "Conflicts",
    "Effort",
    "Optimiser",
    "Outcome",
    "Prepared",
    "Status",
    "elastic",
    "from_an_optimum",
    "nudged",
    "solved_off_zero",
]
