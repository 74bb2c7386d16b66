"""The rule to use when the user names none."""

import warnings

from uqdesign.errors import InputError, UqDesignWarning
from uqdesign.rules._gauss import ProductGauss
from uqdesign.rules._listed import AllScenarios
from uqdesign.rules._rule import VARIANCE_TOLERANCE, Rule, variance_errors
from uqdesign.rules._sampling import Sobol
from uqdesign.rules._symmetric import SC51
from uqdesign.uncertainty._inputs import Inputs
from uqdesign.uncertainty._scenarios import Scenarios

_MOST_CUBATURE_POINTS = 300


def sound_cubature(inputs: Inputs, most_points: int = _MOST_CUBATURE_POINTS) -> Rule | None:
    """A small rule of degree 5 that gets every parameter's variance right, if there is one."""
    for rule in (SC51(), ProductGauss(3)):
        if rule._size(inputs._dimension) > min(most_points, _MOST_CUBATURE_POINTS):
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=UqDesignWarning):
                errors = variance_errors(rule.points(inputs), inputs)
        except InputError:
            continue
        if errors.abs().max() <= VARIANCE_TOLERANCE:
            return rule
    return None


def first_rule(inputs: Inputs, seed: int = 0) -> Rule:
    if isinstance(inputs, Scenarios):
        return AllScenarios()
    return sound_cubature(inputs) or Sobol(256, seed)
