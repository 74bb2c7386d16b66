"""Takes terms apart: into summands, into factors, and into a·x + b."""

import heapq
from collections.abc import Sequence

import numpy as np

from uqdesign.model.expressions._graph import Expression, Graph, Term, arguments_of, operator_in
from uqdesign.model.expressions._operators import SMOOTH_FUNCTIONS
from uqdesign.support import Array

# A product that is worth recognising has a handful of factors. A longer one is not split further.
_MOST_FACTORS = 64
# A ratio is tested at this many random points, since many may lie outside a function's domain.
_RATIO_POINTS = 64
# Agreement at fewer points than this proves too little.
_FEWEST_FINITE_RATIOS = 5
# Ratios that agree to this relative tolerance differ only by round-off.
_RATIO_TOLERANCE = 1e-7
# Only with these does agreement at random points show that two terms agree everywhere.
_SMOOTH_OPERATORS = ("+", "negative", "*", "/", "**", *SMOOTH_FUNCTIONS)


def summands(graph: Graph, term: Term) -> list[tuple[float, Term]]:
    """Return pairs (factor, part) with term = Σ factor·part, in which no part is itself a sum."""
    factors = {graph.index_of(term): 1.0}
    # A node comes after its arguments, so taking the highest index first means that all its users
    # have added to its factor. The indices are negated because heapq pops the least.
    waiting = [-index for index in factors]
    found = []
    while waiting:
        index = -heapq.heappop(waiting)
        parts = _linear_arguments(graph.term(index))
        if not parts:
            found.append((factors[index], graph.term(index)))
        for factor, part in parts:
            key = graph.index_of(part)
            if key not in factors:
                heapq.heappush(waiting, -key)
            factors[key] = factors.get(key, 0.0) + factor * factors[index]
    return found[::-1]


def _linear_arguments(term: Term) -> list[tuple[float, Term]]:
    """Return a term's arguments with their factors if it is a linear combination, or else []."""
    match operator_in(term), arguments_of(term):
        case "+", [a, b]:
            return [(1.0, a), (1.0, b)]
        case "negative", [a]:
            return [(-1.0, a)]
        case ("*", [float(number), a]) | ("*", [a, float(number)]):
            return [(number, a)]
        case "/", [a, float(number)] if number:
            return [(1 / number, a)]
    return []


def factors_of(term: Term) -> list[tuple[Term, int]]:
    """Return pairs (factor, power), each power 1 or −1, whose product is this term."""
    waiting = [term]
    found: list[tuple[Term, int]] = []
    while waiting and len(found) + len(waiting) < _MOST_FACTORS:
        top = waiting.pop()
        match operator_in(top), arguments_of(top):
            case "*", [a, b]:
                waiting += [b, a]
            case "negative", [a]:
                waiting += [a, -1.0]
            case "/", [a, b]:
                waiting.append(a)
                found.append((b, -1))
            case _:
                found.append((top, 1))
    return found + [(rest, 1) for rest in waiting]


def solved_for(graph: Graph, name: str, term: Term, target: float) -> "Term | None":
    """The x at which a term of the form a·x + b equals the target. None for any other form."""
    # Each node is folded to a pair (a, b), in which a is None if x does not enter the node. A node
    # that x enters nonlinearly is folded to None.
    Parts = tuple["Term | None", Term] | None

    def leaf(index: int) -> Parts:
        if graph.leaves[index] == name:
            return 1.0, 0.0
        return None, graph.term(index)

    def node(index: int, arguments: list[Parts]) -> Parts:
        if all(parts is not None and parts[0] is None for parts in arguments):
            return None, graph.term(index)
        match graph.operator_of(index).name, arguments:
            case "+", [(a, b), (c, d)]:
                return graph.total(slope for slope in (a, c) if slope is not None), b + d
            case "negative", [(a, b)] if a is not None:
                return -a, -b
            case ("*", [(None, c), (a, b)]) | ("*", [(a, b), (None, c)]) if a is not None:
                return a * c, 0.0 if b == 0 else b * c
            case "/", [(a, b), (None, c)] if a is not None:
                return graph.apply("/", a, c), 0.0 if b == 0 else graph.apply("/", b, c)
        return None

    (parts,) = graph.fold([term], leaf, node)
    if parts is None:
        return None
    slope, rest = parts
    if slope is None or slope == 0:
        return None
    return (target - rest) / slope


def constant_ratio(numerator: Term, denominator: Term) -> float | None:
    """The constant c for which numerator = c·denominator, if there is one.

    Smooth expressions that agree at a few dozen arbitrary points agree everywhere.
    """
    if not isinstance(denominator, Expression):
        return None
    graph = denominator.graph
    random = np.random.default_rng(0)

    def leaf(index: int) -> Array | float:
        held = graph.leaves[index]
        if not isinstance(held, str):
            return np.float64(held)
        # From 0.1 to 1,000 in magnitude, and mostly positive for the sake of logs and roots.
        signs = random.choice([-1, 1, 1], _RATIO_POINTS)
        return signs * 10 ** random.uniform(-1, 3, _RATIO_POINTS)

    def node(index: int, arguments: list[Array | float]) -> Array | float:
        operator = graph.operator_of(index)
        return operator.function(*arguments) if operator.name in _SMOOTH_OPERATORS else np.nan

    with np.errstate(all="ignore"):
        above, below = graph.fold([numerator, denominator], leaf, node)
        ratios = np.atleast_1d(np.divide(above, below))
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) < _FEWEST_FINITE_RATIOS:
        return None
    median = np.median(ratios)
    if not np.allclose(ratios, median, rtol=_RATIO_TOLERANCE, atol=0):
        return None
    # Twelve digits drop the round-off, so that a ratio such as 1 comes out exact.
    return float(f"{median:.12g}")


def least_of(graph: Graph, terms: Sequence[Term]) -> Term:
    """Return the minimum of the terms, taken by halves so that it is not deep."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return graph.apply("min", least_of(graph, terms[:half]), least_of(graph, terms[half:]))
