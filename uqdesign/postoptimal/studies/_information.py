"""What it is worth to model the uncertainty, to know the parameters, and to adapt the controls."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.criteria import held_always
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
from uqdesign.model import PointModel, as_values, signals_of, without_laws, without_signals
from uqdesign.operation import Operator
from uqdesign.rules import Nominal, Sobol
from uqdesign.solvers import Optimiser
from uqdesign.support import (
    Block,
    Result,
    assignments,
    figure,
    held_warnings,
    listing,
    power_of_two_within,
    settle_seed,
    stage,
    suggestion,
    warn,
)
from uqdesign.uncertainty import Uncertainty

# With no rule: the points of each check; and as shares of a figure, a difference from the checks
# that is accepted, and one between them that is warned of.
_MOST_POINTS, _CLOSE, _ROUGH = 1024, 0.01, 0.1
# Of the objective: how near a search under limits on a probability comes to the optimum.
_SEARCH_ERROR = 3e-3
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
        law_price: What the control laws lose against an operation that knows every parameter.
        sensors: For each signal of the laws, what it would cost to do without it.
    """

    solution: Solution
    vss: float
    evpi: float
    setpoint_price: float
    table: pd.DataFrame
    notes: tuple[str, ...]
    law_price: float = math.nan
    sensors: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))

    @property
    def gains(self) -> pd.Series:
        values = {
            "value of the stochastic solution (VSS)": self.vss,
            "expected value of perfect information (EVPI)": self.evpi,
        }
        if not math.isnan(self.setpoint_price):
            values["price of fixed setpoints"] = self.setpoint_price
        if not math.isnan(self.law_price):
            values["price of the control laws"] = self.law_price
        return pd.Series(values | {f"worth of measuring {s}": x for s, x in self.sensors.items()})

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

    Under control laws, also what they lose and what each sensor is worth, at a solve a sensor.
    All are found on the same points, which with no rule are checked against two other sets, unless
    there is a limit on a probability. Where an assumption fails, it warns and keeps a note.
    """
    task = Task.of(problem, fix, solver)
    held, seed = _with_setpoints(task, setpoints), settle_seed(seed)
    found = _value_of(_Study(task, solve_task(task, rule, seed), rule, seed), held)
    if rule is None and isinstance(problem.all_inputs, Uncertainty) and not task.has_chances:
        found = _confirmed(task, found, held, seed)
    for note in found.notes:
        warn(note)
    return found


def _confirmed(
    task: Task, found: ValueOfInformation, held: PointModel | None, seed: int
) -> ValueOfInformation:
    """A rule that suits the objective may not suit these differences, so two others check it."""
    size = power_of_two_within(min(default_budget(task), _MOST_POINTS))
    try:
        with held_warnings():
            first, second = (
                _value_of(_Study(task, task.solve(Sobol(size, seed + k))), held) for k in (1, 2)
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


def _value_of(study: "_Study", held: PointModel | None) -> ValueOfInformation:
    task, solution, sense = study.task, study.solution, study.task.model.sense
    costs = {
        "perfect information": study.with_hindsight(),
        "stochastic design": sense * solution.objective,
        "nominal design": study.with_nominal_design(),
    }
    if held is not None:
        costs["fixed setpoints"] = study.cost(held, "Fixed setpoints")
    if task.model.laws:
        costs |= study.with_other_sensors()
    if task.has_chances:
        study.notes.append(
            "Each way of deciding is a search of its own, so a difference of under "
            f"{figure(_SEARCH_ERROR * abs(solution.objective), 2)} means little."
        )
    elif task.limits:
        study.notes.append(
            "Statistical limits tie the points together. Each way of deciding must meet them over "
            "all the points as the rule predicts, which Monte Carlo may not bear out."
        )
    if solution.optimality != "global":
        study.notes.append(LOCAL_OPTIMA)
    best = costs["stochastic design"]
    sensors = pd.Series({s: costs[f"no {s}"] - best for s in signals_of(task.model)}, dtype=float)
    if (worse := sensors[sensors < -_SEARCH_ERROR * abs(best)]).size:
        study.notes.append(
            f"The plant did better without {listing(worse.index)}, so the solve with every signal "
            "stopped at a poor local optimum. Do not rely on these figures: try other points."
        )
    elif sensors.sum() < (costs.get("no sensors", best) - best) / 2 < math.inf:
        study.notes.append(
            "Some sensors stand in for one another: together they are worth much more than their "
            "figures add up to. Drop one at a time, and ask again."
        )
    return ValueOfInformation(
        solution=solution,
        vss=costs["nominal design"] - best,
        evpi=best - costs["perfect information"],
        setpoint_price=costs.get("fixed setpoints", math.nan) - best,
        table=(sense * pd.Series(costs)).to_frame("objective").rename_axis("deciding with"),
        notes=tuple(study.notes),
        law_price=best - costs.get("informed operation", math.nan),
        sensors=sensors,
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
        first_stage=model.first_stage + [v for v in model.operating if v.name in names],
        operating=[v for v in model.operating if v.name not in names],
    )


@dataclass
class _Study:
    """Expected costs on the solution's points, and notes on those that need one.

    Under a limit on a probability, each is found as the solution was, from the rule and the seed.
    """

    task: Task
    solution: Solution
    rule: Any = None
    seed: int = 0
    notes: list[str] = field(default_factory=list)

    @cached_property
    def _optimiser(self) -> Optimiser:
        points = self.solution.points
        return Optimiser(self.task.backend, points.values.to_numpy(), points.weights)

    def cost(self, model: PointModel, what: str) -> float:
        labels = list(self.solution.points.values.index)
        try:
            with stage(what):
                if self.task.has_chances:
                    task = replace(self.task, whole=model, fix={})
                    return model.sense * solve_task(task, self.rule, self.seed).objective
                design = solve_design(self._optimiser, model, self.task.limits, labels)
        except InfeasibleError as error:
            self.notes.append(f"{what} cannot be operated as required, at any cost. {error}")
            return math.inf
        except SolveError as error:
            self.notes.append(f"{what} could not be solved. {error}")
            return math.nan
        return self._optimiser.expected(model, design.outcome.values)

    def with_other_sensors(self) -> dict[str, float]:
        model, signals = self.task.model, signals_of(self.task.model)
        losses = {f"no {signal}": [signal] for signal in signals}
        losses |= {"no sensors": signals} if signals[1:] else {}
        return {"informed operation": self.cost(without_laws(model), "The informed plant")} | {
            name: self.cost(without_signals(model, lost), f"The plant with {name}")
            for name, lost in losses.items()
        }

    def with_nominal_design(self) -> float:
        task = self.task
        certain = replace(task, whole=without_laws(task.whole), limits=held_always(task.limits))
        try:
            nominal = certain.solve(Nominal())
        except SolveError as error:
            self.notes.append(f"There is no nominal design, and so no VSS. {error}")
            return math.nan
        return self.cost(task.model.with_pinned(nominal.design.to_dict()), "The nominal design")

    def with_hindsight(self) -> float:
        """Every variable adapts to the parameters, the design included."""
        task, model = self.task, without_laws(self.task.model)
        free = model.copy(first_stage=[], operating=model.first_stage + model.operating)
        if task.limits and not (free.has_integers or task.has_chances):
            return self.cost(free, "The design with hindsight")
        if not all(limit.on_operability for limit in task.limits):
            self.notes.append(
                "With hindsight the limits were left out, so the EVPI is an upper bound."
            )
        basis, weights = basis_of(self.solution), self.solution.points.weights
        parameters = self._optimiser.parameters[basis.operated]
        solved = basis.optimum.values | model.parameter_values(self._optimiser.parameters)
        solved = {k: np.broadcast_to(v, len(weights))[basis.operated] for k, v in solved.items()}
        operator = Operator(free, task.backend, solved)
        operation = operator.operate(parameters, solved)
        if not operation.operated.all():
            self.notes.append(
                f"With hindsight, {(~operation.operated).sum()} points could not be solved or are "
                "unbounded, so there is no EVPI."
            )
            return math.nan
        optimiser = Optimiser(task.backend, parameters, basis.conditional(weights))
        return optimiser.expected(free, as_values(operator.recourse, operation.values.T))
