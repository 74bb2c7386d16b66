"""`formulate`: the single-level problem as a Pyomo model."""

from typing import Any

from uqdesign.criteria import output_scales, risk_neutral, stated_operability, with_limits
from uqdesign.design._problem import Problem
from uqdesign.design._task import Task
from uqdesign.errors import InfeasibleError, InputError
from uqdesign.rules import first_rule
from uqdesign.solvers.external import SingleLevel


def formulate(problem: Problem, rule: Any = None) -> Any:
    """The single-level model (Eq. 11) as a Pyomo `ConcreteModel`, to inspect, extend or export.

    Its components are indexed by the names in the user's model: `design[name]`, and for each point
    `point[i].variable[name]`, `point[i].constraint[name]` and `point[i].output[name]`. `weight[i]`
    are the weights, `constraint[name]` the rows that stand once, and `objective` the expectation.
    With no rule, it takes the one that `solve` would try first.
    """
    task = Task.of(problem)
    if stated_operability(task.limits):
        raise InputError("Operable has no single-level form. Formulate the problem without it.")
    points = task.points(first_rule(problem.all_inputs) if rule is None else rule)
    scales = output_scales(task.model, task.limits, {})
    model = with_limits(risk_neutral(task.model, {}), task.limits, scales)
    parameters = points.values.to_numpy()
    start = model.completed(model.parameter_values(parameters))
    level = SingleLevel(model, parameters, points.weights, start)
    if level.broken:
        raise InfeasibleError(
            f"The constraint {level.broken[0]!r} has no variable in it, and does not hold at "
            f"{level.broken.count(level.broken[0])} of the rule's points."
        )
    level.add_stated_scaling()
    return level.model
