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

# The codes of the two kinds of leaf.
CONSTANT = CODES["constant"]
SYMBOL = CODES["symbol"]
# The codes of the operators that are simplified as they are written.
_ADD = CODES["+"]
_MULTIPLY = CODES["*"]
_DIVIDE = CODES["/"]
_POWER = CODES["**"]
_IF = CODES["if"]
# The table of nodes has these columns: code, depth, place of the first argument, and arity.
_TABLE_COLUMNS = 4
# The graph's cache holds this many things: enough for all that one calibration derives.
_MOST_KEPT = 128


class Expression:
    """A node of a graph. Arithmetic on it adds nodes; arithmetic on numbers stays a number."""

    __slots__ = ("graph", "index")
    __array_ufunc__ = None  # So that a numpy number on the left defers to these methods.

    def __init__(self, graph: "Graph", index: int) -> None:
        self.graph = graph
        self.index = index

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
    """A list of nodes, each a tuple of its operator's code and then its arguments' indices."""

    def __init__(self) -> None:
        self.nodes: list[tuple[int, ...]] = []
        self.leaves: dict[int, Any] = {}
        """By index: a constant's value, or a symbol's name."""
        self._opaque: list[Primitive] = []
        self._index_of: dict[Hashable, int] = {}
        # The same nodes for numpy: a flat table with a row for each, and all their arguments.
        self._table = array("i")
        self._arguments = array("i")
        self._lock = threading.Lock()
        self._kept = Recent(_MOST_KEPT)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def keep(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        """Return what is cached under this key, or else call `make`. The cache is not pickled."""
        return self._kept.get(key, make)

    # Writing.

    def symbol(self, name: str) -> Expression:
        return Expression(self, self._node(name, (SYMBOL,), name))

    def apply(self, operator: str, *arguments: Term) -> Term:
        return self.combine(CODES[operator], arguments)

    def call(self, function: Opaque, arguments: Sequence[Term]) -> Term:
        """Return the term for a call of a function that only Pyomo can evaluate."""
        operator = Primitive(function.description, len(arguments), function)
        if operator not in self._opaque:
            self._opaque.append(operator)
        return self.combine(len(STANDARD) + self._opaque.index(operator), arguments)

    def total(self, terms: Iterable[Term]) -> Term:
        """The sum, by halves, so that a long one is not deep."""
        level = list(terms) or [0.0]
        while len(level) > 2:
            pairs = zip(level[::2], level[1::2], strict=False)
            sums = [self.combine(_ADD, pair) for pair in pairs]
            if len(level) % 2:
                sums.append(level[-1])
            level = sums
        return self.combine(_ADD, level) if len(level) == 2 else level[0]

    def combine(self, code: int, arguments: Sequence[Term]) -> Term:
        """An operator, by its code, applied to these terms. What is constant becomes a number."""
        if len(arguments) == 2:
            # Most of reading a model comes through here, so the commonest case goes first.
            a, b = arguments
            if type(a) is Expression and type(b) is Expression:
                pair = (code, a.index, b.index)
                return Expression(self, self._node(pair, pair))
        numbers = [type(term) is not Expression for term in arguments]
        if any(numbers):
            folded = self._folded(code, arguments, numbers)
            if folded is not None:
                return folded
        node = (code, *map(self.index_of, arguments))
        return Expression(self, self._node(node, node))

    def _folded(self, code: int, arguments: Sequence[Any], numbers: list[bool]) -> "Term | None":
        """Return a simpler equal of the operation, or None. `numbers` marks constant arguments.

        A product with zero stays, as it does in Pyomo, because saved solutions list the rows that
        remain.
        """
        if all(numbers):
            with np.errstate(all="ignore"):
                value = float(self._operator(code).function(*map(np.float64, arguments)))
            # An external function that cannot be evaluated here may still work in a solver.
            is_opaque = code >= len(STANDARD)
            return None if is_opaque and np.isnan(value) else value
        if code == _IF:
            if not numbers[0]:
                return None
            condition, then, otherwise = arguments
            return then if condition else otherwise
        if code in (_ADD, _MULTIPLY, _DIVIDE, _POWER):
            neutral = 0 if code == _ADD else 1
            if numbers[1] and arguments[1] == neutral:
                return arguments[0]
            if numbers[0] and arguments[0] == neutral and code in (_ADD, _MULTIPLY):
                return arguments[1]
        return None

    def index_of(self, term: Term) -> int:
        """Return the index of a term's node. A number gets a node if it has none yet."""
        if isinstance(term, Expression):
            return term.index
        value = float(term)
        # NaN does not equal itself, so it cannot be a key.
        key = value if value == value else None
        return self._node(key, (CONSTANT,), value)

    def _node(self, key: Hashable, node: tuple[int, ...], leaf: str | float | None = None) -> int:
        """Return the index of the node with this key, which is added if it is new."""
        index = self._index_of.get(key)
        if index is not None:
            return index
        with self._lock:
            index = len(self.nodes)
            table = self._table
            depth = 0
            for argument in node[1:]:
                argument_depth = table[_TABLE_COLUMNS * argument + 1]
                if argument_depth >= depth:
                    depth = argument_depth + 1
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
        """Return the arrays `codes`, `depths`, `firsts`, `arities` and `arguments`.

        The first four have an entry for each node. The arguments of node k are the `arities[k]`
        entries of `arguments` from `firsts[k]` on.
        """
        with self._lock:
            table = np.array(self._table)
            arguments = np.array(self._arguments)
        codes, depths, firsts, arities = table.reshape(-1, _TABLE_COLUMNS).T
        return codes, depths, firsts, arities, arguments

    def under(self, terms: Iterable[Term], most: float = math.inf) -> list[int]:
        """Return the indices of these terms and of all that they use, arguments first.

        The search gives up, and returns an empty list, once it has found more than `most`.
        """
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
        """Compute a result for each node from the leaves up, and return those of these terms.

        `leaf` gets a leaf's index. `node` gets any other node's index and its arguments' results.
        """
        results: dict[int, T] = {}
        for index in self.under(terms):
            arguments = [results[argument] for argument in self.nodes[index][1:]]
            is_leaf = index in self.leaves
            results[index] = leaf(index) if is_leaf else node(index, arguments)
        return [results[self.index_of(term)] for term in terms]

    def substituted(
        self, terms: Sequence[Term], by_name: dict[str, Term], zeros_vanish: bool = False
    ) -> list[Term]:
        """These terms with some symbols replaced. With `zeros_vanish`, 0·x and 0/x become 0."""
        changed: dict[int, Term] = {}
        for index in self.under(terms):
            code, *arguments = self.nodes[index]
            if code == SYMBOL and self.leaves[index] in by_name:
                changed[index] = by_name[self.leaves[index]]
            elif not changed.keys().isdisjoint(arguments):
                new = [changed[k] if k in changed else self.term(k) for k in arguments]
                is_zero = (code == _MULTIPLY and 0 in new) or (code == _DIVIDE and new[0] == 0)
                changed[index] = 0.0 if zeros_vanish and is_zero else self.combine(code, new)
        return [changed.get(self.index_of(term), term) for term in terms]


def is_number(term: object) -> bool:
    return not isinstance(term, Expression)


def operator_in(term: Term) -> str:
    """The name of a term's outermost operator."""
    return term.operator if isinstance(term, Expression) else "constant"


def arguments_of(term: Term) -> list[Term]:
    return term.arguments if isinstance(term, Expression) else []
