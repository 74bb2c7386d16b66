"""Some terms of a graph, laid out so that numpy works on all like nodes of one depth together."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from uqdesign.model.expressions._graph import CONSTANT, SYMBOL, Graph, Term
from uqdesign.model.expressions._operators import Primitive
from uqdesign.support import Array

NONLINEAR = 2
# Past this many points, a call for each node costs less than gathering the arguments of many.
_MOST_POINTS_GATHERED = 512
_MOST_WORK_VALUES = 2**23
# Up to this many nodes, a walk finds them sooner than arrays over the whole graph do.
_MOST_WALKED = 2000


class Step(NamedTuple):
    """One operator, applied for a run of slots."""

    operator: Primitive
    slots: slice
    arguments: Array
    """Slots: a row for each of the operator's arguments."""


class Program:
    """Each node that the terms use has a slot: constants first, then symbols, then the rest."""

    def __init__(self, graph: Graph, roots: Sequence[int]) -> None:
        codes, depths, firsts, arities, arguments = graph.arrays()
        few = graph.under(map(graph.term, roots), _MOST_WALKED) if len(roots) < _MOST_WALKED else []
        used = (
            np.array(few, int)
            if few
            else _reached(np.array(roots, int), depths, arities, arguments)
        )
        self.nodes = used[np.lexsort((codes[used], depths[used]))]
        """The graph's index of the node in each slot."""
        slot_of = np.zeros(len(codes), int)
        slot_of[self.nodes] = np.arange(len(used))
        self.size, self.roots = len(used), slot_of[list(roots)]
        codes, depths = codes[self.nodes], depths[self.nodes]
        self.constants = np.array([graph.leaves[k] for k in self.nodes[codes == CONSTANT].tolist()])
        self.symbols: list[str] = [graph.leaves[k] for k in self.nodes[codes == SYMBOL].tolist()]
        self.symbol_slots = slice(len(self.constants), len(self.constants) + len(self.symbols))
        changes = np.flatnonzero((np.diff(codes) != 0) | (np.diff(depths) != 0)) + 1
        self.steps = []
        for start, stop in pairwise([0, *changes.tolist(), self.size] if self.size else []):
            if start >= self.symbol_slots.stop:
                operator = graph.operator_of(self.nodes[start])
                places = firsts[self.nodes[start:stop]] + np.arange(operator.arity)[:, None]
                self.steps.append(Step(operator, slice(start, stop), slot_of[arguments[places]]))

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Term]) -> "Program":
        roots = tuple(map(graph.index_of, terms))
        return graph.keep((cls, roots), lambda: cls(graph, roots))

    def uses(self, *operators: str) -> bool:
        return any(step.operator.name in operators for step in self.steps)

    def __call__(self, values: Mapping[str, Any], points: int = 1) -> Array:
        """A row a term and a column a point. Outside a function's domain the value is NaN."""
        result = np.empty((len(self.roots), points))
        for columns, given in self.in_blocks(values, points):
            width = columns.stop - columns.start
            if width <= _MOST_POINTS_GATHERED:
                result[:, columns] = self.slots(given, width)[self.roots]
            else:
                work = self._node_by_node(given)
                for row, slot in zip(result, self.roots.tolist(), strict=True):
                    row[columns] = work[slot]
        return result

    def slots(self, values: Mapping[str, Any], points: int = 1) -> Array:
        """The value in every slot, a column a point."""
        work = np.empty((self.size, points))
        work[: len(self.constants)] = self.constants[:, None]
        for slot, name in enumerate(self.symbols, self.symbol_slots.start):
            work[slot] = values[name]
        with np.errstate(all="ignore"):
            for operator, slots, arguments in self.steps:
                work[slots] = operator.function(*work[arguments])
        return work

    def degrees(self, unknowns: Collection[str]) -> Array:
        """For each term: 0 if none of these symbols enters it, 1 if linearly, or NONLINEAR."""
        return self.slot_degrees(unknowns)[self.roots]

    def slot_degrees(self, unknowns: Collection[str]) -> Array:
        degrees, zero = np.zeros(self.size, np.int8), np.zeros(self.size, bool)
        degrees[self.symbol_slots] = [name in unknowns for name in self.symbols]
        zero[: len(self.constants)] = self.constants == 0
        for operator, slots, arguments in self.steps:
            of = degrees[arguments]
            match operator.name:
                case "+" | "negative":
                    found = of.max(axis=0)
                case "*":
                    zero[slots] = zero[arguments].any(axis=0)
                    found = np.where(zero[slots], 0, of.sum(axis=0))
                case "/":
                    found = of[0] + NONLINEAR * of[1]
                case "if":
                    found = of[1:].max(axis=0) + NONLINEAR * of[0]
                case _:
                    found = NONLINEAR * of.max(axis=0, initial=0)
            degrees[slots] = np.minimum(found, NONLINEAR)
        return degrees

    def in_blocks(
        self, values: Mapping[str, Any], points: int, more: int = 0
    ) -> Iterator[tuple[slice, Mapping[str, Any]]]:
        """Runs of points whose work fits in memory, with `more` values each beside the slots."""
        width = max(_MOST_WORK_VALUES // max(self.size + more, 1), 1)
        if points <= width:
            yield slice(0, points), values
            return
        whole = {name: np.broadcast_to(values[name], points) for name in self.symbols}
        for start in range(0, points, width):
            columns = slice(start, min(start + width, points))
            yield columns, {name: row[columns] for name, row in whole.items()}

    def _node_by_node(self, values: Mapping[str, Any]) -> list[Any]:
        work = [*self.constants, *(np.asarray(values[name], float) for name in self.symbols)]
        with np.errstate(all="ignore"):
            for function, arguments in self._calls:
                work.append(np.asarray(function(*[work[slot] for slot in arguments]), float))
        return work

    @cached_property
    def _calls(self) -> list[tuple[Any, list[int]]]:
        return [(s.operator.function, each) for s in self.steps for each in s.arguments.T.tolist()]


def _reached(roots: Array, depths: Array, arities: Array, arguments: Array) -> Array:
    """The nodes that these roots use, found a depth at a time from the top."""
    reached = np.zeros(len(depths), bool)
    reached[roots] = True
    owners = np.repeat(np.arange(len(depths)), arities)
    order = np.argsort(depths[owners], kind="stable")
    edges = np.searchsorted(depths[owners[order]], np.arange(1, depths[roots].max(initial=0) + 2))
    for stop, start in pairwise(edges[::-1].tolist()):
        links = order[start:stop]
        reached[arguments[links[reached[owners[links]]]]] = True
    return np.flatnonzero(reached)
