"""What a sample costs in each tier, in microseconds, estimated from counts of work."""

from uqdesign.model import PointModel
from uqdesign.model.expressions import Program
from uqdesign.operation._formulas import Explicit

# One node of a formula, for one sample.
_A_NODE = 2e-3
# One call of a library solver.
_A_CALL = 5000.0
# Each variable in that call.
_A_VARIABLE = 50.0
# One restart of HiGHS from a basis.
_A_RESTART = 300.0
# Each variable in that restart.
_A_COLUMN = 1.8
# Each integer that HiGHS has to search over.
_AN_INTEGER = 1000.0
# A sample that the batches leave costs this many calls: the walk, the least violation and retries.
_CALLS_FOR_A_HARD_SAMPLE = 8
# A batch takes about this many steps for a sample, its share of the fallbacks included.
_STEPS = 5
# The batched interior-point method takes about this many, with those for the least violation.
_STEPS_FOR_A_HARD_SAMPLE = 100
# The interior-point method that has a line search takes about this many.
_STEPS_WITH_A_LINE_SEARCH = 30


def cost_of_formulas(explicit: Explicit) -> float:
    return _A_NODE * (Program.of(explicit.model.graph, explicit.terms).size + 1)


def cost_of_calls(model: PointModel) -> float:
    return _A_CALL + _A_VARIABLE * len(model.operating)


def cost_of_simplex(model: PointModel) -> float:
    integers = sum(variable.integer for variable in model.operating)
    search = _A_CALL + _AN_INTEGER * integers if integers else 0.0
    return _A_RESTART + _A_COLUMN * len(model.operating) + search


def cost_of_batches(a_step: float) -> float:
    return _STEPS * a_step


def cost_of_interior_points(a_step: float) -> float:
    return _STEPS_FOR_A_HARD_SAMPLE * a_step


def cost_of_a_line_search(a_step: float) -> float:
    return _STEPS_WITH_A_LINE_SEARCH * a_step


def cost_of_a_hard_sample(model: PointModel) -> float:
    return _CALLS_FOR_A_HARD_SAMPLE * cost_of_calls(model)
