"""Bounds on the design that a limit on a probability implies, which make its big Ms tight.

Each row has a least value of a design variable with which it can comply. If the rows that need more
than some value weigh more than may fail, no design can have less than that value.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from uqdesign.criteria import SUM_ROUND_OFF
from uqdesign.model import PointModel, Row, Variable, as_matrix, as_values
from uqdesign.model.expressions import Term
from uqdesign.operation import Operation, Operator
from uqdesign.solvers import Optimiser, Status
from uqdesign.solvers.compiled import is_convex
from uqdesign.statistics import Aversion
from uqdesign.support import Array

# Finding a row's need takes about as much work as solving for the row, so only a design of at most
# this many variables is bounded.
_MOST_VARIABLES = 20
# Of a bound's magnitude: it is loosened by this much, for the solver's round-off.
_ROUND_OFF = 1e-7


def with_implied_bounds(
    optimiser: Optimiser, model: PointModel, margins: Sequence[Term], allowed: float, rows: Array
) -> PointModel:
    """Where these margins, and the constraints, may fail with the `allowed` probability.

    Only the `rows` are looked at. A row's need is a local optimum, so the model must be convex.
    """
    conditions = [Row(f"margin {k}", -margin, internal=True) for k, margin in enumerate(margins)]
    complying = model.relaxed().copy(rows=model.rows + conditions, cost=0.0)
    linked = linked_design(complying)
    parameters, weights = optimiser.parameters[rows], optimiser.weights[rows]
    is_worth_it = len(linked) <= _MOST_VARIABLES and weights.sum() > allowed + SUM_ROUND_OFF
    if not (is_worth_it and optimiser.solver.compiled and is_convex(complying, parameters)):
        return model
    first_stage = {variable.name: variable for variable in model.first_stage}
    for variable in linked:
        if np.isfinite(variable.lower):
            needs = _needs(optimiser, complying, variable, parameters)
            most_first = np.argsort(-needs)
            tail = np.cumsum(weights[most_first])
            least = needs[most_first[np.searchsorted(tail, allowed + SUM_ROUND_OFF, "right")]]
            if np.isfinite(least):
                lower = max(least - _ROUND_OFF * abs(least), variable.lower)
                first_stage[variable.name] = replace(first_stage[variable.name], lower=lower)
    return model.copy(first_stage=list(first_stage.values()))


def linked_design(model: PointModel) -> list[Variable]:
    """The first-stage variables that some point's constraints use."""
    uses = model.without_first_stage_rows().incidence(model.first_stage)
    return [model.first_stage[j] for j in np.unique(uses.indices)]


def with_hindsight(
    optimiser: Optimiser, model: PointModel, cost: Term, parameters: Array
) -> Operation:
    """Each point under a design of its own. Its values have that design first."""
    free = model.with_hindsight().copy(cost=cost, cost_size=None, aversion=Aversion())
    start = as_matrix(free.recourse, free.completed({}), len(parameters))
    values = as_values(free.recourse, start) | free.parameter_values(parameters)
    return Operator(free, optimiser.solver, values).operate(parameters)


def _needs(optimiser: Optimiser, model: PointModel, variable: Variable, parameters: Array) -> Array:
    """Infinite for a row that never complies. One that was not solved needs nothing."""
    found = with_hindsight(optimiser, model, model.graph.symbol(variable.name), parameters)
    position = [each.name for each in model.first_stage].index(variable.name)
    needs = np.where(found.operated, found.values[position], variable.lower)
    return np.where(found.status == Status.INFEASIBLE, np.inf, needs)
