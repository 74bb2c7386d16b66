"""Terms as CasADi functions. Each is translated and differentiated once, for all its models."""

import operator
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.expressions import FUNCTIONS, Graph, Program, Term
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
        self.values = ca.Function("values", [self._vector], [self._terms])

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Term], unknowns: Collection[str]) -> "Translation":
        """Return the terms' cached translation, for derivatives in the symbols `unknowns`."""
        program = Program.of(graph, terms)
        places = tuple(k for k, name in enumerate(program.symbols) if name in unknowns)
        return graph.keep((cls, program, places), lambda: cls(program, places))

    @cached_property
    def jacobian(self) -> Entries:
        """The Jacobian in the unknowns. Its rows index the terms, and its columns the symbols."""
        return self._entries(ca.jacobian(self._terms, picked(self._vector, self._unknowns)))

    @cached_property
    def hessian(self) -> Entries:
        """The upper triangle of the Hessian of the terms' weighted sum.

        The function's second argument has the weights. Rows and columns index the symbols.
        """
        weights = ca.SX.sym("weight", self._terms.numel())
        unknowns = self._unknowns
        matrix = ca.hessian(ca.dot(weights, self._terms), picked(self._vector, unknowns))[0]
        entries = self._entries(ca.triu(matrix), weights)
        return entries._replace(rows=unknowns[entries.rows])

    def _entries(self, matrix: Any, *more: Any) -> Entries:
        function = ca.Function("entries", [self._vector, *more], [column_of_entries(matrix)])
        rows, columns = np.array(matrix.sparsity().get_triplet(), int)
        return Entries(function, rows, self._unknowns[columns])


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
    owners = ["The objective", *(f"The constraint {row.name!r}" for row in model.rows)]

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
