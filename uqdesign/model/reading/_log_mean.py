"""Recognises (a − b) / log(a / b), which is 0/0 at a = b, and writes it so that it is not."""

import math

from uqdesign.model.expressions import (
    Expression,
    Graph,
    Term,
    arguments_of,
    constant_ratio,
    factors_of,
    operator_in,
)

# This is added to u² in `_log_mean`, so that sinh(u)/u and its slopes are finite at a = b.
_OFFSET = 1e-10
# Much beyond this, math.exp overflows.
_LARGEST_EXPONENT = 700


def quotient(graph: Graph, numerator: Term, denominator: Term) -> Term:
    """Return numerator / denominator, with a logarithmic mean in it made regular.

    It looks for a factor log(a / b) below the line, and a multiple of a − b above it.
    """
    below = factors_of(denominator) if isinstance(denominator, Expression) else []
    for i, (logarithm, power_below) in enumerate(below):
        if power_below < 0:
            continue
        ratio = _ratio(logarithm)
        if ratio is None:
            continue
        a, b = ratio
        above = factors_of(numerator)
        for j, (difference, power_above) in enumerate(above):
            if power_above < 0:
                continue
            multiple = constant_ratio(difference, a - b)
            if not multiple:
                continue
            result = multiple * _log_mean(graph, a, b)
            for factor, power in above[:j] + above[j + 1 :]:
                result = graph.apply("*" if power > 0 else "/", result, factor)
            for factor, power in below[:i] + below[i + 1 :]:
                result = graph.apply("/" if power > 0 else "*", result, factor)
            return result
    return graph.apply("/", numerator, denominator)


def _log_mean(graph: Graph, a: Term, b: Term) -> Term:
    """Return the logarithmic mean of a and b, as √(ab)·sinh(u)/u with u = ½·log(a/b).

    sinh(u)/u depends on u² alone. The offset keeps u from zero, and the last factor takes its
    effect out again, to within 1e-12 of the value.
    """
    u = graph.apply("sqrt", graph.apply("log", a / b) ** 2 / 4 + _OFFSET)
    regular = b * graph.apply("sqrt", a / b) * graph.apply("sinh", u) / u
    return regular / (1 + _OFFSET / 6 / (1 + u**2 / 15))


def _ratio(term: Term) -> tuple[Term, Term] | None:
    """Return (a, b) if the term is log(a / b), log(a) − log(b), or log(a) with b = 1."""
    match operator_in(term), arguments_of(term):
        case "log", [inner]:
            a, b = arguments_of(inner) if operator_in(inner) == "/" else (inner, 1.0)
            return a, b
        case "+", [first, second]:
            for plus, minus in ((first, second), (second, first)):
                above = _antilogarithm(plus)
                below = _antilogarithm(_negated(minus))
                if above is not None and below is not None:
                    return above, below
    return None


def _negated(term: Term) -> "Term | None":
    """Return x if the term is −x or a number, and otherwise None."""
    if isinstance(term, Expression):
        return term.arguments[0] if term.operator == "negative" else None
    return -term


def _antilogarithm(term: "Term | None") -> "Term | None":
    """Return x if the term is log(x) or a number, and otherwise None."""
    if isinstance(term, Expression):
        return term.arguments[0] if term.operator == "log" else None
    return math.exp(term) if term is not None and abs(term) < _LARGEST_EXPONENT else None
