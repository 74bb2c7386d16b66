"""How far the parameters can stray before a design can no longer be operated."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from uqdesign.criteria import Ranges, box_of
from uqdesign.errors import InputError
from uqdesign.estimators import FlexibilitySearch
from uqdesign.problem import Solution, check_solution
from uqdesign.support import Block, Result, figure, listing, stage
from uqdesign.uncertainty import Scenarios

# Past the critical point by these shares of the way there, its blockers show.
_BEYOND = (1e-3, 1e-2, 1e-1)


@dataclass(frozen=True, repr=False, eq=False)
class Flexibility(Result):
    """The flexibility index of a design.

    Attributes:
        solution: The design that was examined.
        ranges: The box of parameter values, or None.
        index: The largest multiple of the `ranges` that is all operable or, with none, the radius
            of the largest operable ball in independent normal scores. It is infinite if no limit
            was found within `reach`.
        critical: The parameter values at which operability runs out. NaN if it never does.
        blocking: The constraints and bounds that conflict there.
        nominal: The parameter values that the search started from.
        reach: How far it looked, in the units of the index.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> model = tank.build_model()
        >>> model.x.setlb(0.8)
        >>> solution = uq.evaluate(uq.Problem(model, tank.inputs, ["V"]), {"V": 60}, uq.Nominal())
        >>> found = uq.flexibility(solution, {"flow": (8, 12), "k": (1.5, 2.5)})
        >>> print(found.critical.round().tolist())
        [14.0, 1.0]
    """

    solution: Solution
    ranges: Ranges | None
    index: float
    critical: pd.Series
    blocking: list[str]
    nominal: pd.Series
    reach: float

    def summary_blocks(self) -> list[Block]:
        unit = "standard normal scores" if self.ranges is None else "times the stated ranges"
        if math.isinf(self.index):
            return [
                f"Flexibility index over {self.reach:g} ({unit}): no limit was found that far "
                "out, and the search looked no further."
            ]
        return [
            f"Flexibility index {figure(self.index, 4)} ({unit})",
            pd.DataFrame({"nominal": self.nominal, "critical": self.critical}).rename_axis(
                "parameter"
            ),
            f"Blocking there: {listing(self.blocking) or 'not identified'}. The search samples "
            "many directions, and can miss a small pocket of inoperability.",
        ]


def flexibility(solution: Solution, ranges: Ranges | None = None) -> Flexibility:
    """How far the parameters can stray before the plant cannot be operated: the flexibility index.

    Args:
        solution: The result of `solve`, `evaluate` or `load`.
        ranges: By name, `(low, high)` about a parameter's mean, or `(low, nominal, high)`. Other
            parameters stay at their means. With none, all vary by their distributions.

    Returns:
        A `Flexibility`, with the critical point and the constraints that block there.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> model = tank.build_model()
        >>> model.x.setlb(0.8)
        >>> solution = uq.evaluate(uq.Problem(model, tank.inputs, ["V"]), {"V": 60}, uq.Nominal())
        >>> found = uq.flexibility(solution, {"flow": (8, 12), "k": (1.5, 2.5)})
        >>> print(round(found.index, 1))
        2.2
    """
    check_solution(solution)
    if not solution.problem.stages:
        solution.problem.require_equations("The search for a flexibility index")
    inputs = solution.problem.all_inputs
    policy = solution.operating_policy
    if ranges is None and isinstance(inputs, Scenarios):
        raise InputError(
            "A table of scenarios has no normal scores. Pass ranges={name: (low, high)}."
        )
    box = None if ranges is None else box_of(inputs, ranges)
    search = FlexibilitySearch(policy, inputs, box)
    with stage("Searching for the edge of operability"):
        index, direction = search.nearest()
    critical = np.full(len(inputs.names), np.nan)
    blocking: list[str] = []
    if math.isfinite(index):
        critical = search.parameters_at(index * direction[None])[0]
        for share in _BEYOND:
            beyond = search.parameters_at((index + share * (index or 1.0)) * direction[None])
            blocking = blocking or sorted(policy.run(beyond, []).blockers)
    names = list(inputs.names)
    nominal = search.parameters_at(0 * direction[None])[0]
    return Flexibility(
        solution=solution,
        ranges=ranges,
        index=index,
        critical=pd.Series(critical, names),
        blocking=blocking,
        nominal=pd.Series(nominal, names),
        reach=search.reach,
    )
