"""Rules whose points the inputs state outright."""

from dataclasses import dataclass

import numpy as np

from uqdesign.errors import InputError
from uqdesign.rules._rule import Points, Rule
from uqdesign.uncertainty import Inputs, Scenarios


@dataclass(frozen=True)
class Nominal(Rule):
    """One point, at the means: the deterministic problem."""

    def _points(self, inputs: Inputs) -> Points:
        return Points(inputs.frame(inputs.centre()[None]), np.ones(1))


@dataclass(frozen=True)
class AllScenarios(Rule):
    """Every row of a table of scenarios, with its probability: no integration error at all."""

    def _points(self, inputs: Inputs) -> Points:
        if not isinstance(inputs, Scenarios):
            raise InputError(
                "AllScenarios() needs Scenarios(table) as the inputs. For distributions, use a "
                "rule such as SC51() or Sobol(1024)."
            )
        return Points(inputs.table, inputs.probabilities)


@dataclass(frozen=True, repr=False)
class GivenPoints(Rule):
    """Points that were made earlier, with a description of the rule that made them."""

    description: str
    given: Points

    def _points(self, inputs: Inputs) -> Points:
        return self.given

    def __repr__(self) -> str:
        return self.description
