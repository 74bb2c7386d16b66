"""How far the parameters can stray before a design can no longer be operated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.design import Solution, basis_of, check_solution
from uqdesign.errors import InputError
from uqdesign.operation import FlexibilitySearch, box_of
from uqdesign.support import Block, Result, figure, listing, stage
from uqdesign.uncertainty import Scenarios

# Past the critical point by these shares of the way there, its blockers show.
_BEYOND = (1e-3, 1e-2, 1e-1)


@dataclass(frozen=True, repr=False, eq=False)
class Flexibility(Result):
    """The flexibility index of a design.

    Attributes:
        index: The largest multiple of the `ranges` that is all operable or, with none, the radius
            of the largest operable ball in independent normal scores. It may be infinite.
        critical: The parameter values at which operability runs out. NaN if it never does.
        blocking: The constraints and bounds that conflict there.
    """

    solution: Solution
    ranges: Mapping[str, Any] | None
    index: float
    critical: pd.Series
    blocking: list[str]
    _nominal: pd.Series

    def _summary(self) -> list[Block]:
        unit = "standard normal scores" if self.ranges is None else "times the stated ranges"
        if math.isinf(self.index):
            return ["Flexibility index: no limit was found, however far the parameters strayed."]
        return [
            f"Flexibility index {figure(self.index, 4)} ({unit})",
            pd.DataFrame({"nominal": self._nominal, "critical": self.critical}).rename_axis(
                "parameter"
            ),
            f"Blocking there: {listing(self.blocking) or 'not identified'}. The search samples "
            "many directions, and can miss a small pocket of inoperability.",
        ]


def nominal_of(found: Flexibility) -> pd.Series:
    return found._nominal


def flexibility(solution: Solution, ranges: Mapping[str, Any] | None = None) -> Flexibility:
    """The flexibility index, with its critical point and blocking constraints.

    Args:
        ranges: By name, `(low, high)` about a parameter's mean, or `(low, nominal, high)`. Other
            parameters stay at their means. With none, all vary by their distributions.
    """
    check_solution(solution)
    inputs, policy = solution.problem.all_inputs, basis_of(solution).policy
    if ranges is None and isinstance(inputs, Scenarios):
        raise InputError(
            "A table of scenarios has no normal scores. Pass ranges={name: (low, high)}."
        )
    box = None if ranges is None else box_of(inputs, ranges)
    search = FlexibilitySearch(policy.model, policy.solved, policy.backend, inputs, box)
    with stage("Searching for the edge of operability"):
        index, direction = search.nearest()
    critical, blocking = np.full(len(inputs.names), np.nan), list[str]()
    if math.isfinite(index):
        critical = search.at(index * direction[None])[0]
        for share in _BEYOND:
            beyond = search.at((index + share * (index or 1.0)) * direction[None])
            blocking = blocking or sorted(policy.run(beyond, keep=[]).blockers)
    names, nominal = list(inputs.names), search.at(0 * direction[None])[0]
    return Flexibility(
        solution, ranges, index, pd.Series(critical, names), blocking, pd.Series(nominal, names)
    )
