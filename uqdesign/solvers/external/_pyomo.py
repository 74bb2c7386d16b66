"""The back end for any Pyomo solver."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverFactory

from uqdesign.errors import InputError, SolveError
from uqdesign.model import PointModel, Values, names_of
from uqdesign.model.expressions import NONLINEAR, Program
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._backend import Effort, Outcome, Prepared, Status, fault_in
from uqdesign.solvers.compiled import HIGHS
from uqdesign.solvers.external._single_level import SingleLevel
from uqdesign.support import Array, unlogged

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
}
_ALIASES = {"highspy": "highs", "pyomo-pounce": "pounce"}
# HiGHS cycles on slight curvature, such as a tie-break's, unless the cost is scaled up.
_CURVED_COST_FACTOR = 1e3
# A solver that leaves an integer further than this from a whole number has ignored its domain.
_FRACTIONAL = 1e-4

# Pyomo's solvers share their temporary files and redirect output globally.
_LOCK = threading.RLock()


class PyomoBackend:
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
            return PyomoBackend, (self.given,)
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
        self,
        model: PointModel,
        weights: Array,
        sizes: Sizes,
        effort: Effort,
        hold_integers: bool = False,
    ) -> Prepared:
        cost = Program.of(model.graph, [model.cost])
        if self.name == "highs" and cost.degrees(set(names_of(model.variables)))[0] == NONLINEAR:
            sizes = replace(sizes, cost=sizes.cost / _CURVED_COST_FACTOR)
        return _Blocks(self, model, weights, sizes, hold_integers)

    def run(self, model: Any) -> str:
        """Solve a Pyomo model, load it only if it is optimal, and return why the solver stopped."""
        classes = [c.__name__ for c in type(self.solver).__mro__]
        # HiGHS can cycle for ever on a quadratic objective.
        limit = (
            {"qp_iteration_limit": 10_000 + 10 * model.nvariables()} | self.options
            if self.name == "highs"
            else {}
        )
        if "SolverBase" in classes and not any("Legacy" in name for name in classes):
            quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
            results = self.solver.solve(model, solver_options=limit or self.options, **quiet)
            condition = results.termination_condition.name
            if _STATUSES.get(condition) is Status.OPTIMAL:
                results.solution_loader.load_vars()
                if hasattr(model, "dual"):
                    model.dual.update(results.solution_loader.get_duals())
            return condition
        results = self.solver.solve(
            model, load_solutions=False, **({"options": limit} if limit else {})
        )
        condition = str(results.solver.termination_condition)
        if _STATUSES.get(condition) is Status.OPTIMAL:
            model.solutions.load_from(results)
        return condition


@dataclass(frozen=True)
class _Blocks:
    backend: PyomoBackend
    model: PointModel
    weights: Array
    sizes: Sizes
    hold_integers: bool

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model, name = self.model, self.backend.name
        level = SingleLevel(model, parameters, self.weights, start, self.sizes, self.hold_integers)
        if level.broken:
            return Outcome(Status.INFEASIBLE, f"{level.broken[0]} cannot hold", name)
        if self.hold_integers or not model.has_integers:
            level.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        condition = "optimal"
        if level.has_variables:
            try:
                with _leaving_no_trace():
                    condition = self.backend.run(level.model)
            except Exception as error:
                return Outcome(Status.REFUSED, f"{type(error).__name__}: {error}", name)
        status = _STATUSES.get(condition, Status.FAILED)
        if status is not Status.OPTIMAL:
            return Outcome(status, condition, name)
        values = level.values() | model.parameter_values(parameters)
        for variable in model.variables:
            found = values[variable.name]
            if variable.integer and np.abs(found - np.round(found)).max() > _FRACTIONAL:
                raise SolveError(
                    f"The solver {name!r} left the integer variable {variable.name!r} fractional. "
                    "Use a mixed-integer solver, leave solver= out, or pin the variable with fix=."
                )
            found = np.round(found) + 0.0 if variable.integer else found
            values[variable.name] = np.clip(found, variable.lower, variable.upper)
        if fault := fault_in(model, values, self.weights, self.sizes):
            return Outcome(Status.FAILED, fault, name)
        return Outcome(status, condition, name, values, self._multipliers(level))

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
        for key, value in HIGHS.items():
            solver.options[key] = value
    return solver


def _rebuilt(name: str, options: dict[str, Any]) -> PyomoBackend:
    solver = _by_name(name)
    for key, value in options.items():
        solver.options[key] = value
    return PyomoBackend(solver)
