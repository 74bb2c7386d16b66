"""The Lagrangian terms through which a limit shapes the operation at a single point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqdesign.criteria._criterion import COST
from uqdesign.model import PointModel
from uqdesign.model.expressions import Term
from uqdesign.support import Array


@dataclass(frozen=True)
class LagrangianTerm:
    """With e = output − centre, the cost slope·e + curvature·e² + above·e₊ + below·e₋.

    A limit's price times a sample's influence on its measure always takes this form. So do the
    terms that hold an output still, or break a tie.
    """

    output: str
    centre: float
    slope: float = 0.0
    curvature: float = 0.0
    above: float = 0.0
    below: float = 0.0

    @property
    def decides_output(self) -> bool:
        """Whether this term leaves no tie in the output."""
        return self.curvature > 0 or min(self.above, self.below) > 0

    def at(self, outputs: Array) -> Array:
        deviations = outputs - self.centre
        hinges = self.above * np.maximum(deviations, 0) + self.below * np.maximum(-deviations, 0)
        return self.slope * deviations + self.curvature * deviations**2 + hinges

    def scaled(self, factor: float, shift: float) -> "LagrangianTerm":
        """With its prices multiplied by `factor`, and its centre moved by `shift`."""
        prices = (factor * price for price in (self.slope, self.curvature, self.above, self.below))
        return LagrangianTerm(self.output, self.centre + shift, *prices)

    def settings(self, key: str) -> dict[str, float]:
        """The values of the settings that `add_to` adds under this key."""
        names = "centre", "slope", "curvature", "above", "below"
        used = [name for name in names if name == "centre" or getattr(self, name)]
        return {f"{key}: {name}": getattr(self, name) for name in used}

    def add_to(self, model: PointModel, key: str, output: Term) -> None:
        def setting(name: str) -> Term:
            return model.add_setting(f"{key}: {name}", getattr(self, name))

        deviation = output - setting("centre")
        if self.slope:
            model.cost += setting("slope") * deviation
        if self.curvature:
            model.cost += setting("curvature") * model.compact(f"{key}: deviation", deviation) ** 2
        for side, sign in (("above", 1), ("below", -1)):
            # A slack with no price would be unbounded.
            if getattr(self, side):
                slack = model.add_excess(f"{key}: {self.output} {side}", sign * deviation)
                model.cost += setting(side) * slack


def term_key(index: int) -> str:
    """What the names of a term's settings and slacks begin with."""
    return f"Lagrangian term {index + 1}"


def with_lagrangian_terms(model: PointModel, terms: Sequence[LagrangianTerm]) -> PointModel:
    outputs = model.outputs | {COST: model.cost}
    model = model.copy()
    for index, term in enumerate(terms):
        term.add_to(model, term_key(index), outputs[term.output])
    return model
