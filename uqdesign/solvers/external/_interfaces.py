"""One call of a solver, through whichever of Pyomo's three interfaces it has."""

import math
from typing import Any, NamedTuple

from pyomo.core import Constraint, Objective
from pyomo.core.expr import AbsExpression, ExpressionReplacementVisitor, UnaryFunctionExpression
from pyomo.opt import SolverStatus

from uqdesign.solvers._solver import Status

# By the termination condition of any of the interfaces.
STATUSES = {
    "optimal": Status.OPTIMAL,
    "locallyOptimal": Status.OPTIMAL,
    "globallyOptimal": Status.OPTIMAL,
    "convergenceCriteriaSatisfied": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "provenInfeasible": Status.INFEASIBLE,
    "locallyInfeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "maxTimeLimit": Status.CUT_SHORT,
}
# These mean that some other limit stopped the solver. A feasible answer is kept, and without one
# the solve has failed.
OTHER_LIMITS = {
    "maxIterations",
    "iterationLimit",
    "maxEvaluations",
    "objectiveLimit",
    "minFunctionValue",
    "feasible",
    "userInterrupt",
    "interrupted",
    "resourceInterrupt",
    "other",
    "unknown",
}


class Ending(NamedTuple):
    """How a solve ended: Pyomo's condition, whether values were loaded, and the lower bound."""

    condition: str
    has_values: bool
    bound: float | None = None


def run(solver: Any, model: Any, seconds: float) -> Ending:
    """Solve a Pyomo model, and load its values. Duals go to its suffix `dual`, if it has one."""
    modules = {kind.__name__: kind.__module__ for kind in type(solver).__mro__}
    if any(".solvers.scip." in module for module in modules.values()):
        _rewrite_absolute_values(model)
    if not any("Legacy" in name for name in modules):
        if "SolverBase" in modules:
            return _by_contrib(solver, model, seconds)
        if ".appsi." in modules.get("Solver", ""):
            return _by_appsi(solver, model, seconds)
        if "PersistentSolver" in modules:
            solver.set_instance(model)
    return _by_opt(solver, model, seconds)


class _AbsoluteAsFunction(ExpressionReplacementVisitor):
    def exitNode(self, node: Any, data: Any) -> Any:
        rebuilt = super().exitNode(node, data)
        if type(rebuilt) is AbsExpression:
            return UnaryFunctionExpression(rebuilt.args, "abs", abs)
        return rebuilt


def _rewrite_absolute_values(model: Any) -> None:
    """Pyomo's interface to SCIP knows `abs` only as a plain function, and the others as a class."""
    visitor = _AbsoluteAsFunction()
    for component in model.component_data_objects((Constraint, Objective), active=True):
        component.set_value(visitor.walk_expression(component.expr))


def _by_contrib(solver: Any, model: Any, seconds: float) -> Ending:
    """The interface of `pyomo.contrib.solver`."""
    keywords = {"time_limit": seconds} if math.isfinite(seconds) else {}
    results = solver.solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **keywords
    )
    ending = _ending(results, results.incumbent_objective, results.objective_bound)
    return _loaded(ending, results.solution_loader, model)


def _by_appsi(solver: Any, model: Any, seconds: float) -> Ending:
    """The interface of `pyomo.contrib.appsi`."""
    solver.config.load_solution = False
    if math.isfinite(seconds):
        solver.config.time_limit = seconds
    results = solver.solve(model)
    ending = _ending(results, results.best_feasible_objective, results.best_objective_bound)
    return _loaded(ending, results.solution_loader, model)


def _by_opt(solver: Any, model: Any, seconds: float) -> Ending:
    """The interface of `pyomo.opt`. Some of its solvers, such as GLPK, take whole seconds only."""
    keywords = {"timelimit": math.ceil(seconds)} if math.isfinite(seconds) else {}
    results = solver.solve(model, load_solutions=False, **keywords)
    condition = str(results.solver.termination_condition)
    found = _has_values(condition, len(results.solution) > 0)
    if found:
        # Pyomo refuses to load the results of a solve that was cut short.
        results.solver.status = SolverStatus.ok
        model.solutions.load_from(results)
    return Ending(condition, found, results.problem.lower_bound)


def _ending(results: Any, incumbent: float | None, bound: float | None) -> Ending:
    condition = results.termination_condition.name
    return Ending(condition, _has_values(condition, incumbent is not None), bound)


def _loaded(ending: Ending, loader: Any, model: Any) -> Ending:
    if ending.has_values:
        loader.load_vars()
    if STATUSES.get(ending.condition) is Status.OPTIMAL and hasattr(model, "dual"):
        model.dual.update(loader.get_duals())
    return ending


def _has_values(condition: str, incumbent: bool) -> bool:
    """Whether a solve left values to load: an optimum, or an incumbent when it met a limit."""
    status = STATUSES.get(condition)
    limited = status is Status.CUT_SHORT or condition in OTHER_LIMITS
    return status is Status.OPTIMAL or (limited and incumbent)
