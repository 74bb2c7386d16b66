"""The rules that are tried where the user names none, and how many points they may have."""

import numpy as np

from uqdesign.problem import Task
from uqdesign.rules import FIRST_SAMPLES, Rule, Sobol, sound_cubature
from uqdesign.support import power_of_two_within
from uqdesign.uncertainty import Inputs, samples_that_fit

# Each rule has this many times the points of the last, which about halves a rough error.
GROWTH = 4
# Operating variables over all the points. These and the next limits keep a solve to about a minute.
_MOST_VARIABLES = 300_000
# Points, however small the model is.
_MOST_POINTS = 16_384
# Points, where the solver searches over integers in the design, or is the user's.
_MOST_SLOW_POINTS = 1024
# A flowsheet takes Ipopt several times the iterations, and more for each variable.
_MOST_FLOWSHEET_VARIABLES = 40_000
# Integer operating variables over all the points.
_MOST_INTEGERS = 1024
# Variables over all the points that fit in about 2 GB.
_MOST_IN_MEMORY = 1_000_000
# Fewer points say nothing of a distribution.
FEWEST_POINTS = 16


def default_max_points(task: Task) -> int:
    model = task.model
    variables = max(len(model.operating), 1)
    integers = sum(variable.integer for variable in model.operating)
    points = int(np.clip(_MOST_VARIABLES // variables, FIRST_SAMPLES, _MOST_POINTS))
    if model.is_large:
        points = max(_MOST_FLOWSHEET_VARIABLES // variables, FEWEST_POINTS)
    elif integers:
        points = int(np.clip(_MOST_INTEGERS // integers, FEWEST_POINTS, FIRST_SAMPLES))
    elif model.has_integers or not task.solver.compiled:
        points = min(_MOST_SLOW_POINTS, 4 * points)
    fits = min(_MOST_IN_MEMORY // variables, samples_that_fit(task.inputs))
    return min(points, max(fits, FEWEST_POINTS))


def rules_up_to(max_points: int, inputs: Inputs, seed: int) -> list[Rule]:
    """A cubature if one suits the inputs, and then ever more Sobol points."""
    cubature = sound_cubature(inputs, max_points)
    sampling = [Sobol(size, seed) for size in growing_sizes(FIRST_SAMPLES, max_points)]
    return [*sampling] if cubature is None else [cubature, *sampling]


def growing_sizes(first: int, max_points: int) -> list[int]:
    """Powers of two from the first to the largest that is allowed."""
    last = power_of_two_within(max_points)
    sizes = []
    size = first
    while size < last:
        sizes.append(size)
        size *= GROWTH
    return [*sizes, last]
