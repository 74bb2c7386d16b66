"""The rule to use when the user names none."""

from uqdesign.errors import InputError
from uqdesign.rules._gauss import ProductGauss
from uqdesign.rules._listed import AllScenarios
from uqdesign.rules._rule import Rule, check_size
from uqdesign.rules._sampling import Sobol
from uqdesign.rules._symmetric import SC51, ThinnedSC51
from uqdesign.support import held_warnings
from uqdesign.uncertainty import Inputs, Scenarios

FIRST_SAMPLES = 256
_MOST_CUBATURE_POINTS = 600


def sound_cubature(inputs: Inputs, most_points: int = _MOST_CUBATURE_POINTS) -> Rule | None:
    """A small rule of degree 5 that suits every parameter, if there is one."""
    for rule in (SC51() if inputs.dimension < 6 else ThinnedSC51(), ProductGauss(3)):
        try:
            check_size(rule, inputs, min(most_points, _MOST_CUBATURE_POINTS))
            with held_warnings() as faults:
                rule.points(inputs)
        except InputError:
            continue
        if not faults:
            return rule
    return None


def first_rule(inputs: Inputs) -> Rule:
    if isinstance(inputs, Scenarios):
        return AllScenarios()
    return sound_cubature(inputs) or Sobol(FIRST_SAMPLES)
