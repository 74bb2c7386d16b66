"""Rules whose points the inputs state outright."""

from dataclasses import dataclass

import numpy as np

from uqdesign.rules._rule import Points, Rule
from uqdesign.uncertainty._inputs import Inputs


@dataclass(frozen=True)
class Nominal(Rule):
    """One point, at the means: the deterministic problem."""

    def _points(self, inputs: Inputs) -> Points:
        return Points(inputs._frame(inputs._centre()[None]), np.ones(1))
