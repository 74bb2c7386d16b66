"""The `Solver` that wraps any Pyomo solver."""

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

# By the termination condition of either of Pyomo's solver interfaces.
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
# These mean that some other limit stopped the solver. A feasible answer is kept, and without one
# the solve has failed.
_OTHER_LIMITS = {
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
# What each family of solvers calls its option for the relative gap.
_GAP_OPTIONS = {
    "highs": "mip_rel_gap",
    "gurobi": "MIPGap",
    "cplex": "mipgap",
    "glpk": "mipgap",
    "cbc": "ratioGap",
    "scip": "limits/gap",
    "xpress": "miprelstop",
}
# Users may give the name of the package that they installed, for the name that Pyomo knows.
_ALIASES = {"highspy": "highs", "pyomo-pounce": "pounce"}
# HiGHS cycles on slight curvature, such as a tie-break's, unless the cost is scaled up.
_CURVED_COST_FACTOR = 1e3
# A solver that leaves an integer further than this from a whole number has ignored its domain.
_FRACTIONAL = 1e-4
# Some solvers take a shorter time limit for none.
_LEAST_SECONDS = 1.0
# HiGHS can cycle for ever on a quadratic objective, so it is stopped after this many iterations.
_QP_ITERATIONS = 10_000
# A larger model needs more, so each variable adds this many to that limit.
_QP_ITERATIONS_PER_VARIABLE = 10
# A gap is judged relative to the scaled objective, but to no less than this, as that may be zero.
_LEAST_OBJECTIVE_FOR_GAP = 10.0

# Pyomo's solvers share their temporary files and redirect output globally.
_LOCK = threading.RLock()


class _Ending(NamedTuple):
    """How a solve ended: Pyomo's condition, whether values were loaded, and the lower bound."""

    condition: str
    has_values: bool
    bound: float | None = None


class PyomoSolver:
    """A Pyomo solver, given as an object or by name, as a `Solver`."""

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

    def refusal(self, model: PointModel) -> str | None:
        """A Pyomo solver says what it cannot take only when it is run."""
        return None

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        cost = Program.of(model.graph, [model.cost])
        if self.name == "highs" and cost.degrees(set(names_of(model.variables)))[0] == NONLINEAR:
            sizes = replace(sizes, cost=sizes.cost / _CURVED_COST_FACTOR)
        return _Blocks(self, model, weights, sizes, search)

    def run(self, model: Any, gap: float | None) -> _Ending:
        """Solve a Pyomo model, and load the values that it finds."""
        seconds = max(time_left(), _LEAST_SECONDS)
        options = {}
        if self.name == "highs":
            limit = _QP_ITERATIONS + _QP_ITERATIONS_PER_VARIABLE * model.nvariables()
            options = {"qp_iteration_limit": limit} | self.options
        if gap is not None:
            options = (options or self.options) | {self._gap_option(): gap}
        classes = [c.__name__ for c in type(self.solver).__mro__]
        if "SolverBase" in classes and not any("Legacy" in name for name in classes):
            return self._run_contrib(model, options, seconds)
        return self._run_legacy(model, options, seconds)

    def _run_contrib(self, model: Any, options: dict[str, Any], seconds: float) -> _Ending:
        """Solve through the interface of `pyomo.contrib.solver`."""
        keywords: dict[str, Any] = {}
        if math.isfinite(seconds):
            keywords["time_limit"] = seconds
        results = self.solver.solve(
            model,
            solver_options=options or self.options,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **keywords,
        )
        condition = results.termination_condition.name
        found = _has_values(condition, results.incumbent_objective is not None)
        if found:
            results.solution_loader.load_vars()
        if _STATUSES.get(condition) is Status.OPTIMAL and hasattr(model, "dual"):
            model.dual.update(results.solution_loader.get_duals())
        return _Ending(condition, found, results.objective_bound)

    def _run_legacy(self, model: Any, options: dict[str, Any], seconds: float) -> _Ending:
        """Solve through the interface of `pyomo.opt`."""
        keywords: dict[str, Any] = {}
        if options:
            keywords["options"] = options
        if math.isfinite(seconds):
            keywords["timelimit"] = seconds
        results = self.solver.solve(model, load_solutions=False, **keywords)
        condition = str(results.solver.termination_condition)
        found = _has_values(condition, len(results.solution) > 0)
        if found:
            # Pyomo refuses to load the results of a solve that was cut short.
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
    """Whether a solve left values to load: an optimum, or an incumbent when it met a limit."""
    status = _STATUSES.get(condition)
    limited = status is Status.CUT_SHORT or condition in _OTHER_LIMITS
    return status is Status.OPTIMAL or (limited and incumbent)


@dataclass(frozen=True)
class _Blocks:
    """The extensive form for given weights. Each solve builds it anew, as Pyomo blocks."""

    pyomo_solver: PyomoSolver
    model: PointModel
    weights: Array
    sizes: Sizes
    search: Search

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model = self.model
        name = self.pyomo_solver.name
        held = self.search.hold_integers
        extensive = SingleLevel(model, parameters, self.weights, start, self.sizes, held)
        if extensive.broken:
            return Outcome(Status.INFEASIBLE, f"{extensive.broken[0]} cannot hold", name)
        searched = model.has_integers and not held
        if not searched:
            extensive.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        condition, found, bound = _Ending("optimal", True)
        if extensive.has_variables:
            try:
                with _leaving_no_trace():
                    gap = self.search.gap if searched else None
                    condition, found, bound = self.pyomo_solver.run(extensive.model, gap)
            except InputError:
                raise
            except Exception as error:
                # Pyomo kills a program that is out of time, and then finds no results.
                status = Status.REFUSED if time_left() else Status.CUT_SHORT
                return Outcome(status, f"{type(error).__name__}: {error}", name)
        status = _STATUSES.get(condition, Status.CUT_SHORT if found else Status.FAILED)
        if not found:
            return Outcome(status, condition, name)
        values = extensive.values() | model.parameter_values(parameters)
        for variable in model.variables:
            value = values[variable.name]
            if variable.integer and np.abs(value - np.round(value)).max() > _FRACTIONAL:
                if status is Status.CUT_SHORT:
                    return Outcome(status, condition, name)
                raise SolveError(
                    f"The solver {name!r} left the integer variable {variable.name!r} fractional. "
                    "Use a mixed-integer solver, leave solver= out, or pin the variable with fix=."
                )
            if variable.integer:
                # Adding zero turns −0.0 into 0.0.
                value = np.round(value) + 0.0
            values[variable.name] = np.clip(value, variable.lower, variable.upper)
        outcome = Outcome(status, condition, name, values, self._multipliers(extensive))
        if searched and isinstance(bound, float | int) and math.isfinite(bound):
            objective = pyo.value(extensive.model.objective)
            scaled_gap = max(objective - bound, 0.0)
            unit = self.sizes.cost / len(self.weights)
            proven = scaled_gap <= CLOSED * max(abs(objective), _LEAST_OBJECTIVE_FOR_GAP)
            outcome = replace(outcome, gap=unit * scaled_gap, proven=proven)
        outcome = verified(outcome, model, self.weights, self.sizes)
        if condition in _OTHER_LIMITS and not outcome.feasible:
            return Outcome(Status.FAILED, condition, name)
        return outcome

    def _multipliers(self, extensive: SingleLevel) -> dict[str, Array]:
        """Return the magnitudes of each row's multipliers in the user's units, if there are any."""
        duals = getattr(extensive.model, "dual", None)
        rows = self.model.rows
        if not duals:
            return {}
        units = self.sizes.cost / len(self.weights) / self.sizes.of_rows(rows)
        return {
            row.name: unit * np.abs([duals.get(c, 0.0) for c in extensive.constraints[row.name]])
            for row, unit in zip(rows, units, strict=True)
        }


@contextlib.contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """Keep a Pyomo solve from logging, and from marking other models' variables as stale."""
    with _LOCK, unlogged("pyomo"):
        flags = dict(vars(StaleFlagManager))
        try:
            yield
        finally:
            vars(StaleFlagManager).update(flags)


def _name_of(solver: Any) -> str:
    """Return the name under which `SolverFactory` would make a solver like this one."""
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
