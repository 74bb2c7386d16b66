"""What it is worth to model the uncertainty, to know the parameters, and to adapt the controls."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.design import (
    Problem,
    Solution,
    Task,
    basis_of,
    default_budget,
    solve_design,
    solve_task,
    variable_names,
)
from uqdesign.errors import InfeasibleError, InputError, SolveError
from uqdesign.model import PointModel, as_values
from uqdesign.operation import Operator
from uqdesign.rules import Nominal, Sobol
from uqdesign.solvers import Optimiser
from uqdesign.support import (
    Block,
    Result,
    assignments,
    held_warnings,
    settle_seed,
    suggestion,
    warn,
)
from uqdesign.uncertainty import Uncertainty

# With no rule: the points of each check; and as shares of a figure, a difference from the checks
# that is accepted, and one between them that is warned of.
_MOST_POINTS, _CLOSE, _ROUGH = 1024, 0.01, 0.1
LOCAL_OPTIMA = "Convexity is not proven, so this compares local optima and may be off either way."


@dataclass(frozen=True, repr=False, eq=False)
class ValueOfInformation(Result):
    """Differences in the expected objective, each positive where `solution` or knowledge gains.

    Attributes:
        vss: The value of the stochastic solution: what the nominal design would lose.
        evpi: The expected value of perfect information: the gain from designing after the fact.
        setpoint_price: What it would cost to fix the `setpoints` up front; NaN if none was named.
        table: The expected objective of each way of deciding.
        notes: Where the assumptions behind these figures fail.
    """

    solution: Solution
    vss: float
    evpi: float
    setpoint_price: float
    table: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def gains(self) -> pd.Series:
        values = {
            "value of the stochastic solution (VSS)": self.vss,
            "expected value of perfect information (EVPI)": self.evpi,
        }
        if not math.isnan(self.setpoint_price):
            values["price of fixed setpoints"] = self.setpoint_price
        return pd.Series(values)

    def _summary(self) -> list[Block]:
        headline = f"Value of information, on the points of {self.solution.rule!r}"
        return [headline, self.gains.to_frame("value"), self.table, *self.notes]


def value_of_information(
    problem: Problem,
    rule: Any = None,
    *,
    setpoints: Sequence[Any] = (),
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: Any = None,
) -> ValueOfInformation:
    """The VSS, the EVPI and, for the controls named in `setpoints`, the price of fixing them.

    All are found on the same points, which with no rule are checked against two other sets.
    Where an assumption fails, it warns and keeps a note.
    """
    task = Task.of(problem, fix, solver)
    held = _with_setpoints(task, setpoints)
    found = _value_of(task, solve_task(task, rule, seed), held)
    if rule is None and isinstance(problem.inputs, Uncertainty):
        found = _confirmed(task, found, held, settle_seed(seed))
    for note in found.notes:
        warn(note)
    return found


def _confirmed(
    task: Task, found: ValueOfInformation, held: PointModel | None, seed: int
) -> ValueOfInformation:
    """A rule that suits the objective may not suit these differences, so two others check it."""
    size = 2 ** (min(default_budget(task), _MOST_POINTS).bit_length() - 1)
    try:
        with held_warnings():
            first, second = (
                _value_of(task, task.solve(Sobol(size, seed + k)), held) for k in (1, 2)
            )
    except SolveError as error:
        return replace(
            found, notes=(*found.notes, f"Other points could not check these figures. {error}")
        )
    noise, middle = (first.gains - second.gains).abs(), (first.gains + second.gains) / 2
    round_off = 1e-6 * abs(found.solution.objective)
    if ((found.gains - middle).abs() > 2 * noise + _CLOSE * middle.abs() + round_off).any():
        found = first
    if rough := noise[noise > _ROUGH * middle.abs() + round_off].to_dict():
        note = f"On other points, the figures differ by this much: {assignments(rough)}."
        found = replace(found, notes=(*found.notes, note))
    return found


def _value_of(task: Task, solution: Solution, held: PointModel | None) -> ValueOfInformation:
    study, sense = _Study(task, solution), task.model.sense
    costs = {
        "perfect information": study.with_hindsight(),
        "stochastic design": sense * solution.objective,
        "nominal design": study.with_nominal_design(),
    }
    if held is not None:
        costs["fixed setpoints"] = study.cost(held, "Fixed setpoints")
    if task.limits:
        study.notes.append(
            "Statistical limits tie the points together. Each way of deciding must meet them over "
            "all the points as the rule predicts, which Monte Carlo may not bear out."
        )
    if solution.optimality != "global":
        study.notes.append(LOCAL_OPTIMA)
    best = costs["stochastic design"]
    return ValueOfInformation(
        solution=solution,
        vss=costs["nominal design"] - best,
        evpi=best - costs["perfect information"],
        setpoint_price=costs.get("fixed setpoints", math.nan) - best,
        table=(sense * pd.Series(costs)).to_frame("objective").rename_axis("deciding with"),
        notes=tuple(study.notes),
    )


def _with_setpoints(task: Task, setpoints: Any) -> PointModel | None:
    problem, model = task.problem, task.model
    names = variable_names(problem.model, setpoints, "setpoints")
    operating = [variable.name for variable in model.operating if not variable.internal]
    for name in names:
        if name not in operating:
            raise InputError(
                f"setpoints names {name!r}, which is not an operating variable. "
                + suggestion(name, operating)
            )
    if not names:
        return None
    return model.copy(
        shared=model.shared + [v for v in model.operating if v.name in names],
        operating=[v for v in model.operating if v.name not in names],
    )


class _Study:
    """Expected costs on the solution's points, and notes on those that need one."""

    def __init__(self, task: Task, solution: Solution) -> None:
        self._task, self._solution, self._points = task, solution, solution.points
        self._optimiser = Optimiser(
            task.backend, self._points.values.to_numpy(), self._points.weights
        )
        self.notes: list[str] = []

    def cost(self, model: PointModel, what: str) -> float:
        labels = list(self._points.values.index)
        try:
            design = solve_design(self._optimiser, model, self._task.limits, labels)
        except InfeasibleError as error:
            self.notes.append(f"{what} cannot be operated as required, at any cost. {error}")
            return math.inf
        except SolveError as error:
            self.notes.append(f"{what} could not be solved. {error}")
            return math.nan
        return self._optimiser.expected(model, design.outcome.values)

    def with_nominal_design(self) -> float:
        try:
            nominal = self._task.solve(Nominal())
        except SolveError as error:
            self.notes.append(f"There is no nominal design, and so no VSS. {error}")
            return math.nan
        return self.cost(
            self._task.model.with_pinned(nominal.design.to_dict()), "The nominal design"
        )

    def with_hindsight(self) -> float:
        """Every variable adapts to the parameters, the design included."""
        model = self._task.model
        free = model.copy(shared=[], operating=model.shared + model.operating)
        if self._task.limits and not free.has_integers:
            return self.cost(free, "The design with hindsight")
        if self._task.limits:
            self.notes.append(
                "With hindsight the limits were left out, so the EVPI is an upper bound."
            )
        parameters, weights = self._optimiser.parameters, self._points.weights
        solved = basis_of(self._solution).optimum.values | model.parameter_values(parameters)
        solved = {name: np.broadcast_to(values, len(weights)) for name, values in solved.items()}
        operator = Operator(free, self._task.backend, solved)
        operation = operator.operate(parameters, solved)
        if not operation.operated.all():
            self.notes.append(
                f"With hindsight, {(~operation.operated).sum()} points could not be solved or are "
                "unbounded, so there is no EVPI."
            )
            return math.nan
        return self._optimiser.expected(free, as_values(operator.own, operation.values.T))
