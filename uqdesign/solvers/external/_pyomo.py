"""The back end for any Pyomo solver."""

import contextlib
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverFactory, SolverStatus

from uqdesign.errors import InputError, SolveError
from uqdesign.model import PointModel, Values, names_of
from uqdesign.model.expressions import NONLINEAR, Program
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Effort, Outcome, Prepared, Search, Status, verified
from uqdesign.solvers.external._single_level import SingleLevel
from uqdesign.solvers.linear import CLOSED, FINE_INTEGERS, HIGHS
from uqdesign.support import Array, time_left, unlogged

_STATUSES = {
    "optimal": Status.OPTIMAL,
    "locallyOptimal": Status.OPTIMAL,
    "globallyOptimal": Status.OPTIMAL,
    "convergenceCriteriaSatisfied": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "provenInfeasible": Status.INFEASIBLE,
    "locallyInfeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "infeasibleOrUnbounded": Status.UNBOUNDED,
    "maxTimeLimit": Status.CUT_SHORT,
}
# Any other limit among the solver's options. A feasible answer is kept, and else it has failed.
_OTHER_LIMITS = {
    *("maxIterations", "iterationLimit", "maxEvaluations", "objectiveLimit", "minFunctionValue"),
    *("feasible", "userInterrupt", "interrupted", "resourceInterrupt", "other", "unknown"),
}
_GAP_OPTIONS = {
    "highs": "mip_rel_gap",
    "gurobi": "MIPGap",
    "cplex": "mipgap",
    "glpk": "mipgap",
    "cbc": "ratioGap",
    "scip": "limits/gap",
    "xpress": "miprelstop",
}
_ALIASES = {"highspy": "highs", "pyomo-pounce": "pounce"}
# HiGHS cycles on slight curvature, such as a tie-break's, unless the cost is scaled up.
_CURVED_COST_FACTOR = 1e3
# A solver that leaves an integer further than this from a whole number has ignored its domain.
_FRACTIONAL = 1e-4
# Some solvers take a shorter time limit for none.
_LEAST_SECONDS = 1.0

# Pyomo's solvers share their temporary files and redirect output globally.
_LOCK = threading.RLock()


class _Ending(NamedTuple):
    condition: str
    has_values: bool
    bound: float | None = None


class PyomoSolver:
    compiled = False

    def __init__(self, solver: Any) -> None:
        self.given = solver
        self.solver = _by_name(solver) if isinstance(solver, str) else solver
        if not hasattr(self.solver, "solve"):
            raise InputError(f"solver must be a Pyomo solver or its name, not {solver!r}.")
        self.name = _ALIASES.get(solver, solver) if isinstance(solver, str) else _name_of(solver)

    def __reduce__(self) -> tuple[Any, ...]:
        # A solver that has run holds handles that cannot be sent to another process.
        if isinstance(self.given, str):
            return PyomoSolver, (self.given,)
        return _rebuilt, (self.name, self.options)

    @property
    def options(self) -> dict[str, Any]:
        config = getattr(self.solver, "config", None)
        given = getattr(self.solver, "options", None) or getattr(config, "solver_options", {})
        return dict(given.items())

    @property
    def is_configured(self) -> bool:
        """Whether the user set options that its name alone would not bring back."""
        return not isinstance(self.given, str) and bool(set(self.options) - {"solver"})

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        cost = Program.of(model.graph, [model.cost])
        if self.name == "highs" and cost.degrees(set(names_of(model.variables)))[0] == NONLINEAR:
            sizes = replace(sizes, cost=sizes.cost / _CURVED_COST_FACTOR)
        return _Blocks(self, model, weights, sizes, search)

    def run(self, model: Any, gap: float | None) -> _Ending:
        """Solve a Pyomo model, and load the values that it finds."""
        classes = [c.__name__ for c in type(self.solver).__mro__]
        options, timed = {}, math.isfinite(seconds := max(time_left(), _LEAST_SECONDS))
        if self.name == "highs":
            # HiGHS can cycle for ever on a quadratic objective.
            options = {"qp_iteration_limit": 10_000 + 10 * model.nvariables()} | self.options
        if gap is not None:
            options = (options or self.options) | {self._gap_option(): gap}
        if "SolverBase" in classes and not any("Legacy" in name for name in classes):
            given: dict[str, Any] = {"time_limit": seconds} if timed else {}
            given |= {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
            results = self.solver.solve(model, solver_options=options or self.options, **given)
            condition = results.termination_condition.name
            if found := _has_values(condition, results.incumbent_objective is not None):
                results.solution_loader.load_vars()
            if _STATUSES.get(condition) is Status.OPTIMAL and hasattr(model, "dual"):
                model.dual.update(results.solution_loader.get_duals())
            return _Ending(condition, found, results.objective_bound)
        given = ({"options": options} if options else {}) | (
            {"timelimit": seconds} if timed else {}
        )
        results = self.solver.solve(model, load_solutions=False, **given)
        condition = str(results.solver.termination_condition)
        if found := _has_values(condition, len(results.solution) > 0):
            results.solver.status = SolverStatus.ok
            model.solutions.load_from(results)
        return _Ending(condition, found, results.problem.lower_bound)

    def _gap_option(self) -> str:
        for family, option in _GAP_OPTIONS.items():
            if family in self.name.lower():
                return option
        raise InputError(
            f"mip_gap is not known for the solver {self.name!r}. Set its own option for the gap."
        )


def _has_values(condition: str, incumbent: bool) -> bool:
    status = _STATUSES.get(condition)
    limited = status is Status.CUT_SHORT or condition in _OTHER_LIMITS
    return status is Status.OPTIMAL or (limited and incumbent)


@dataclass(frozen=True)
class _Blocks:
    backend: PyomoSolver
    model: PointModel
    weights: Array
    sizes: Sizes
    search: Search

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model, name = self.model, self.backend.name
        held = self.search.hold_integers
        level = SingleLevel(model, parameters, self.weights, start, self.sizes, held)
        if level.broken:
            return Outcome(Status.INFEASIBLE, f"{level.broken[0]} cannot hold", name)
        if not (searched := model.has_integers and not held):
            level.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        condition, found, bound = _Ending("optimal", True)
        if level.has_variables:
            try:
                with _leaving_no_trace():
                    gap = self.search.gap if searched else None
                    condition, found, bound = self.backend.run(level.model, gap)
            except InputError:
                raise
            except Exception as error:
                # Pyomo kills a program that is out of time, and then finds no results.
                status = Status.REFUSED if time_left() else Status.CUT_SHORT
                return Outcome(status, f"{type(error).__name__}: {error}", name)
        status = _STATUSES.get(condition, Status.CUT_SHORT if found else Status.FAILED)
        if not found:
            return Outcome(status, condition, name)
        values = level.values() | model.parameter_values(parameters)
        for variable in model.variables:
            value = values[variable.name]
            if variable.integer and np.abs(value - np.round(value)).max() > _FRACTIONAL:
                if status is Status.CUT_SHORT:
                    return Outcome(status, condition, name)
                raise SolveError(
                    f"The solver {name!r} left the integer variable {variable.name!r} fractional. "
                    "Use a mixed-integer solver, leave solver= out, or pin the variable with fix=."
                )
            value = np.round(value) + 0.0 if variable.integer else value
            values[variable.name] = np.clip(value, variable.lower, variable.upper)
        outcome = Outcome(status, condition, name, values, self._multipliers(level))
        if searched and isinstance(bound, float | int) and math.isfinite(bound):
            objective = pyo.value(level.model.objective)
            left, unit = max(objective - bound, 0.0), self.sizes.cost / len(self.weights)
            proven = left <= CLOSED * max(abs(objective), 10.0)
            outcome = replace(outcome, gap=unit * left, proven=proven)
        outcome = verified(outcome, model, self.weights, self.sizes)
        lost = condition in _OTHER_LIMITS and not outcome.feasible
        return Outcome(Status.FAILED, condition, name) if lost else outcome

    def _multipliers(self, level: SingleLevel) -> dict[str, Array]:
        duals, rows = getattr(level.model, "dual", None), self.model.rows
        if not duals:
            return {}
        units = self.sizes.cost / len(self.weights) / self.sizes.of_rows(rows)
        return {
            row.name: unit * np.abs([duals.get(c, 0.0) for c in level.constraints[row.name]])
            for row, unit in zip(rows, units, strict=True)
        }


@contextlib.contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """A Pyomo solve logs, and marks the variables of every other model as stale."""
    with _LOCK, unlogged("pyomo"):
        flags = dict(vars(StaleFlagManager))
        try:
            yield
        finally:
            vars(StaleFlagManager).update(flags)


def _name_of(solver: Any) -> str:
    appsi = "appsi_" if ".appsi." in str(type(solver).__mro__) else ""
    classes = [c.__name__ for c in type(solver).__mro__ if "Legacy" not in c.__name__]
    return appsi + str(getattr(solver, "name", None) or classes[0].lower())


def is_registered(name: str) -> bool:
    """Whether Pyomo knows this name. It would take any other as a program to run."""
    _register_solvers(name)
    return name in SolverFactory


def _register_solvers(name: str) -> None:
    import pyomo.environ  # noqa: F401

    if name == "pounce":
        with contextlib.suppress(ImportError):
            import pyomo_pounce  # noqa: F401


def _by_name(name: str) -> Any:
    name = _ALIASES.get(name, name)
    _register_solvers(name)
    with unlogged("pyomo"):
        solver = SolverFactory(name)
        available = solver.available(exception_flag=False)
    if not available:
        raise InputError(
            f"Pyomo has no working solver named {name!r}. Install it, or leave solver= out to use "
            "the built-in solvers."
        )
    if name in ("highs", "appsi_highs"):
        for key, value in (HIGHS | FINE_INTEGERS).items():
            solver.options[key] = value
    return solver


def _rebuilt(name: str, options: dict[str, Any]) -> PyomoSolver:
    solver = _by_name(name)
    for key, value in options.items():
        solver.options[key] = value
    return PyomoSolver(solver)
