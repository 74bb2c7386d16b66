"""From a problem to a solution: starts, the solve, refinement, diagnosis and the saved file."""

from uqdesign.design._constraint_estimates import Gauge
from uqdesign.design._controls import Measured
from uqdesign.design._evaluation import evaluate
from uqdesign.design._extensive_form import solve_design
from uqdesign.design._formulation import formulate
from uqdesign.design._loading import load
from uqdesign.design._problem import Problem, errors_of, limits_of, variable_names
from uqdesign.design._refinement import default_budget
from uqdesign.design._solution import (
    Solution,
    basis_of,
    check_solution,
    column_of,
    cut_short,
    design_summary,
    objective_title,
    predicted,
    with_check,
)
from uqdesign.design._solve import solve, solve_task, warn_of_policy
from uqdesign.design._task import Task
from uqdesign.design.chances import ChanceDesign

__all__ = [
    "ChanceDesign",
    "Gauge",
    "Measured",
    "Problem",
    "Solution",
    "Task",
    "basis_of",
    "check_solution",
    "column_of",
    "cut_short",
    "default_budget",
    "design_summary",
    "errors_of",
    "evaluate",
    "formulate",
    "limits_of",
    "load",
    "objective_title",
    "predicted",
    "solve",
    "solve_design",
    "solve_task",
    "variable_names",
    "warn_of_policy",
    "with_check",
]
