"""What it is worth to model the uncertainty, to know the parameters, and to adapt the controls."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from uqdesign.criteria import statistics_among
from uqdesign.errors import InfeasibleError, InputError, SolveError
from uqdesign.methods import (
    Options,
    checked_options,
    costs_with_hindsight,
    default_max_points,
    solve_task,
)
from uqdesign.model import PointModel, signals_of, without_laws, without_signals
from uqdesign.postoptimal.studies._experiments import checked_experiments, worth_of
from uqdesign.postoptimal.studies._more_rows import savings_from_more_rows
from uqdesign.problem import Problem, Solution, Task, check_problem, variable_names
from uqdesign.rules import GivenPoints, Nominal, Rule, Sobol
from uqdesign.support import (
    Block,
    Result,
    assignments,
    figure,
    held_warnings,
    listing,
    power_of_two_within,
    stage,
    suggestion,
    warn,
)
from uqdesign.uncertainty import Uncertainty

# With no rule, the figures are checked on two other sets of up to this many points.
_MOST_POINTS = 1024
# Of a figure: a difference from those checks that is accepted.
_CLOSE = 0.01
# Of a figure: a difference between the two checks that is warned of.
_ROUGH = 0.1
# Of the objective: how near a search under limits on a probability comes to the optimum.
_SEARCH_ERROR = 3e-3
LOCAL_OPTIMA = "Convexity is not proven, so this compares local optima and may be off either way."


def _empty() -> pd.Series:
    return pd.Series(dtype=float)


@dataclass(frozen=True, repr=False, eq=False)
class ValueOfInformation(Result):
    """Differences in the expected objective, each positive where `solution` or knowledge gains.

    Attributes:
        solution: The design under uncertainty, with which the rest are compared.
        vss: The value of the stochastic solution: what the nominal design would lose.
        evpi: The expected value of perfect information: the gain from designing after the fact.
        setpoint_price: What it would cost to fix the `setpoints` up front; NaN if none was named.
        table: The expected objective of each way of deciding.
        notes: Where the assumptions behind these figures fail.
        law_price: What the control laws lose against an operation that knows every parameter.
        sensors: For each signal of the laws, what it would cost to do without it.
        experiments: For each entry of `learn`, what it is worth to learn that before the design.
        experiment_errors: The half-width of a 95 % interval for each of those.
        more_rows: For fitted inputs, what would be saved with so many rows of data in all.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> import warnings
        >>> problem = tank.under(uq.LargerIsBetter("x", target=0.85, k=100_000))
        >>> with warnings.catch_warnings(action="ignore"):  # The tank is not convex.
        ...     found = uq.value_of_information(problem, uq.Sobol(64))
        >>> found.table.index.tolist()
        ['perfect information', 'stochastic design', 'nominal design']
    """

    solution: Solution
    vss: float
    evpi: float
    setpoint_price: float
    table: pd.DataFrame
    notes: tuple[str, ...]
    law_price: float = math.nan
    sensors: pd.Series = field(default_factory=_empty)
    experiments: pd.Series = field(default_factory=_empty)
    experiment_errors: pd.Series = field(default_factory=_empty)
    more_rows: pd.Series = field(default_factory=_empty)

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

    def summary_blocks(self) -> list[Block]:
        headline = f"Value of information, on the points of {self.solution.rule!r}"
        blocks: list[Block] = [headline, self.gains.to_frame("value"), self.table]
        if not math.isnan(self.law_price):
            blocks.append(
                "With perfect information, even the design knows the parameters. With informed "
                "operation, only the controls do."
            )
        if len(self.experiments):
            blocks.append(pd.DataFrame({"worth": self.experiments, "±": self.experiment_errors}))
        if len(self.more_rows):
            blocks += [f"More data would save about this much {self.more_rows.name}."]
            blocks.append(self.more_rows.to_frame("saving"))
        return [*blocks, *self.notes]


def value_of_information(
    problem: Problem,
    rule: Rule | None = None,
    *,
    setpoints: Sequence[object] = (),
    learn: Sequence[object] = (),
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: object = None,
) -> ValueOfInformation:
    """What it is worth to model the uncertainty, to learn the parameters, and to adapt to them.

    Under control laws, it also finds what they lose and what each sensor is worth. For fitted
    inputs, it finds what more rows would save. Where an assumption fails, it warns and keeps a
    note.

    Args:
        problem: The design problem.
        rule: The points on which the ways of deciding are compared. With none, they are chosen and
            checked. Experiments take points of their own.
        setpoints: Operating variables, to price fixing them up front.
        learn: Experiments to price, each made before the design. Each is a parameter, a `Measured`
            one, or a list of those. The design that follows must meet the limits, given what was
            learnt.
        seed: Fixes every random result. None draws a fresh seed.
        fix: Values at which to hold some of the design variables, by name.
        solver: Any Pyomo solver or its name, in place of the built-in ones.

    Returns:
        A `ValueOfInformation`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> import warnings
        >>> problem = tank.under(uq.LargerIsBetter("x", target=0.85, k=100_000))
        >>> with warnings.catch_warnings(action="ignore"):  # The tank is not convex.
        ...     found = uq.value_of_information(problem, uq.Sobol(64))
        >>> found.vss > 0 and found.evpi > 0
        True
    """
    check_problem(problem)
    problem.require_equations("value_of_information, which designs for each point,")
    task = Task.of(problem, fix, solver)
    options = checked_options(rule, seed)
    held = _with_setpoints(task, setpoints)
    experiments = checked_experiments(learn, problem.inputs)
    found = _value_of(_Study(task, options), held)
    if (
        rule is None
        and isinstance(task.inputs, Uncertainty)
        and not found.solution.record.compliance
    ):
        found = _confirmed(task, found, held, options.seed)
    if experiments:
        worth, errors, notes = worth_of(experiments, found.solution, options.seed)
        notes = [*found.notes, *notes]
        found = replace(found, experiments=worth, experiment_errors=errors, notes=tuple(notes))
    if task.inputs.histories:
        savings, notes = savings_from_more_rows(found.solution, fix, solver, options.seed)
        found = replace(found, more_rows=savings, notes=(*found.notes, *notes))
    for note in found.notes:
        warn(note)
    return found


def _confirmed(
    task: Task, found: ValueOfInformation, held: PointModel | None, seed: int
) -> ValueOfInformation:
    """A rule that suits the objective may not suit these differences, so two others check it."""
    size = power_of_two_within(min(default_max_points(task), _MOST_POINTS))
    try:
        with held_warnings():
            first, second = (
                _value_of(_Study(task, Options(Sobol(size, seed + k))), held) for k in (1, 2)
            )
    except SolveError as error:
        return replace(
            found, notes=(*found.notes, f"Other points could not check these figures. {error}")
        )
    noise = (first.gains - second.gains).abs()
    middle = (first.gains + second.gains) / 2
    round_off = 1e-6 * abs(found.solution.objective)
    if ((found.gains - middle).abs() > 2 * noise + _CLOSE * middle.abs() + round_off).any():
        found = first
    rough = noise[noise > _ROUGH * middle.abs() + round_off].to_dict()
    if rough:
        note = f"On other points, the figures differ by this much: {assignments(rough)}."
        found = replace(found, notes=(*found.notes, note))
    return found


def _value_of(study: "_Study", held: PointModel | None) -> ValueOfInformation:
    task, solution = study.task, study.solution
    sense = task.model.sense
    costs = {
        "perfect information": study.with_hindsight(),
        "stochastic design": sense * solution.objective,
        "nominal design": study.with_nominal_design(),
    }
    if held is not None:
        costs["fixed setpoints"] = study.cost(held, "Fixed setpoints")
    if task.model.laws:
        costs |= study.with_other_sensors()
    if study.is_by_counting:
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
    worse = sensors[sensors < -_SEARCH_ERROR * abs(best)]
    if worse.size:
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


def _with_setpoints(task: Task, setpoints: Sequence[object]) -> PointModel | None:
    problem, model = task.problem, task.model
    names = variable_names(problem.model, setpoints, "setpoints")
    operating = [variable.name for variable in model.operating if not variable.internal]
    for name in names:
        if name not in operating:
            raise InputError(
                f"setpoints names {name!r}, which is not an operating variable. "
                + suggestion(name, operating)
            )
    return model.with_first_stage(names) if names else None


class _Study:
    """The solution, the expected cost of other ways to decide, and notes on those that need one."""

    def __init__(self, task: Task, options: Options) -> None:
        self.task = task
        self.solution = solve_task(task, options)
        self.notes: list[str] = list(self.solution.record.doubts)
        self.is_by_counting = self.solution.record.compliance is not None
        """Whether it has limits on a probability. Each other way is then found as it was."""
        same_points = GivenPoints(repr(self.solution.rule), self.solution.points)
        self._options = options if self.is_by_counting else replace(options, rule=same_points)

    def cost(self, model: PointModel, what: str) -> float:
        """The least expected cost of this variant of the model, which notes call `what`."""
        try:
            with stage(what), held_warnings():
                solution = solve_task(self.task.with_model(model), self._options)
        except InfeasibleError as error:
            self.notes.append(f"{what} cannot be operated as required, at any cost. {error}")
            return math.inf
        except SolveError as error:
            self.notes.append(f"{what} could not be solved. {error}")
            return math.nan
        self.notes += [f"{what}: {doubt}" for doubt in solution.record.doubts]
        return model.sense * solution.objective

    def with_other_sensors(self) -> dict[str, float]:
        model = self.task.model
        signals = signals_of(model)
        without = {f"no {signal}": [signal] for signal in signals}
        if len(signals) > 1:
            without["no sensors"] = signals
        costs = {"informed operation": self.cost(without_laws(model), "The informed plant")}
        for name, lost in without.items():
            costs[name] = self.cost(without_signals(model, lost), f"The plant with {name}")
        return costs

    def with_nominal_design(self) -> float:
        model = self.task.model
        certain = self.task.with_model(without_laws(model)).with_hard_conditions()
        try:
            with held_warnings():
                nominal = solve_task(certain, Options(Nominal()))
        except SolveError as error:
            self.notes.append(f"There is no nominal design, and so no VSS. {error}")
            return math.nan
        return self.cost(model.with_pinned(nominal.design.to_dict()), "The nominal design")

    def with_hindsight(self) -> float:
        """Every variable adapts to the parameters, the design included."""
        task, solution = self.task, self.solution
        free = without_laws(task.model).with_hindsight()
        if task.limits and not (free.has_integers or self.is_by_counting):
            return self.cost(free, "The design with hindsight")
        if statistics_among(task.limits) or task.specification.conditions:
            self.notes.append(
                "With hindsight the limits were left out, so the EVPI is an upper bound."
            )
        costs = costs_with_hindsight(solution, self._options.seed)
        if np.isnan(costs).any():
            self.notes.append(
                f"With hindsight, {np.isnan(costs).sum()} points could not be solved or are "
                "unbounded, so there is no EVPI."
            )
            return math.nan
        weights = solution.points.weights[solution.operated]
        return free.aversion.of(costs, weights / weights.sum())
