"""From a problem to a solution: the methods, the loops that wrap them, and the final check."""

from uqdesign.methods._caveats import warn_of_caveats
from uqdesign.methods._evaluation import evaluate
from uqdesign.methods._formulation import formulate
from uqdesign.methods._hindsight import costs_with_hindsight
from uqdesign.methods._method import BackOff, Options, Round
from uqdesign.methods._pipeline import Solved, calibrates_itself, run_pipeline, solve_task
from uqdesign.methods._rules import default_max_points
from uqdesign.methods._solve import checked_options, solve, with_note
from uqdesign.methods.smoothed import SmoothedProbability

__all__ = [
    "BackOff",
    "Options",
    "Round",
    "SmoothedProbability",
    "Solved",
    "calibrates_itself",
    "checked_options",
    "costs_with_hindsight",
    "default_max_points",
    "evaluate",
    "formulate",
    "run_pipeline",
    "solve",
    "solve_task",
    "warn_of_caveats",
    "with_note",
]
