"""The rule to use when the user names none."""

from uqdesign.errors import InputError
from uqdesign.rules._gauss import ProductGauss
from uqdesign.rules._listed import AllScenarios
from uqdesign.rules._rule import Rule, check_size
from uqdesign.rules._sampling import Sobol
from uqdesign.rules._symmetric import SC51, ThinnedSC51
from uqdesign.support import held_warnings
from uqdesign.uncertainty import Inputs, Scenarios

# The size of the first Sobol rule: small enough to solve quickly, and a power of two.
FIRST_SAMPLES = 256
# A larger cubature costs too much beside that Sobol rule. ThinnedSC51 has 548 points in 18 inputs.
_MOST_CUBATURE_POINTS = 600
# In fewer dimensions, ThinnedSC51 is the same rule as SC51.
_LEAST_THINNED_DIMENSION = 6


def sound_cubature(inputs: Inputs, most_points: int = _MOST_CUBATURE_POINTS) -> Rule | None:
    """Return a small rule of degree 5 that suits every parameter, or None if there is none.

    A rule suits them if it makes its points without an error or a warning.
    """
    symmetric = SC51() if inputs.dimension < _LEAST_THINNED_DIMENSION else ThinnedSC51()
    for rule in (symmetric, ProductGauss(3)):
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
    """Return the rule to start with: every scenario, a small cubature, or else Sobol points."""
    if isinstance(inputs, Scenarios):
        return AllScenarios()
    return sound_cubature(inputs) or Sobol(FIRST_SAMPLES)
