"""How many samples a given time buys. Counts of work decide, so that a seed fixes the result."""

from collections.abc import Sequence

from uqdesign.model import PointModel
from uqdesign.model.expressions import Program
from uqdesign.operation._formulas import Explicit
from uqdesign.solvers.compiled.batches import Cost, factored_cost, taped_cost

# In microseconds, as in `solvers/compiled/batches/_cost.py`: a formula's node for one sample; a
# call of a library solver, and each of its variables.
_A_NODE, _A_CALL, _A_VARIABLE = 2e-3, 5000.0, 50.0
# HiGHS from a basis: a start, each variable, and each integer that it has to search over.
_A_RESTART, _A_COLUMN, _AN_INTEGER = 300.0, 1.8, 1000.0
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
    """For each way to factorise."""
    hard = hard_share * _CALLS_FOR_A_HARD_SAMPLE * cost_of_calls(model).a_sample
    return [Cost(c.set_up, c.a_sample + hard) for c in (taped_cost(model), factored_cost(model))]


def samples_within(seconds: float, costs: Sequence[Cost]) -> int:
    return int(max(max(1e6 * seconds - c.set_up, 0.0) / c.a_sample for c in costs))
