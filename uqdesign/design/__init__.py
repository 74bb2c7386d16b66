"""From a problem to a solution: starts, the solve, refinement, diagnosis and the saved file."""

from uqdesign.design._findings import LimitRecord
from uqdesign.design._loading import load
from uqdesign.design._problem import Problem, variable_names
from uqdesign.design._refinement import default_budget, with_check
from uqdesign.design._solution import NEGATIVE_MASS, Solution, check_solution
from uqdesign.design._solve import formulate, solve, solve_task, warn_of_policy
from uqdesign.design._task import Task
from uqdesign.design._whole import solve_design

__all__ = [
    "NEGATIVE_MASS",
    "LimitRecord",
    "Problem",
    "Solution",
    "Task",
    "check_solution",
    "default_budget",
    "formulate",
    "load",
    "solve",
    "solve_design",
    "solve_task",
    "variable_names",
    "warn_of_policy",
    "with_check",
]
