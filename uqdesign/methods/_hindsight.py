"""The wait-and-see problem, in which each point has a design of its own."""

import numpy as np

from uqdesign.model import as_values, without_laws
from uqdesign.operation import Operator, Valleys
from uqdesign.problem import Solution
from uqdesign.support import Array, Stream, generator

# In microseconds: what the search for other optima may spend on solver calls.
_WORK_FOR_VALLEYS = 1e6


def costs_with_hindsight(solution: Solution, seed: int = 0) -> Array:
    """The least cost at each operated point, with no limit imposed. NaN where it was not found."""
    task = solution.task
    model = without_laws(task.model).with_hindsight()
    parameters = solution.points.values.to_numpy()
    solved = solution.record.values | model.parameter_values(parameters)
    # Points repeat where the parameters are discrete, and each may take a search over integers.
    operated = np.flatnonzero(solution.operated)
    _, firsts, positions = np.unique(
        parameters[operated], axis=0, return_index=True, return_inverse=True
    )
    distinct = operated[firsts]
    start = {
        name: np.broadcast_to(value, len(parameters))[distinct] for name, value in solved.items()
    }
    parameters = parameters[distinct]
    operator = Operator(model, task.solver, start)
    operation = operator.operate(parameters, start)
    random = generator(seed, Stream.EXPLORATION)
    search = Valleys(operator, (), parameters).searched(parameters, random, _WORK_FOR_VALLEYS)
    Valleys(operator, search.valleys, parameters).improve(parameters, operation)
    values = as_values(model.recourse, operation.values.T) | model.parameter_values(parameters)
    costs = model.evaluate([model.cost], model.completed(values), len(parameters))[0]
    return np.where(operation.operated, costs, np.nan)[positions.ravel()]
