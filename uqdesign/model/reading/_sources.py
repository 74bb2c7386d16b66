"""Traces the constraints that Pyomo's transformations write back to the user's own components."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pyomo.core import Block, BooleanVar, Constraint, LogicalConstraint
from pyomo.core.expr import identify_variables


class Source(NamedTuple):
    name: str
    indicator: Any = 1.0
    """The binary variable of the disjunct that it is in."""


class Sources:
    """Each transformation is to be applied within the context of its name."""

    def __init__(self, model: Any, names: Mapping[int, str]) -> None:
        """`names` has, by id, those of any constraints that were added to the model before."""
        self._model = model
        self.by_id = {key: Source(name) for key, name in names.items()}

    @contextlib.contextmanager
    def of_logic(self) -> Iterator[None]:
        """Pyomo keeps no record here, so a row goes to the statement that shares most with it."""
        statements = [(self._name(s), _booleans_in(s)) for s in self._active(LogicalConstraint)]
        before = set(map(id, self._active(Constraint))) if statements else set()
        yield
        if not statements:
            return
        binaries = [
            (name, {id(boolean.get_associated_binary()) for boolean in booleans})
            for name, booleans in statements
        ]
        for constraint in self._active(Constraint):
            if id(constraint) not in before:
                used = set(map(id, identify_variables(constraint.expr)))
                name, _ = max(binaries, key=lambda each: (len(each[1] & used), -len(each[1])))
                self.by_id[id(constraint)] = Source(name)

    @contextlib.contextmanager
    def of_disjunctions(self, big_m: Any) -> Iterator[None]:
        from pyomo.gdp import Disjunct, Disjunction

        disjunctions = self._active(Disjunction)
        members = [
            (constraint, disjunct.binary_indicator_var)
            for disjunct in self._active(Disjunct)
            for constraint in disjunct.component_data_objects(Constraint, active=True)
        ]
        yield
        for disjunction in disjunctions:
            self.by_id[id(disjunction.algebraic_constraint)] = Source(self._name(disjunction))
        for constraint, indicator in members:
            known = self.by_id.get(id(constraint))
            source = Source(known.name if known else self._name(constraint), indicator)
            if constraint.has_lb() or constraint.has_ub():
                for row in big_m.get_transformed_constraints(constraint):
                    self.by_id[id(row)] = source

    def _active(self, kind: type) -> list[Any]:
        from pyomo.gdp import Disjunct

        blocks = Block, Disjunct
        return list(self._model.component_data_objects(kind, active=True, descend_into=blocks))

    def _name(self, component: Any) -> str:
        return component.getname(True, relative_to=self._model)


def _booleans_in(statement: Any) -> list[Any]:
    """The Boolean variables of a logical constraint."""
    found = []
    waiting = [statement.expr]
    while waiting:
        node = waiting.pop()
        if getattr(node, "ctype", None) is BooleanVar:
            found.append(node)
        else:
            waiting += getattr(node, "args", ())
    return found
