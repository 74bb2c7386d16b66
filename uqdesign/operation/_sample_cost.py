"""What a sample costs in each tier, in microseconds, estimated from counts of work."""

from uqdesign.model import PointModel
from uqdesign.model.expressions import Program
from uqdesign.operation._formulas import Explicit
from uqdesign.solvers.compiled.batches import Cost, factored_cost, taped_cost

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


def cost_of_formulas(explicit: Explicit) -> Cost:
    return Cost(0.0, _A_NODE * (Program.of(explicit.model.graph, explicit.terms).size + 1))


def cost_of_calls(model: PointModel) -> Cost:
    return Cost(0.0, _A_CALL + _A_VARIABLE * len(model.operating))


def cost_of_simplex(model: PointModel) -> Cost:
    integers = sum(variable.integer for variable in model.operating)
    search = _A_CALL + _AN_INTEGER * integers if integers else 0.0
    return Cost(0.0, _A_RESTART + _A_COLUMN * len(model.operating) + search)


def costs_of_batches(model: PointModel, hard_share: float) -> list[Cost]:
    """For each way to factorise, where this share of the samples is left to the library solver."""
    hard = hard_share * _CALLS_FOR_A_HARD_SAMPLE * cost_of_calls(model).a_sample
    return [Cost(c.set_up, c.a_sample + hard) for c in (taped_cost(model), factored_cost(model))]
