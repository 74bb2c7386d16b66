"""The wait-and-see problem, in which each point has a design of its own."""

import numpy as np

from uqdesign.model import as_values, without_laws
from uqdesign.operation import Operator
from uqdesign.problem import Solution
from uqdesign.support import Array


def costs_with_hindsight(solution: Solution) -> Array:
    """The least cost at each operated point, with no limit imposed. NaN where it was not found."""
    task = solution.task
    model = without_laws(task.model).with_hindsight()
    parameters = solution.points.values.to_numpy()
    solved = solution.record.values | model.parameter_values(parameters)
    start = {
        name: np.broadcast_to(value, len(parameters))[solution.operated]
        for name, value in solved.items()
    }
    parameters = parameters[solution.operated]
    operation = Operator(model, task.solver, start).operate(parameters, start)
    values = as_values(model.recourse, operation.values.T) | model.parameter_values(parameters)
    costs = model.evaluate([model.cost], model.completed(values), len(parameters))[0]
    return np.where(operation.operated, costs, np.nan)
