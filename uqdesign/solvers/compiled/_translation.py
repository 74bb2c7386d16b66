"""Terms as CasADi functions. Each is translated and differentiated once, for all its models."""

import operator
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.expressions import FUNCTIONS, Graph, Program, Term
from uqdesign.solvers.kernel import Listing
from uqdesign.support import Array

# How CasADi writes each of the graph's standard operators.
_IN_CASADI: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "negative": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "max": ca.fmax,
    "min": ca.fmin,
    "if": ca.if_else,
    "<=": operator.le,
    "<": operator.lt,
    "==": operator.eq,
    "and": ca.logic_and,
} | {name: getattr(ca, name.replace("abs", "fabs")) for name in FUNCTIONS}


class Entries(NamedTuple):
    """A function for the stored entries of a sparse matrix, and where each belongs."""

    function: Any
    rows: Array
    columns: Array


class Translation:
    """Some terms, unscaled, as functions of one vector that holds their `symbols`."""

    def __init__(self, program: Program, unknowns: tuple[int, ...]) -> None:
        self.symbols = program.symbols
        self._unknowns = np.array(unknowns, int)
        self._vector = ca.SX.sym("symbol", len(self.symbols))
        work = ca.SX.zeros(program.size)
        work[: program.symbol_slots.stop] = ca.vertcat(ca.DM(program.constants), self._vector)
        for step in program.steps:
            arguments = [work.nz[slots] for slots in step.arguments.tolist()]
            work.nz[step.slots] = ca.densify(_IN_CASADI[step.operator.name](*arguments))
        self._terms = picked(work, program.roots)
        self._weights = ca.SX.sym("weight", len(program.roots))
        self.values = ca.Function("values", [self._vector], [self._terms])

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Term], unknowns: Collection[str]) -> "Translation":
        """Return the terms' cached translation, for derivatives in the symbols `unknowns`."""
        program = Program.of(graph, terms)
        places = tuple(k for k, name in enumerate(program.symbols) if name in unknowns)
        return graph.keep((cls, program, places), lambda: cls(program, places))

    # The derivatives are in the unknowns. Their rows index the terms, and their columns the
    # symbols. The Hessian is the upper triangle of that of the terms' weighted sum, and a function
    # that has it takes the weights as its second argument.

    @cached_property
    def jacobian(self) -> Entries:
        function = ca.Function("jacobian", [self._vector], [column_of_entries(self._jacobian)])
        return Entries(function, *self.jacobian_pattern)

    @cached_property
    def hessian(self) -> Entries:
        arguments = [self._vector, self._weights]
        function = ca.Function("hessian", arguments, [column_of_entries(self._hessian)])
        return Entries(function, *self.hessian_pattern)

    @cached_property
    def jacobian_pattern(self) -> Array:
        rows, columns = np.array(self._jacobian.sparsity().get_triplet(), int)
        return np.array([rows, self._unknowns[columns]])

    @cached_property
    def hessian_pattern(self) -> Array:
        return self._unknowns[np.array(self._hessian.sparsity().get_triplet(), int)]

    @cached_property
    def listed_values(self) -> Listing:
        return Listing(self.values)

    @cached_property
    def listed_derivatives(self) -> Listing:
        """The Jacobian's entries and then the Hessian's, which share much of their arithmetic."""
        entries = ca.vertcat(column_of_entries(self._jacobian), column_of_entries(self._hessian))
        return Listing(ca.Function("derivatives", [self._vector, self._weights], [entries]))

    @cached_property
    def _jacobian(self) -> Any:
        return ca.jacobian(self._terms, picked(self._vector, self._unknowns))

    @cached_property
    def _hessian(self) -> Any:
        total = ca.dot(self._weights, self._terms)
        return ca.triu(ca.hessian(total, picked(self._vector, self._unknowns))[0])


def picked(column: Any, places: Array) -> Any:
    """These entries of a dense column, as a column however few they are."""
    return ca.reshape(column.nz[places.tolist()], len(places), 1)


def column_of_entries(matrix: Any) -> Any:
    return ca.reshape(matrix.nz[:], matrix.nnz(), 1)


def untranslatable(model: PointModel) -> str | None:
    """Return a sentence on the first thing that only a Pyomo solver can evaluate, or None."""
    graph = model.graph
    if not graph.has_opaque_calls:
        return None
    owners = ["The objective", *(f"The constraint {row.label!r}" for row in model.rows)]

    def first_opaque(index: int, arguments: list[str | None]) -> str | None:
        name = graph.operator_of(index).name
        if name not in _IN_CASADI:
            return name
        return next(filter(None, arguments), None)

    found = graph.fold([model.cost, *model.bodies], lambda _: None, first_opaque)
    for owner, description in zip(owners, found, strict=True):
        if description:
            return f"{owner} uses {description}"
    return None
