"""Takes terms apart: into summands, into factors, and into a·x + b."""

import heapq
from collections.abc import Sequence
from typing import Any

import numpy as np

from uqdesign.model.expressions._graph import Expression, Graph, Term, arguments_of, operator_in
from uqdesign.model.expressions._operators import SMOOTH_FUNCTIONS

# A product that is worth recognising has a handful of factors. A longer one is left whole.
_MOST_FACTORS = 64
_RATIO_POINTS = 64


def summands(graph: Graph, term: Term) -> list[tuple[float, Term]]:
    """Numbers and terms whose products add up to this term. None of the terms is a sum."""
    factors = {graph.index_of(term): 1.0}
    # From the top down, so that a node with several users has heard from them all.
    waiting, found = [-index for index in factors], []
    while waiting:
        index = -heapq.heappop(waiting)
        parts = _linear_arguments(graph.term(index))
        if not parts:
            found.append((factors[index], graph.term(index)))
        for factor, part in parts:
            if (key := graph.index_of(part)) not in factors:
                heapq.heappush(waiting, -key)
            factors[key] = factors.get(key, 0.0) + factor * factors[index]
    return found[::-1]


def _linear_arguments(term: Term) -> list[tuple[float, Term]]:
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
    """Terms, each with a power of 1 or −1, whose product is this term."""
    waiting, found = [term], list[tuple[Term, int]]()
    while waiting and len(found) + len(waiting) < _MOST_FACTORS:
        match operator_in(top := waiting.pop()), arguments_of(top):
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
    # A slope of None: x does not enter. A pair of None: it enters, and not linearly.
    Parts = tuple["Term | None", Term] | None

    def leaf(index: int) -> Parts:
        return (1.0, 0.0) if graph.leaves[index] == name else (None, graph.term(index))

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

    slope, rest = graph.fold([term], leaf, node)[0] or (None, 0.0)
    return None if slope is None or slope == 0 else (target - rest) / slope


def constant_ratio(numerator: Term, denominator: Term) -> float | None:
    """The constant c for which numerator = c·denominator, if there is one.

    Smooth expressions that agree at a few dozen arbitrary points agree everywhere.
    """
    if not isinstance(denominator, Expression):
        return None
    graph, smooth = denominator.graph, ("+", "negative", "*", "/", "**", *SMOOTH_FUNCTIONS)
    random = np.random.default_rng(0)

    def leaf(index: int) -> Any:
        if not isinstance(name := graph.leaves[index], str):
            return np.float64(name)
        signs = random.choice([-1, 1, 1], _RATIO_POINTS)
        return signs * 10 ** random.uniform(-1, 3, _RATIO_POINTS)

    def node(index: int, arguments: list[Any]) -> Any:
        operator = graph.operator_of(index)
        return operator.function(*arguments) if operator.name in smooth else np.nan

    with np.errstate(all="ignore"):
        ratios = np.atleast_1d(np.divide(*graph.fold([numerator, denominator], leaf, node)))
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) < 5 or not np.allclose(ratios, np.median(ratios), rtol=1e-7, atol=0):
        return None
    return float(f"{np.median(ratios):.12g}")


def least_of(graph: Graph, terms: Sequence[Term]) -> Term:
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return graph.apply("min", least_of(graph, terms[:half]), least_of(graph, terms[half:]))
