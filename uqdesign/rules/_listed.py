"""Rules whose points the inputs state outright."""

from dataclasses import dataclass

import numpy as np

from uqdesign.errors import InputError
from uqdesign.rules._rule import Points, Rule
from uqdesign.uncertainty import Inputs, Scenarios


@dataclass(frozen=True)
class Nominal(Rule):
    """One point, at the means: the deterministic problem.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.Nominal().points(tank.inputs))
        1
    """

    def _points(self, inputs: Inputs) -> Points:
        return Points(inputs.frame(inputs.centre()[None]), np.ones(1))


@dataclass(frozen=True)
class AllScenarios(Rule):
    """Every row of a table of scenarios, with its probability: no integration error at all.

    Examples:
        >>> import uqdesign as uq
        >>> import pandas as pd
        >>> table = pd.DataFrame({"flow": [8, 10, 13], "k": [2.2, 2.0, 1.7]})
        >>> uq.AllScenarios().points(uq.Scenarios(table, [0.25, 0.5, 0.25])).weights.tolist()
        [0.25, 0.5, 0.25]
    """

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
