"""`formulate`: the extensive form as a Pyomo model."""

from typing import Any

from uqdesign.criteria import output_scales, risk_neutral, with_limits
from uqdesign.errors import InfeasibleError, InputError
from uqdesign.methods._flexible import solve_flexibly
from uqdesign.methods._method import Options
from uqdesign.methods.extensive import ExtensiveForm
from uqdesign.methods.scenarios import ScenarioBinaries
from uqdesign.problem import PlantKind, Problem, Task, check_problem
from uqdesign.rules import Points, Rule, first_rule
from uqdesign.solvers.external import SingleLevel
from uqdesign.support import stage


def formulate(problem: Problem, rule: Rule | None = None) -> Any:
    """The single-level model (Eq. 11) as a Pyomo `ConcreteModel`, to inspect, extend or export.

    Its components are indexed by the names in the user's model: `design[name]`, and for each point
    `point[i].variable[name]`, `point[i].constraint[name]` and `point[i].output[name]`. `weight[i]`
    are the weights, `constraint[name]` the rows that stand once, and `objective` the expectation.
    With no rule, it takes the one that `solve` would try first.

    With a `Flexible`, the problem is solved first. The worst points of the box that set its design
    then follow the rule's, with a weight of zero.

    Args:
        problem: The design problem.
        rule: The integration rule, which gives the points to solve on. With none, one is chosen.

    Returns:
        The extensive form, as a Pyomo `ConcreteModel`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> model = uq.formulate(tank.problem, uq.Sobol(8))
        >>> len(model.point)
        8
    """
    check_problem(problem)
    if problem.kind is PlantKind.SIMULATOR:
        raise InputError("A simulator has no equations to formulate.")
    problem.require_equations("The single-level form")
    task = Task.of(problem)
    if task.specification.operability:
        raise InputError("Operable has no single-level form. Formulate the problem without it.")
    points = _points(task, first_rule(task.inputs) if rule is None else rule)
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


def _points(task: Task, rule: Rule) -> Points:
    points = task.points(rule)
    if not task.specification.boxes:
        return points
    extensive = ExtensiveForm(task, Options(rule))
    method = ScenarioBinaries(task, Options(rule)) if extensive.refusal() else extensive
    with stage(""):
        return solve_flexibly(method, task.limits, rule, points, patient=True).draft.points
