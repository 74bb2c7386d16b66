"""The least and greatest value of a term over a box, as terms in whatever the box leaves out."""

import functools
import math
from collections.abc import Mapping
from functools import partial

from uqdesign.model.expressions._graph import Graph, Term

_RISING = {"exp", "log", "log10", "sqrt", "atan", "asin", "sinh", "tanh", "asinh", "acosh", "atanh"}
_RISING |= {"+", "max", "min", "floor", "ceil"}
_ANYTHING = -math.inf, math.inf

Interval = tuple[Term, Term]


def interval_of(graph: Graph, term: Term, box: Mapping[str, Interval]) -> Interval:
    """By interval arithmetic, so it may be wider than the truth, and is never narrower."""

    def leaf(index: int) -> Interval:
        return box.get(graph.leaves[index]) or (graph.term(index),) * 2

    def node(index: int, arguments: list[Interval]) -> Interval:
        if all(low is high for low, high in arguments):
            return (graph.combine(graph.nodes[index][0], [low for low, _ in arguments]),) * 2
        return _applied(graph, graph.operator_of(index).name, arguments)

    return graph.fold([term], leaf, node)[0]


def _applied(graph: Graph, name: str, arguments: list[Interval]) -> Interval:
    apply, (low, high) = graph.apply, arguments[0]

    def hull(*terms: Term) -> Interval:
        least, most = (functools.reduce(partial(apply, side), terms) for side in ("min", "max"))
        return least, most

    def unless_it_has_zero(within: Interval, ends: Interval, otherwise: Interval) -> Interval:
        apart = apply("<", 0.0, apply("max", within[0], -within[1]))
        return apply("if", apart, ends[0], otherwise[0]), apply("if", apart, ends[1], otherwise[1])

    def corners() -> Interval:
        return hull(*(apply(name, a, b) for a in arguments[0] for b in dict.fromkeys(arguments[1])))

    if name in _RISING:
        lows, highs = zip(*arguments, strict=True)
        return apply(name, *lows), apply(name, *highs)
    match name:
        case "negative":
            return -high, -low
        case "*":
            return (0.0, 0.0) if (0.0, 0.0) in arguments else corners()
        case "/":
            return unless_it_has_zero(arguments[1], corners(), _ANYTHING)
        case "**":
            at_zero = (apply("**", zero, power) for zero in (0.0, -0.0) for power in arguments[1])
            through_zero = hull(*corners(), *at_zero)
            return unless_it_has_zero(arguments[0], corners(), through_zero)
        case "abs" | "cosh":
            ends = hull(apply(name, low), apply(name, high))
            return unless_it_has_zero(arguments[0], ends, (apply(name, 0.0), ends[1]))
        case "if":
            return hull(*arguments[1], *arguments[2])
        case "sin" | "cos":
            return -1.0, 1.0
    return _ANYTHING
