"""The user's problem, the task that is read from it, the solution, and the saved file."""

from uqdesign.problem._assembly import assemble
from uqdesign.problem._controls import Measured
from uqdesign.problem._labels import Labels
from uqdesign.problem._loading import load
from uqdesign.problem._problem import Problem, check_problem, sensor_errors, variable_names
from uqdesign.problem._record import (
    OPERATED,
    Compliance,
    IntegrationCheck,
    LimitRecord,
    RunnerUp,
    SolveRecord,
    Unproven,
)
from uqdesign.problem._simulated import SimulatedPlan
from uqdesign.problem._solution import Solution, check_solution
from uqdesign.problem._sources import PlantKind
from uqdesign.problem._staged import StagedPlan
from uqdesign.problem._stages import Stage
from uqdesign.problem._summary import (
    how_it_was_solved,
    how_to_operate,
    objective_line,
    objective_title,
    prices_of_probabilities,
    what_to_build,
)
from uqdesign.problem._task import Task

__all__ = [
    "OPERATED",
    "Compliance",
    "IntegrationCheck",
    "Labels",
    "LimitRecord",
    "Measured",
    "PlantKind",
    "Problem",
    "RunnerUp",
    "SimulatedPlan",
    "Solution",
    "SolveRecord",
    "Stage",
    "StagedPlan",
    "Task",
    "Unproven",
    "assemble",
    "check_problem",
    "check_solution",
    "how_it_was_solved",
    "how_to_operate",
    "load",
    "objective_line",
    "objective_title",
    "prices_of_probabilities",
    "sensor_errors",
    "variable_names",
    "what_to_build",
]
