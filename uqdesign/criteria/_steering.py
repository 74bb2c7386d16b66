"""The terms through which a limit shapes the operation at a single point."""

from dataclasses import dataclass

from uqdesign.model import PointModel


@dataclass(frozen=True)
class Steering:
    """With e = output − centre, the cost slope·e + curvature·e² + above·e₊ + below·e₋.

    Every λ·φ of a limit takes this form, as do holding an output and breaking a tie.
    """

    output: str
    centre: float
    slope: float = 0.0
    curvature: float = 0.0
    above: float = 0.0
    below: float = 0.0

    @property
    def decides_output(self) -> bool:
        """Whether this term leaves no room for a tie in the output."""
        return self.curvature > 0 or min(self.above, self.below) > 0

    def add_to(self, model: PointModel, key: str) -> None:
        deviation = model.outputs[self.output] - self.centre
        if self.slope:
            model.cost = model.cost + self.slope * deviation
        if self.curvature:
            model.cost = model.cost + self.curvature * deviation**2
        for price, sign, side in ((self.above, 1, "above"), (self.below, -1, "below")):
            # A slack with no price would be unbounded.
            if price:
                slack = model.add_excess(f"{key}: {self.output} {side}", sign * deviation)
                model.cost = model.cost + price * slack


def steered(model: PointModel, terms: list[Steering] | tuple[Steering, ...]) -> PointModel:
    model = model.copy()
    for number, term in enumerate(terms, 1):
        term.add_to(model, f"steering {number}")
    return model
