"""Some terms of a graph, laid out so that numpy works on all like nodes of one depth together."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from uqdesign.model.expressions._graph import CONSTANT, SYMBOL, Graph, Term
from uqdesign.model.expressions._operators import Primitive
from uqdesign.support import Array

# The degree of any term that is neither constant (0) nor linear (1).
NONLINEAR = 2
# Past this many points, a call for each node costs less than gathering the arguments of many.
_MOST_POINTS_GATHERED = 512
# Points are evaluated in blocks, so that the work array stays within this many values (64 MB).
_MOST_WORK_VALUES = 2**23
# Up to this many nodes, a walk finds them sooner than arrays over the broadcast graph do.
_MOST_WALKED = 2000


class Step(NamedTuple):
    """One operator, applied for a run of slots."""

    operator: Primitive
    slots: slice
    arguments: Array
    """The slots of the arguments, with one row per argument and one column per node."""


class Program:
    """Evaluates some terms, with one numpy call for all nodes of the same depth and operator.

    Each node that the terms use has a slot, which is its row in the work array. The constants come
    first, then the symbols, and then the other nodes by depth and operator.
    """

    def __init__(self, graph: Graph, roots: Sequence[int]) -> None:
        codes, depths, firsts, arities, arguments = graph.arrays()
        used = np.empty(0, int)
        if len(roots) < _MOST_WALKED:
            used = np.array(graph.under(map(graph.term, roots), _MOST_WALKED), int)
        if not len(used):
            used = _reached(np.array(roots, int), depths, arities, arguments)
        self.nodes = used[np.lexsort((codes[used], depths[used]))]
        """The graph's index of the node in each slot."""
        slot_of = np.zeros(len(codes), int)
        slot_of[self.nodes] = np.arange(len(used))
        self.size = len(used)
        self.roots = slot_of[list(roots)]
        """The slot of each term."""
        codes = codes[self.nodes]
        depths = depths[self.nodes]
        self.constants = np.array([graph.leaves[k] for k in self.nodes[codes == CONSTANT].tolist()])
        self.symbols: list[str] = [graph.leaves[k] for k in self.nodes[codes == SYMBOL].tolist()]
        self.symbol_slots = slice(len(self.constants), len(self.constants) + len(self.symbols))
        changes = np.flatnonzero((np.diff(codes) != 0) | (np.diff(depths) != 0)) + 1
        edges = [0, *changes.tolist(), self.size] if self.size else []
        self.steps = []
        for start, stop in pairwise(edges):
            if start >= self.symbol_slots.stop:
                operator = graph.operator_of(self.nodes[start])
                places = firsts[self.nodes[start:stop]] + np.arange(operator.arity)[:, None]
                self.steps.append(Step(operator, slice(start, stop), slot_of[arguments[places]]))

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Term]) -> "Program":
        """Return the program for these terms, from the graph's cache if it is there."""
        roots = tuple(map(graph.index_of, terms))
        return graph.keep((cls, roots), lambda: cls(graph, roots))

    def uses(self, *operators: str) -> bool:
        return any(step.operator.name in operators for step in self.steps)

    def __call__(self, values: Mapping[str, Any], points: int = 1) -> Array:
        """Return the terms' values, with one row per term and one column per point.

        Outside a function's domain the value is NaN.
        """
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
        """Return the work array: the value in every slot, with one column per point."""
        work = np.empty((self.size, points))
        work[: len(self.constants)] = self.constants[:, None]
        for slot, name in enumerate(self.symbols, self.symbol_slots.start):
            work[slot] = values[name]
        with np.errstate(all="ignore"):
            for operator, slots, arguments in self.steps:
                work[slots] = operator.function(*work[arguments])
        return work

    def degrees(self, unknowns: Collection[str]) -> Array:
        """Return each term's degree in these symbols: 0 if none enters, 1, or NONLINEAR."""
        return self.slot_degrees(unknowns)[self.roots]

    def slot_degrees(self, unknowns: Collection[str]) -> Array:
        """Return the degree, as in `degrees`, of the node in every slot."""
        degrees = np.zeros(self.size, np.int8)
        # A product with a constant zero has degree 0, whatever its other factor.
        zero = np.zeros(self.size, bool)
        degrees[self.symbol_slots] = [name in unknowns for name in self.symbols]
        zero[: len(self.constants)] = self.constants == 0
        for operator, slots, arguments in self.steps:
            inner = degrees[arguments]
            match operator.name:
                case "+" | "negative":
                    found = inner.max(axis=0)
                case "*":
                    zero[slots] = zero[arguments].any(axis=0)
                    found = np.where(zero[slots], 0, inner.sum(axis=0))
                case "/":
                    # Any unknown in the denominator makes it nonlinear.
                    found = inner[0] + NONLINEAR * inner[1]
                case "if":
                    # So does any unknown in the condition.
                    found = inner[1:].max(axis=0) + NONLINEAR * inner[0]
                case _:
                    found = NONLINEAR * inner.max(axis=0, initial=0)
            degrees[slots] = np.minimum(found, NONLINEAR)
        return degrees

    def in_blocks(
        self, values: Mapping[str, Any], points: int, more: int = 0
    ) -> Iterator[tuple[slice, Mapping[str, Any]]]:
        """Yield slices of the points whose work fits in memory, each with the symbols' values.

        `more` is how many values the caller needs for each point, besides the slots.
        """
        width = max(_MOST_WORK_VALUES // max(self.size + more, 1), 1)
        if points <= width:
            yield slice(0, points), values
            return
        broadcast = {name: np.broadcast_to(values[name], points) for name in self.symbols}
        for start in range(0, points, width):
            columns = slice(start, min(start + width, points))
            yield columns, {name: row[columns] for name, row in broadcast.items()}

    def _node_by_node(self, values: Mapping[str, Any]) -> list[Array]:
        """Return the value in every slot, by one numpy call for each node."""
        work = [*self.constants, *(np.asarray(values[name], float) for name in self.symbols)]
        with np.errstate(all="ignore"):
            for function, arguments in self._calls:
                work.append(np.asarray(function(*[work[slot] for slot in arguments]), float))
        return work

    @cached_property
    def _calls(self) -> list[tuple[Callable[..., Array], list[int]]]:
        """The function and the arguments' slots of each node that is not a leaf."""
        calls = []
        for step in self.steps:
            for arguments in step.arguments.T.tolist():
                calls.append((step.operator.function, arguments))
        return calls


def _reached(roots: Array, depths: Array, arities: Array, arguments: Array) -> Array:
    """The nodes that these roots use, found a depth at a time from the top."""
    reached = np.zeros(len(depths), bool)
    reached[roots] = True
    # A link is an entry of `arguments`, and its owner is the node that has that argument.
    owners = np.repeat(np.arange(len(depths)), arities)
    order = np.argsort(depths[owners], kind="stable")
    deepest = depths[roots].max(initial=0)
    edges = np.searchsorted(depths[owners[order]], np.arange(1, deepest + 2))
    for stop, start in pairwise(edges[::-1].tolist()):
        links = order[start:stop]
        followed = links[reached[owners[links]]]
        reached[arguments[followed]] = True
    return np.flatnonzero(reached)
