"""The external functions that are elementary, written out so that they need no library."""

import math
from collections.abc import Callable
from functools import partial

from uqdesign.model.expressions import Graph, Term


def cube_root(graph: Graph, x: Term) -> Term:
    return _sign(graph, x) * graph.apply("abs", x) ** (1 / 3)


def cubic_root(graph: Graph, b: Term, c: Term, d: Term, highest: bool) -> Term:
    """Return the highest or lowest real root of z³ + bz² + cz + d, as for an equation of state.

    Three real roots are found by the trigonometric method, and a single one by Cardano's formula.
    Both are always evaluated, so each gets harmless arguments where the other applies.
    """
    apply = graph.apply
    # With z = t − b/3, the cubic is t³ + 3pt + 2q.
    p = (c - b * b / 3) / 3
    q = b**3 / 27 - b * c / 6 + d / 2
    discriminant = q * q + p**3
    has_three_roots = apply("<", discriminant, 0.0)

    radius = apply("sqrt", -apply("if", has_three_roots, p, -1.0))
    cosine = apply("max", apply("min", -q / radius**3, 1.0), -1.0)
    angle = apply("acos", apply("if", has_three_roots, cosine, 0.0))
    turn = 0 if highest else 2 * math.pi
    among_three = 2 * radius * apply("cos", (angle + turn) / 3)

    cubed = -q - _sign(graph, q) * apply("sqrt", apply("if", has_three_roots, 1.0, discriminant))
    u = cube_root(graph, cubed)
    only_root = u - apply("/", p, u)

    z = apply("if", has_three_roots, among_three, only_root) - b / 3
    # A liquid's root is small, and loses digits in that difference. A Newton step restores them.
    residual = ((z + b) * z + c) * z + d
    slope = (3 * z + 2 * b) * z + c
    return z - apply("/", residual, slope)


def _sign(graph: Graph, x: Term) -> Term:
    return graph.apply("if", graph.apply("<", x, 0.0), -1.0, 1.0)


# By the name in the library, and the number of arguments. The cubic roots are IDAES's.
ELEMENTARY: dict[tuple[str | None, int], Callable[..., Term]] = {
    ("cbrt", 1): cube_root,
    ("cubic_root_l", 3): partial(cubic_root, highest=False),
    ("cubic_root_h", 3): partial(cubic_root, highest=True),
}
