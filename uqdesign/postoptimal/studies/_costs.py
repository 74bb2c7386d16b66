"""What a design's cost is made of, and how the design for the mean values would fare."""

from dataclasses import replace

import numpy as np
import pandas as pd

from uqdesign.errors import SolveError
from uqdesign.estimators import COST
from uqdesign.methods import Options, evaluate, solve_task
from uqdesign.model import PointModel, names_of, without_laws
from uqdesign.model.expressions import Program, Term, solved_for, summands
from uqdesign.postoptimal.validation import Validation, validate
from uqdesign.problem import PlantKind
from uqdesign.rules import Nominal, Sobol
from uqdesign.support import budgeted, held_warnings
from uqdesign.uncertainty import Scenarios

# The nominal design is validated for about this long, on so many samples at the least and the most.
_SECONDS, _SAMPLES = 1.0, (100, 4000)
# Its policy is found on this many points, or on the fewer where each takes a solver call.
_POINTS, _FEW_POINTS = 64, 16
# It is left out if all that takes more seconds than this.
_TIME_LIMIT = 30


def cost_split(validation: Validation) -> pd.Series:
    """The parts of the validated objective, which add up to it."""
    solution, estimator = validation.solution, validation.examination.estimator
    policy = solution.operating_policy

    def mean(name: str) -> float:
        values = estimator.values(name)
        return float(np.average(values, weights=estimator.weights)) if len(values) else np.nan

    own = mean(policy.objective) if policy.objective else 0.0
    with_losses = policy.sense * mean(COST)
    parts = {"the simulator's objective": own}
    if solution.task.kind is not PlantKind.SIMULATOR:
        up_front = _up_front(validation)
        parts = {"up front": up_front, "in operation": own - up_front}
    parts["for quality"] = with_losses - own if solution.task.specification.losses else 0.0
    if policy.aversion.weight:
        parts["for risk"] = validation.objective.value - with_losses
    # A simulator's estimate of the objective is corrected by its surrogate.
    first = "in operation" if "in operation" in parts else next(iter(parts))
    parts[first] += validation.objective.value - sum(parts.values())
    split = pd.Series(parts | {"total": validation.objective.value})
    return split.mask(split.abs() < 1e-9 * split.abs().max(), 0.0)


def _up_front(validation: Validation) -> float:
    """The mean of those terms of the objective that the design alone decides."""
    solution = validation.solution
    model = solution.task.full_model
    if model.objective is None or not solution.operated.any():
        return 0.0
    values = solution.record.values | model.parameter_values(solution.points.values.to_numpy())
    values = model.completed(model.pinned | solution.task.model.pinned | values)
    total = model.graph.total(_terms_of_the_design(model))
    at_points = model.evaluate([total], values, len(solution.points))[0][solution.operated]
    return float(np.average(at_points, weights=solution.points.weights[solution.operated]))


def _terms_of_the_design(model: PointModel) -> list[Term]:
    """A cost that is a variable, and is set by an equation, is followed down to its terms."""
    operating, parameters = set(names_of(model.operating)), set(names_of(model.parameters))
    design = {*names_of(model.first_stage), *model.pinned}

    def symbols(term: Term) -> set[str]:
        return set(Program.of(model.graph, [term]).symbols)

    equations = {row.name: (row, symbols(row.body)) for row in model.rows if row.is_equality}
    # A variable is as good as designed if an equation in the design alone sets it.
    while settled := {
        name
        for _, used in equations.values()
        if len(used & operating) == 1 and not used & parameters
        for name in used & operating
    }:
        operating -= settled
        design |= {n for _, used in equations.values() if used & design for n in used & settled}

    found, waiting = [], summands(model.graph, model.outputs[model.objective or ""])
    while waiting:
        factor, term = waiting.pop()
        used = symbols(term)
        if not used & operating:
            found += [factor * term] if used & design else []
            continue
        name = min(used)
        defining = [row for row, its in equations.values() if name in its]
        if len(used) == len(defining) == 1 and _is_symbol(model, term, name):
            row = equations.pop(defining[0].name)[0]
            formula = solved_for(model.graph, name, row.body, row.upper)
            if formula is not None:
                waiting += [(factor * each, part) for each, part in summands(model.graph, formula)]
    return found


def _is_symbol(model: PointModel, term: Term, name: str) -> bool:
    return model.graph.index_of(term) == model.graph.index_of(model.graph.symbol(name))


def nominal_validation(validation: Validation) -> Validation | str:
    """Of the design that ignores the uncertainty, under its best policy; or why there is none."""
    solution = validation.solution
    task, problem, cost = solution.task, solution.problem, solution.operating_policy.cost
    if cost.is_precious:
        return "The nominal design is not shown, since it would take more runs of the simulator."
    if not problem.design:
        return ""
    is_a_table = isinstance(problem.inputs, Scenarios)
    points = _POINTS if cost.in_bulk else _FEW_POINTS
    rule = None if is_a_table or problem.stages else Sobol(points)
    samples = int(np.clip(cost.samples_within(_SECONDS), *_SAMPLES))
    samples = max(min(samples, validation.examination.estimator.count), 1)
    free = replace(task, fix={} if task.given else task.fix, given=False)
    certain = free.with_model(without_laws(free.model)).with_hard_conditions()
    certain = replace(certain, specification=certain.specification.without_boxes())
    try:
        with budgeted(_TIME_LIMIT), held_warnings():
            design = solve_task(certain, Options(Nominal(), patient=False)).design
            return validate(
                evaluate(problem, design, rule),
                samples=None if isinstance(validation.inputs, Scenarios) else samples,
                seed=validation.seed,
                inputs=validation.inputs,
                min_feasibility=0,
            )
    except SolveError as error:
        return f"The nominal design is not shown. {error}"
