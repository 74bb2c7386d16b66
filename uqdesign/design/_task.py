"""A problem, read once and ready to be solved under any rule."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqdesign.criteria import Flexible, Limit, Probable
from uqdesign.design._assembly import assemble
from uqdesign.design._extensive_form import solve_design
from uqdesign.design._policy_recovery import settled
from uqdesign.design._pricing import Design
from uqdesign.design._problem import Problem, check_problem, limits_of
from uqdesign.design._record import LimitRecord, SolveRecord, Unproven
from uqdesign.design._solution import Solution, basis_of
from uqdesign.errors import InputError, SolveError
from uqdesign.model import PointModel, Values
from uqdesign.model.expressions import Graph
from uqdesign.model.scaling import rows_with_a_huge_m
from uqdesign.operation import FlexibilitySearch, box_of
from uqdesign.rules import Points, points_of
from uqdesign.solvers import BuiltInSolver, Optimiser, Search, Solver
from uqdesign.solvers.compiled import is_convex
from uqdesign.solvers.external import PyomoSolver
from uqdesign.support import Array, instance, listing, number, stage, suggestion, untimed, warn
from uqdesign.uncertainty import by_member

# A single-level problem past either of these would not fit in a workstation's memory.
_MOST_POINTS, _MOST_VARIABLES = 200_000, 5_000_000
# The rounds in which `Flexible` may add its worst points.
MOST_WORST_POINTS = 40


@dataclass(frozen=True)
class Task:
    problem: Problem
    whole: PointModel
    """The model of one point, before `fix` is applied."""
    backend: Solver
    fix: Mapping[str, float]
    limits: Sequence[Limit]
    """The limits to impose: the problem's own, or those with calibration's back-offs."""
    search: Search = field(default_factory=Search)
    given: bool = False
    """Whether the design is the user's own, to be reported on however badly it does."""

    @cached_property
    def model(self) -> PointModel:
        return self.whole.with_pinned(self.fix)

    @classmethod
    def of(
        cls,
        problem: Problem,
        fix: Mapping[str, float] | None = None,
        solver: Any = None,
        after: "Task | None" = None,
    ) -> "Task":
        """What has been compiled for the task that this comes `after` serves it too."""
        check_problem(problem)
        backend: Solver = BuiltInSolver() if solver is None else PyomoSolver(solver)
        model = problem._read(after.whole.graph if after else Graph())
        return cls(problem, model, backend, {}, limits_of(problem)).fixing(fix)

    @classmethod
    def behind(cls, solution: Solution) -> "Task":
        """The task that gave this solution, whatever has happened to the user's model since."""
        basis = basis_of(solution)
        fix, backend = basis.optimum.fix, basis.policy.backend
        return cls(solution.problem, basis.whole, backend, fix, basis.imposed)

    def fixing(self, fix: Any, argument: str = "fix") -> "Task":
        if fix is None:
            return self
        fix = fix.to_dict() if hasattr(fix, "to_dict") else fix
        instance(fix, Mapping, argument, "a dict from design variables to values")
        values = {
            name: self._fixed_value(name, value, argument)
            for name, value in by_member(fix, "value").items()
        }
        return replace(self, fix={**self.fix, **values})

    @property
    def has_chances(self) -> bool:
        return any(isinstance(limit, Probable) for limit in self.limits)

    @property
    def most_points(self) -> int:
        return min(_MOST_POINTS, _MOST_VARIABLES // max(len(self.model.operating), 1))

    def points(self, rule: Any) -> Points:
        points = points_of(rule, self.problem.all_inputs, self.most_points)
        if (points.weights < 0).any():
            raise InputError(
                f"{rule!r} has negative weights, which would reward bad operation at those points. "
                "It can propagate, but not optimise. Use ThinnedSC51() or Sobol(1024)."
            )
        return points

    def solve(self, rule: Any, points: Points | None = None, patient: bool = True) -> Solution:
        """Unless `patient`, a solve that fails does so soon, and is not diagnosed."""
        points = self.points(rule) if points is None else points
        for _ in range(MOST_WORST_POINTS):
            solution = self._solved_on(rule, points, patient)
            policy = basis_of(solution).policy
            if not len(worst := self.worst_points(policy.model, policy.solved)):
                return solution
            points = points.with_weightless(worst)
        raise SolveError("The search for a design that is operable over the whole box did not end.")

    def worst_points(self, operating: PointModel, solved: Values) -> Array:
        """Parameter values in the box of any `Flexible` at which a design cannot be operated."""
        inputs, found = self.problem.all_inputs, [np.empty((0, len(operating.parameters)))]
        for criterion in self.problem.criteria:
            if isinstance(criterion, Flexible) and not self.given:
                with stage("searching the box"), untimed():
                    box = box_of(inputs, criterion.ranges)
                    found.append(
                        FlexibilitySearch(operating, solved, self.backend, inputs, box).worst()
                    )
        return np.vstack(found)

    def _solved_on(self, rule: Any, points: Points, patient: bool) -> Solution:
        parameters = points.values.to_numpy()
        optimiser = Optimiser(self.backend, parameters, points.weights, patient, self.search)
        with stage(f"Solving on {len(points):,} point{'s' * (len(points) > 1)}"):
            design = solve_design(optimiser, self.model, self.limits, list(points.values.index))
            optimum = self._optimum(design)
        return assemble(self.problem, self.whole, self.model, rule, points, optimum, self.backend)

    def _optimum(self, design: Design) -> SolveRecord:
        outcome, unproven = design.outcome, None
        priced = settled(design)
        records = [
            LimitRecord(
                limit.bound, price, scale.size, limit.output not in priced.astray, limit.imposed_z
            )
            for limit, price, scale in zip(self.limits, priced.prices, design.scales, strict=True)
        ]
        found = priced.values
        if huge := rows_with_a_huge_m(self.model, found):
            warn(
                f"In {listing(dict.fromkeys(huge), 3)}, a big M is millions of times the "
                "quantities that it switches, so the solver may have chosen the integers "
                "wrongly. Tighten it, or the bounds of the variables in the disjunction."
            )
        convex = not huge and is_convex(design.limited, design.optimiser.parameters)
        if not (outcome.optimal and outcome.proven):
            gap = outcome.gap if math.isfinite(outcome.gap) and convex else None
            unproven = Unproven(gap, cut_short=not outcome.optimal)
        return SolveRecord(
            values={v.name: found[v.name] for v in self.model.variables if v.formula is None},
            fix=self.fix,
            limits=tuple(records),
            steering=priced.steering,
            solver=outcome.solver,
            convex=convex,
            unproven=unproven,
        )

    def _fixed_value(self, name: str, given: Any, argument: str) -> float:
        if name not in self.problem.design:
            raise InputError(
                f"{argument} names {name!r}, which is not a design variable. "
                + suggestion(name, self.problem.design)
            )
        what = f"The value in {argument} for {name!r}"
        value = number(float(given) if isinstance(given, bool | np.bool_) else given, what)
        variable = next((v for v in self.model.first_stage if v.name == name), None)
        if variable is None:
            if value != self.model.pinned[name]:
                raise InputError(f"{name!r} is already fixed in the model. Unfix it there first.")
        elif not variable.lower <= value <= variable.upper:
            raise InputError(
                f"{what} is {value:g}, outside its bounds of "
                f"{variable.lower:g} to {variable.upper:g}."
            )
        elif variable.integer and value != round(value):
            raise InputError(f"{what} is {value:g}, but the variable is an integer.")
        return value
