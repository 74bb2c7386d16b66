"""The external functions that are elementary, written out so that they need no library."""

import math
from collections.abc import Callable
from functools import partial

from uqdesign.model.expressions import Graph, Term


def cube_root(graph: Graph, x: Term) -> Term:
    return _sign(graph, x) * graph.apply("abs", x) ** (1 / 3)


def cubic_root(graph: Graph, b: Term, c: Term, d: Term, highest: bool) -> Term:
    """The highest or the lowest real root of z³ + bz² + cz + d, as for an equation of state.

    Both of Cardano's cases are always evaluated, so each gets harmless arguments in the other's.
    """
    apply = graph.apply
    p, q = (c - b * b / 3) / 3, b**3 / 27 - b * c / 6 + d / 2
    three = apply("<", discriminant := q * q + p**3, 0.0)
    radius = apply("sqrt", -apply("if", three, p, -1.0))
    angle = apply(
        "acos", apply("if", three, apply("max", apply("min", -q / radius**3, 1.0), -1.0), 0.0)
    )
    among_three = 2 * radius * apply("cos", (angle + (0 if highest else 2 * math.pi)) / 3)
    u = cube_root(
        graph, -q - _sign(graph, q) * apply("sqrt", apply("if", three, 1.0, discriminant))
    )
    z = apply("if", three, among_three, u - apply("/", p, u)) - b / 3
    # A liquid's root is small, and loses digits in that difference. A Newton step restores them.
    return z - apply("/", ((z + b) * z + c) * z + d, (3 * z + 2 * b) * z + c)


def _sign(graph: Graph, x: Term) -> Term:
    return graph.apply("if", graph.apply("<", x, 0.0), -1.0, 1.0)


# By the name in the library, and the number of arguments. The cubic roots are IDAES's.
ELEMENTARY: dict[tuple[str | None, int], Callable[..., Term]] = {
    ("cbrt", 1): cube_root,
    ("cubic_root_l", 3): partial(cubic_root, highest=False),
    ("cubic_root_h", 3): partial(cubic_root, highest=True),
}
