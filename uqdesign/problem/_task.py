"""A problem, read once and ready to be solved under any rule."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqdesign.criteria import (
    Limit,
    Specification,
    least_margin,
    probabilities_among,
    statistics_among,
)
from uqdesign.errors import InputError
from uqdesign.model import PointModel, Row, Staging, Values, names_of
from uqdesign.model.expressions import Graph, is_number
from uqdesign.model.scaling import measured_sizes
from uqdesign.problem._problem import Problem, check_problem
from uqdesign.problem._sources import PlantKind
from uqdesign.problem._stages import staging_of
from uqdesign.rules import Points, Rule, points_of
from uqdesign.solvers import BuiltInSolver, Solver
from uqdesign.solvers.external import PyomoSolver
from uqdesign.support import instance, number, suggestion
from uqdesign.uncertainty import Inputs, by_member

# An extensive form with more points would not fit in a workstation's memory.
_MOST_POINTS = 200_000
# Nor would one with more variables over all its points.
_MOST_VARIABLES = 5_000_000
# Of a constraint's size: solvers miss by less, so a design that misses by more has broken it.
_BROKEN = 1e-6
# A design may make every term of a constraint vanish. Round-off then goes by this share of the size
# that the constraint has at the model's initial values.
_SHARE_OF_INITIAL_SIZE = 1e-2


@dataclass(frozen=True)
class Task:
    problem: Problem
    full_model: PointModel
    """The model of one point, before `fix` is applied."""
    solver: Solver
    specification: Specification
    """The problem's own, unless a study has changed it."""
    fix: Mapping[str, float] = field(default_factory=dict)
    given: bool = False
    """Whether the design is the user's own, to be reported on however badly it does."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        fix: Mapping[str, float] | None = None,
        solver: object = None,
        after: "Task | None" = None,
        runs: int | None = None,
        argument: str = "fix",
    ) -> "Task":
        """What has been compiled for the task that this comes `after` serves it too."""
        check_problem(problem)
        if problem.kind is PlantKind.SIMULATOR and solver is not None:
            raise InputError("A simulator has no equations to give a solver. Leave solver= out.")
        if problem.kind is not PlantKind.SIMULATOR and runs is not None:
            raise InputError("runs= counts the runs of a Simulator, and this is a Pyomo model.")
        problem._make_ready(_numbers_among(fix), runs)
        chosen: Solver = BuiltInSolver() if solver is None else PyomoSolver(solver)
        model = problem._read(after.full_model.graph if after else Graph())
        return cls(problem, model, chosen, Specification(problem.criteria)).fixing(fix, argument)

    @cached_property
    def model(self) -> PointModel:
        """With `fix` applied. A given design is operated even if it breaks a constraint."""
        if not self.given:
            return self._pinned
        broken = set(names_of(self._broken_by_fixing))
        return self._pinned.copy(rows=[row for row in self._pinned.rows if row.name not in broken])

    @property
    def inputs(self) -> Inputs:
        return self.problem.all_inputs

    @property
    def limits(self) -> list[Limit]:
        return self.specification.limits

    @property
    def design(self) -> tuple[str, ...]:
        """The problem's design variables, less any that a study lets adapt."""
        adapting = set(names_of(self.model.operating))
        return tuple(name for name in self.problem.design if name not in adapting)

    @property
    def kind(self) -> PlantKind:
        return self.problem.kind

    @cached_property
    def staging(self) -> Staging:
        return staging_of(self.model, self.problem.stages)

    @property
    def adapting_controls(self) -> tuple[str, ...]:
        """The variables of a simulator that are neither designed nor follow a law."""
        decided = [*self.problem.design, *self.problem.controls]
        return tuple(name for name in self.problem.model.variables if name not in decided)

    @property
    def most_points(self) -> int:
        return min(_MOST_POINTS, _MOST_VARIABLES // max(len(self.model.operating), 1))

    def points(self, rule: Rule) -> Points:
        points = points_of(rule, self.inputs, self.most_points)
        if (points.weights < 0).any():
            raise InputError(
                f"{rule!r} has negative weights, which would reward bad operation at those points. "
                "It can propagate, but not optimise. Use ThinnedSC51() or Sobol(1024)."
            )
        return points

    def broken_constraints(self, values: Values) -> dict[str, float]:
        """By how much a design misses each constraint on the design alone."""
        model = self.model
        rows = [*self._broken_by_fixing, *itertools.compress(model.rows, model.stands_once())]
        design = {name: values[name] for name in names_of(model.first_stage)}
        if not rows:
            return {}
        alone = model.copy(rows=rows)
        misses = alone.violations(design, np.ones(1))[:, 0]
        if not misses.any():
            return {}
        at_design = measured_sizes(alone, model.completed(design)).of_rows(rows)
        at_start = measured_sizes(alone, model.completed({})).of_rows(rows)
        sizes = np.maximum(at_design, _SHARE_OF_INITIAL_SIZE * at_start)
        return {
            row.label: float(miss)
            for row, miss, size in zip(rows, misses, sizes, strict=True)
            if not (row.always_holds if is_number(row.body) else miss <= _BROKEN * size)
        }

    # Tasks derived from this one.

    def fixing(self, fix: Any, argument: str = "fix") -> "Task":
        """With these design variables pinned. `argument` is what messages call them."""
        if fix is None:
            return self
        if hasattr(fix, "to_dict"):
            fix = fix.to_dict()
        instance(fix, Mapping, argument, "a dict from design variables to values")
        values = {
            name: self._fixed_value(name, value, argument)
            for name, value in by_member(fix, "value").items()
        }
        return replace(self, fix={**self.fix, **values})

    def with_model(self, model: PointModel) -> "Task":
        """For a model that was derived from `self.model`, and so has `fix` applied already."""
        return replace(self, full_model=model, fix={})

    def with_limits(self, limits: Sequence[Limit]) -> "Task":
        return replace(self, specification=self.specification.with_limits(limits))

    def with_hard_conditions(self) -> "Task":
        """With no limit on a probability: the conditions of each must hold at every point."""
        model = self.model.copy()
        for k, limit in probabilities_among(self.limits).items():
            for name, margin in limit.margins(model).items():
                model.rows.append(
                    Row(f"{name} (limit {k + 1})", least_margin(model, name, 1.0) - margin)
                )
        return self.with_model(model).with_limits(list(statistics_among(self.limits).values()))

    @cached_property
    def _pinned(self) -> PointModel:
        return self.full_model.with_pinned(self.fix)

    @cached_property
    def _broken_by_fixing(self) -> list[Row]:
        return [row for row in self._pinned.rows if is_number(row.body) and not row.always_holds]

    def _fixed_value(self, name: str, given: object, argument: str) -> float:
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


def _numbers_among(fix: Any) -> dict[str, float]:
    """What is wrong with the rest is said once the model has been read."""
    pairs = fix.items() if hasattr(fix, "items") else ()
    return {name: float(x) for name, x in pairs if isinstance(x, numbers.Real) and math.isfinite(x)}
