"""The graph that holds a model's expressions, and the handle by which they are written.

Nodes are only ever added, each after its arguments, and a node that exists already is reused. So
the same expression, built again, has the same index, and what was compiled for it can be found.
"""

import math
import threading
from array import array
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from uqdesign.model.expressions._operators import CODES, STANDARD, Opaque, Primitive
from uqdesign.support import Array, Recent

T = TypeVar("T")
Term: TypeAlias = "Expression | float"

CONSTANT, SYMBOL = CODES["constant"], CODES["symbol"]
_ADD, _MULTIPLY, _DIVIDE, _POWER, _IF = (CODES[name] for name in ("+", "*", "/", "**", "if"))
# Enough for all that one calibration derives from a model.
_MOST_KEPT = 128


class Expression:
    """A node of a graph. Arithmetic on it adds nodes; arithmetic on numbers stays a number."""

    __slots__ = ("graph", "index")
    __array_ufunc__ = None  # So that a numpy number on the left defers to these methods.

    def __init__(self, graph: "Graph", index: int) -> None:
        self.graph, self.index = graph, index

    @property
    def operator(self) -> str:
        return self.graph.operator_of(self.index).name

    @property
    def arguments(self) -> list[Term]:
        return [self.graph.term(index) for index in self.graph.nodes[self.index][1:]]

    def __add__(self, other: Term) -> Term:
        return self.graph.combine(_ADD, (self, other))

    def __radd__(self, other: Term) -> Term:
        return self.graph.combine(_ADD, (other, self))

    def __neg__(self) -> Term:
        return self.graph.apply("negative", self)

    def __sub__(self, other: Term) -> Term:
        return self + -other

    def __rsub__(self, other: Term) -> Term:
        return other + -self

    def __mul__(self, other: Term) -> Term:
        return self.graph.combine(_MULTIPLY, (self, other))

    def __rmul__(self, other: Term) -> Term:
        return self.graph.combine(_MULTIPLY, (other, self))

    def __truediv__(self, other: Term) -> Term:
        return self.graph.combine(_DIVIDE, (self, other))

    def __rtruediv__(self, other: Term) -> Term:
        return self.graph.combine(_DIVIDE, (other, self))

    def __pow__(self, other: Term) -> Term:
        return self.graph.combine(_POWER, (self, other))


class Graph:
    """A node is the code of its operator, then the indices of its arguments."""

    def __init__(self) -> None:
        self.nodes: list[tuple[int, ...]] = []
        self.leaves: dict[int, Any] = {}
        """By index: a constant's value, or a symbol's name."""
        self._opaque: list[Primitive] = []
        self._index_of: dict[Hashable, int] = {}
        # The same nodes for numpy: four columns of integers, and every argument in turn.
        self._table, self._arguments = array("i"), array("i")
        self._lock, self._kept = threading.Lock(), Recent(_MOST_KEPT)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def keep(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        """What `make` gave when last asked for under this key. It is not pickled."""
        return self._kept.get(key, make)

    # Writing.

    def symbol(self, name: str) -> Expression:
        return Expression(self, self._node(name, (SYMBOL,), name))

    def apply(self, operator: str, *arguments: Term) -> Term:
        return self.combine(CODES[operator], arguments)

    def call(self, function: Opaque, arguments: Sequence[Term]) -> Term:
        operator = Primitive(function.description, len(arguments), function)
        if operator not in self._opaque:
            self._opaque.append(operator)
        return self.combine(len(STANDARD) + self._opaque.index(operator), arguments)

    def total(self, terms: Iterable[Term]) -> Term:
        """The sum, by halves, so that a long one is not deep."""
        level = list(terms) or [0.0]
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            level = [self.combine(_ADD, pair) for pair in pairs] + level[len(level) & ~1 :]
        return level[0]

    def combine(self, code: int, arguments: Sequence[Term]) -> Term:
        """An operator, by its code, applied to these terms. What is constant becomes a number."""
        numbers = [type(term) is not Expression for term in arguments]
        if any(numbers) and (folded := self._folded(code, arguments, numbers)) is not None:
            return folded
        node = (code, *map(self.index_of, arguments))
        return Expression(self, self._node(node, node))

    def _folded(self, code: int, arguments: Sequence[Any], numbers: list[bool]) -> "Term | None":
        # A product with zero stays, as it does in Pyomo: saved solutions list the rows that remain.
        if all(numbers):
            with np.errstate(all="ignore"):
                value = float(self._operator(code).function(*map(np.float64, arguments)))
            return None if code >= len(STANDARD) and np.isnan(value) else value
        if code == _IF:
            return arguments[1 if arguments[0] else 2] if numbers[0] else None
        if code in (_ADD, _MULTIPLY, _DIVIDE, _POWER):
            neutral = 0 if code == _ADD else 1
            if numbers[1] and arguments[1] == neutral:
                return arguments[0]
            if numbers[0] and arguments[0] == neutral and code in (_ADD, _MULTIPLY):
                return arguments[1]
        return None

    def index_of(self, term: Term) -> int:
        if isinstance(term, Expression):
            return term.index
        value = float(term)
        return self._node(value if value == value else None, (CONSTANT,), value)

    def _node(self, key: Hashable, node: tuple[int, ...], leaf: Any = None) -> int:
        index = self._index_of.get(key)
        if index is not None:
            return index
        with self._lock:
            index, table, depth = len(self.nodes), self._table, 0
            for argument in node[1:]:
                depth = max(depth, table[4 * argument + 1] + 1)
            table.extend((node[0], depth, len(self._arguments), len(node) - 1))
            self._arguments.extend(node[1:])
            self.nodes.append(node)
            if leaf is not None:
                self.leaves[index] = leaf
            return self._index_of.setdefault(key, index)

    # Reading.

    def term(self, index: int) -> Term:
        return self.leaves[index] if self.nodes[index][0] == CONSTANT else Expression(self, index)

    @property
    def has_opaque_calls(self) -> bool:
        return bool(self._opaque)

    def operator_of(self, index: int) -> Primitive:
        return self._operator(self.nodes[index][0])

    def _operator(self, code: int) -> Primitive:
        return STANDARD[code] if code < len(STANDARD) else self._opaque[code - len(STANDARD)]

    def arrays(self) -> tuple[Array, ...]:
        """Each node's code, depth, first place in the last array and arity; and all arguments."""
        with self._lock:
            table, arguments = np.array(self._table), np.array(self._arguments)
        return *table.reshape(-1, 4).T, arguments

    def under(self, terms: Iterable[Term], most: float = math.inf) -> list[int]:
        """The indices of these terms and all that they use, arguments first. Empty past `most`."""
        waiting = [self.index_of(term) for term in terms]
        found = set(waiting)
        while waiting:
            if len(found) > most:
                return []
            for argument in self.nodes[waiting.pop()][1:]:
                if argument not in found:
                    found.add(argument)
                    waiting.append(argument)
        return sorted(found)

    def fold(
        self, terms: Sequence[Term], leaf: Callable[[int], T], node: Callable[[int, list[T]], T]
    ) -> list[T]:
        """Map these terms from the leaves up, a node at a time. The callbacks get its index."""
        results: dict[int, T] = {}
        for index in self.under(terms):
            arguments = [results[argument] for argument in self.nodes[index][1:]]
            is_leaf = index in self.leaves
            results[index] = leaf(index) if is_leaf else node(index, arguments)
        return [results[self.index_of(term)] for term in terms]

    def substituted(self, terms: Sequence[Term], by_name: dict[str, Term]) -> list[Term]:
        """These terms with some symbols replaced."""

        def leaf(index: int) -> Term:
            return by_name.get(self.leaves[index], self.term(index))

        return self.fold(terms, leaf, lambda index, new: self.combine(self.nodes[index][0], new))


def is_number(term: Any) -> bool:
    return not isinstance(term, Expression)


def operator_in(term: Term) -> str:
    """The name of a term's outermost operator."""
    return term.operator if isinstance(term, Expression) else "constant"


def arguments_of(term: Term) -> list[Term]:
    return term.arguments if isinstance(term, Expression) else []
