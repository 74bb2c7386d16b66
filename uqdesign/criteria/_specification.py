"""A problem's criteria, sorted by the part that each plays."""

from collections.abc import Sequence
from dataclasses import dataclass

from uqdesign.criteria._chances import Chance, add_worst_margins, stated_operability
from uqdesign.criteria._criterion import COST, Criterion
from uqdesign.criteria._flexible import Flexible, Ranges
from uqdesign.criteria._limit import Limit
from uqdesign.criteria._losses import Loss
from uqdesign.criteria._risk import RiskAverse
from uqdesign.model import PointModel
from uqdesign.support import instance


@dataclass(frozen=True)
class Specification:
    criteria: tuple[Criterion, ...]

    def __post_init__(self) -> None:
        kinds = Loss, Limit, RiskAverse, Flexible
        for criterion in self.criteria:
            instance(criterion, kinds, "Each criterion", "a loss or a limit")

    @property
    def limits(self) -> list[Limit]:
        return [criterion for criterion in self.criteria if isinstance(criterion, Limit)]

    @property
    def losses(self) -> list[Loss]:
        return [criterion for criterion in self.criteria if isinstance(criterion, Loss)]

    @property
    def boxes(self) -> list[Ranges]:
        """The ranges throughout which the plant must be operable."""
        return [criterion.ranges for criterion in self.criteria if isinstance(criterion, Flexible)]

    @property
    def conditions(self) -> list[str]:
        """Those of every chance, once each."""
        chances = [criterion for criterion in self.criteria if isinstance(criterion, Chance)]
        return list(dict.fromkeys(text for chance in chances for text in chance.conditions))

    @property
    def operability(self) -> float | None:
        """The probability with which the plant is stated to be operable, if any."""
        return stated_operability(self.limits)

    @property
    def named_outputs(self) -> list[str]:
        """The model's own outputs that some criterion is on."""
        return list(dict.fromkeys(c.output for c in self.criteria if c.names_an_output))

    @property
    def judged(self) -> list[str]:
        """Those, and the outputs that the chances add."""
        return list(dict.fromkeys(c.output for c in self.criteria if c.output != COST))

    def with_limits(self, limits: Sequence[Limit]) -> "Specification":
        """With these in place of its own limits."""
        others = [criterion for criterion in self.criteria if not isinstance(criterion, Limit)]
        return Specification((*limits, *others))

    def without_boxes(self) -> "Specification":
        return Specification(tuple(c for c in self.criteria if not isinstance(c, Flexible)))

    def add_outputs_to(self, model: PointModel) -> None:
        add_worst_margins(model, self.limits, {})

    def add_costs_to(self, model: PointModel) -> None:
        """Add the losses, and any aversion to risk."""
        for number, criterion in enumerate(self.criteria, 1):
            if isinstance(criterion, Loss | RiskAverse):
                criterion.add_to(model, f"loss {number}")
