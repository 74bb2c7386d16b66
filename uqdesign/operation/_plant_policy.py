"""What the policies of all solutions share: a model of one point, by which to report."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, names_of, outside_domains
from uqdesign.model.expressions import Program
from uqdesign.operation._policy import Policy
from uqdesign.statistics import Aversion
from uqdesign.support import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class PlantPolicy(Policy):
    model: PointModel
    """The operating model. Its cost has the losses, and not the Lagrangian terms."""
    solved: Values
    """The parameters and operating variables at the rule's points."""
    design: tuple[str, ...]
    judged: tuple[str, ...]
    broken: Mapping[str, float]
    """By how much the design misses each constraint on the design alone."""

    @property
    def sense(self) -> int:
        return self.model.sense

    @property
    def aversion(self) -> Aversion:
        return self.model.aversion

    @property
    def objective(self) -> str | None:
        return self.model.objective

    @cached_property
    def columns(self) -> list[str]:
        model = self.model
        operating = [variable.name for variable in model.operating if not variable.internal]
        names = [*names_of(model.parameters), *self.design, *operating, *model.outputs]
        return list(dict.fromkeys(names))

    def report(self, values: Values, count: int, keep: list[str]) -> Array:
        """The rows of an `Operation`, from the parameters and operating variables."""
        model = self.model
        values = model.completed(model.pinned | values)
        for law in model.laws:
            # Round-off may leave a saturated control just past its bound.
            control = law.control
            values[control.name] = np.clip(values[control.name], control.lower, control.upper)
        table = np.empty((len(keep) + 1, count))
        computed = []
        for k, name in enumerate(keep):
            if name in values:
                table[k] = values[name]
            else:
                computed.append(k)
        terms = [*(model.outputs[keep[k]] for k in computed), model.cost]
        table[[*computed, -1]] = model.evaluate(terms, values, count)
        return table

    def broken_constraints(self) -> Mapping[str, float]:
        return self.broken

    def outside_domains(self, parameters: Array) -> str:
        weights = np.full(len(parameters), 1 / max(len(parameters), 1))
        return outside_domains(self.model, self.model.parameter_values(parameters), weights)

    def can_vary(self, output: str) -> bool:
        model = self.model
        used = Program.of(model.graph, [model.outputs[output]]).symbols
        return not set(used).isdisjoint(names_of(model.parameters + model.operating))
