"""The `Solver` that wraps any Pyomo solver."""

import contextlib
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.staleflag import StaleFlagManager

from uqdesign.errors import InputError, SolveError
from uqdesign.model import PointModel, Values, names_of
from uqdesign.model.expressions import NONLINEAR, Program
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._built_in import BuiltInSolver
from uqdesign.solvers._solver import (
    Effort,
    Outcome,
    Prepared,
    Search,
    Status,
    expected_cost,
    verified,
)
from uqdesign.solvers._structured import refined
from uqdesign.solvers.external._interfaces import OTHER_LIMITS, STATUSES, Ending, run
from uqdesign.solvers.external._recipe import Recipe, check_available
from uqdesign.solvers.external._single_level import SingleLevel
from uqdesign.solvers.linear import CLOSED
from uqdesign.support import Array, time_left, unlogged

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
_GLOBAL_SOLVERS = "scip", "baron", "couenne"
# A solver's presolve may not tell infeasible from unbounded, and GLPK's then says only "other".
# With each is what it means if the constraints can hold.
_AMBIGUOUS = {"infeasibleOrUnbounded": "unbounded", "other": "other"}
# Of the cost's size: two solvers whose costs differ by less have found the same optimum.
_SAME_OPTIMUM = 1e-4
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


class PyomoSolver:
    """A Pyomo solver, given as an object or by name, as a `Solver`."""

    compiled = False

    def __init__(self, solver: Any) -> None:
        self._recipe = Recipe.of(solver)
        if isinstance(solver, str):
            check_available(self._recipe)
        self.name = self._recipe.name
        self.is_configured = self._recipe.is_configured

    def refusal(self, model: PointModel) -> str | None:
        """For the most part, a Pyomo solver says what it cannot take only when it is run."""
        is_global = any(family in self.name.lower() for family in _GLOBAL_SOLVERS)
        if is_global and any(law.rounding in model.settings for law in model.laws):
            return (
                f"The solver {self.name!r} searches for a proof, and would never end: the gains of "
                "a control law that saturates have no bounds. Leave solver= out, or use a local "
                "solver such as Ipopt."
            )
        return None

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        if refusal := self.refusal(model):
            raise InputError(refusal)
        cost = Program.of(model.graph, [model.cost])
        if self.name == "highs" and cost.degrees(set(names_of(model.variables)))[0] == NONLINEAR:
            sizes = replace(sizes, cost=sizes.cost / _CURVED_COST_FACTOR)
        return _Blocks(self, model, weights, sizes, search)

    def run(self, model: Any, gap: float | None) -> Ending:
        """Solve a Pyomo model, and load the values that it finds, and any duals."""
        try:
            ending = self._run(model, gap)
        except InputError:
            raise
        except Exception:
            if not hasattr(model, "dual"):
                raise
            # Solvers that have no duals, or none for this model, each raise something else.
            model.del_component("dual")
            ending = self._run(model, gap)
        if ending.condition in _AMBIGUOUS and not ending.has_values:
            # With nothing to minimise, it cannot be unbounded.
            model.objective.set_value(0.0 * next(model.component_data_objects(pyo.Var)))
            if self._run(model, None).has_values:
                return Ending(_AMBIGUOUS[ending.condition], has_values=False)
            if ending.condition == "infeasibleOrUnbounded" or "glpk" in self.name:
                return Ending("infeasible", has_values=False)
        return ending

    def _run(self, model: Any, gap: float | None) -> Ending:
        defaults = {}
        if self.name == "highs":
            limit = _QP_ITERATIONS + _QP_ITERATIONS_PER_VARIABLE * model.nvariables()
            defaults["qp_iteration_limit"] = limit
        options = defaults | self._recipe.options
        if gap is not None:
            options[self._gap_option()] = gap
        return run(self._recipe.solver(options), model, max(time_left(), _LEAST_SECONDS))

    def _gap_option(self) -> str:
        for family, option in _GAP_OPTIONS.items():
            if family in self.name.lower():
                return option
        raise InputError(
            f"mip_gap is not known for the solver {self.name!r}. Set its own option for the gap."
        )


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
        condition, found, bound = Ending("optimal", True)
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
        status = STATUSES.get(condition, Status.CUT_SHORT if found else Status.FAILED)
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
        if condition in OTHER_LIMITS and not outcome.feasible:
            return Outcome(Status.FAILED, condition, name)
        if outcome.optimal and not searched and not outcome.multipliers and model.rows:
            return self._with_multipliers(outcome, parameters)
        return outcome

    def _with_multipliers(self, outcome: Outcome, parameters: Array) -> Outcome:
        """For a solver that has none: those of a built-in solve from its answer, if that agrees."""
        if BuiltInSolver().refusal(self.model):
            return outcome
        local = self._built_in.solve(parameters, outcome.values)
        if not local.optimal:
            return outcome
        theirs, ours = (expected_cost(self.model, o.values, self.weights) for o in (outcome, local))
        if abs(ours - theirs) > _SAME_OPTIMUM * self.sizes.cost:
            return outcome
        return refined(outcome, local, self.model, self.weights, self.sizes)

    @cached_property
    def _built_in(self) -> Prepared:
        held = Search(hold_integers=True)
        return BuiltInSolver().prepare(self.model, self.weights, self.sizes, Effort.CLOSE, held)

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
