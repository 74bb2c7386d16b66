"""`solve` and `formulate`."""

from collections.abc import Mapping
from typing import Any

from uqdesign.errors import InfeasibleError
from uqdesign.formulation._problem import Problem
from uqdesign.formulation._single_level import SingleLevel
from uqdesign.formulation._variants import with_limits
from uqdesign.rules._choice import first_rule
from uqdesign.solvers._design import scales_at
from uqdesign.solvers._solution import Solution
from uqdesign.solvers._task import Task


def solve(
    problem: Problem,
    rule: Any = None,
    *,
    fix: Mapping[str, float] | None = None,
    solver: Any = None,
) -> Solution:
    task = Task.of(problem, fix, solver)
    return task.solve(first_rule(problem.inputs) if rule is None else rule)


def formulate(problem: Problem, rule: Any = None) -> Any:
    """The single-level model (Eq. 11) as a Pyomo `ConcreteModel`, to inspect, extend or export.

    Its components are indexed by the names in the user's model: `design[name]`, and for each point
    `point[i].variable[name]`, `point[i].constraint[name]` and `point[i].output[name]`. `weight[i]`
    are the weights, `constraint[name]` the rows that stand once, and `objective` the expectation.
    """
    task = Task.of(problem)
    points = task.points(first_rule(problem.inputs) if rule is None else rule)
    model = with_limits(task.model, task.limits, scales_at(task.model, task.limits, {}))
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
