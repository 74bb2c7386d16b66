"""The least and greatest value of a term over a box, as terms in whatever the box leaves out."""

import functools
import math
from collections.abc import Mapping
from functools import partial

from uqdesign.model.expressions._graph import Graph, Term

# These never fall as an argument rises, so they map the ends of an interval to the ends.
_RISING = {
    "+",
    "max",
    "min",
    "floor",
    "ceil",
    "exp",
    "log",
    "log10",
    "sqrt",
    "atan",
    "asin",
    "sinh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
}
# The interval of a term about which nothing is known.
_ANYTHING = (-math.inf, math.inf)

# A lower and an upper bound.
Interval = tuple[Term, Term]


def interval_of(graph: Graph, term: Term, box: Mapping[str, Interval]) -> Interval:
    """Return a lower and an upper bound on the term, while the symbols in `box` range over it.

    The bounds are terms in the other symbols. They come from interval arithmetic, so they may be
    wider than the truth, and are never narrower.
    """

    def leaf(index: int) -> Interval:
        held = graph.leaves[index]
        if held in box:
            return box[held]
        value = graph.term(index)
        return value, value

    def node(index: int, arguments: list[Interval]) -> Interval:
        if all(low is high for low, high in arguments):
            code = graph.nodes[index][0]
            value = graph.combine(code, [low for low, _ in arguments])
            return value, value
        return _applied(graph, graph.operator_of(index).name, arguments)

    return graph.fold([term], leaf, node)[0]


def _applied(graph: Graph, name: str, arguments: list[Interval]) -> Interval:
    """Return the interval of one operator's result, from the intervals of its arguments."""
    apply = graph.apply
    low, high = arguments[0]

    def hull(*terms: Term) -> Interval:
        least = functools.reduce(partial(apply, "min"), terms)
        most = functools.reduce(partial(apply, "max"), terms)
        return least, most

    def unless_it_has_zero(within: Interval, ends: Interval, otherwise: Interval) -> Interval:
        """Return `ends` where the interval `within` excludes zero, and else `otherwise`."""
        apart = apply("<", 0.0, apply("max", within[0], -within[1]))
        return apply("if", apart, ends[0], otherwise[0]), apply("if", apart, ends[1], otherwise[1])

    def corners() -> Interval:
        """Return the range of a binary operator over the ends of its two arguments."""
        distinct_second_ends = dict.fromkeys(arguments[1])
        values = [apply(name, a, b) for a in arguments[0] for b in distinct_second_ends]
        return hull(*values)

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
            # A negative power tends to a different infinity from each side of zero.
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
