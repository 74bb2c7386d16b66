"""From a problem to a solution: starts, the solve, refinement, diagnosis and the saved file."""

from uqdesign.design._loading import load
from uqdesign.design._problem import Problem, limits_of, variable_names
from uqdesign.design._refinement import default_budget
from uqdesign.design._solution import (
    Solution,
    basis_of,
    check_solution,
    column_of,
    cut_short,
    design_summary,
    objective_title,
    with_check,
)
from uqdesign.design._solve import formulate, solve, solve_task, warn_of_policy
from uqdesign.design._task import Task
from uqdesign.design._whole import solve_design

__all__ = [
    "Problem",
    "Solution",
    "Task",
    "basis_of",
    "check_solution",
    "column_of",
    "cut_short",
    "default_budget",
    "design_summary",
    "formulate",
    "limits_of",
    "load",
    "objective_title",
    "solve",
    "solve_design",
    "solve_task",
    "variable_names",
    "warn_of_policy",
    "with_check",
]
