"""A Pyomo model with a simulator's names and no equations, so that a problem reads both alike."""

import re
from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo

from uqdesign.errors import ModelError
from uqdesign.model import PointModel, Row
from uqdesign.model.reading import comparisons_in
from uqdesign.simulators._simulator import Simulator
from uqdesign.support import listing, suggestion

# A member of an array, whose index Pyomo would write in the same way.
_MEMBER = re.compile(r"(\w+)\[((?:0|[1-9]\d*)(?:,(?:0|[1-9]\d*))*)\]")


class _Named(pyo.ConcreteModel):
    """It finds a component by the user's name for it, which may hold any characters."""

    def find_component(self, name: Any) -> Any:
        return self.named.get(name)


class StandIn:
    """Without `outputs`, it has only what can be decided, or be followed by a control."""

    def __init__(
        self, simulator: Simulator, parameters: Sequence[str], outputs: Sequence[str] = ()
    ) -> None:
        twice = [name for name in parameters if name in simulator.variables]
        if twice:
            raise ModelError(f"{listing(twice)} is both a variable and an uncertain parameter.")
        self._simulator = simulator
        self._names = [*simulator.variables, *parameters, *outputs]
        self.model = _Named("simulator")
        self.model.named = {}
        self._add(self._names)
        for name in parameters:
            self.model.named[name].fix(0.0)
        for variable in simulator.described:
            component = self.model.named[variable.name]
            component.domain = pyo.Integers if variable.integer else pyo.Reals
            component.bounds = variable.lower, variable.upper
            component.set_value(variable.start)

    def complete(self, model: PointModel) -> None:
        """Give the model that was read from it the simulator's objective and constraints."""
        simulator, symbol = self._simulator, model.graph.symbol
        if simulator.objective not in self._names:
            hint = suggestion(simulator.objective, self._names)
            raise ModelError(f"The simulator has no output {simulator.objective!r}. {hint}")
        model.sense = -1 if simulator.maximize else 1
        model.objective = simulator.objective
        model.cost = model.sense * symbol(simulator.objective)
        # One that a chance names need not always hold.
        soft = {each.name for text in model.conditions for each in comparisons_in(self.model, text)}
        for text in simulator.constraints:
            for name, *sides, _ in comparisons_in(self.model, text):
                smaller, larger = (symbol(s) if isinstance(s, str) else s for s in sides)
                if name not in soft:
                    model.rows.append(Row(name, smaller - larger))

    def _add(self, names: Sequence[str]) -> None:
        arrays: dict[str, dict[Any, str]] = {}
        for name in names:
            member = _MEMBER.fullmatch(name)
            if member and member[1] not in names:
                index = tuple(map(int, member[2].split(",")))
                arrays.setdefault(member[1], {})[index if index[1:] else index[0]] = name
            else:
                self._attach(name, pyo.Var())
        for whole, members in arrays.items():
            array = self._attach(whole, pyo.Var(pyo.Any, dense=False))
            self.model.named |= {name: array[index] for index, name in members.items()}

    def _attach(self, name: str, component: Any) -> Any:
        """Under the user's name if it can, since that is what a message suggests."""
        is_free = not hasattr(self.model, name) and name not in self.model._Block_reserved_words
        self.model.add_component(name if is_free else f"{name} ", component)
        self.model.named[name] = component
        return component
