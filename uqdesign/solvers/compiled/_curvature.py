"""Proofs that a model is convex, by the composition rules of convex analysis.

The rules are sufficient and not necessary: what they cannot prove is reported as a local optimum.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqdesign.model import PointModel, names_of
from uqdesign.model.expressions import NONLINEAR, Term
from uqdesign.model.scaling import UNSCALED
from uqdesign.solvers.compiled._functions import PointFunctions, at_each_sample, constants
from uqdesign.solvers.compiled._translation import untranslatable
from uqdesign.support import Array

# Past this many variables, a quadratic's eigenvalues cost too much at every point.
_MOST_IN_A_QUADRATIC = 500
# Of an eigenvalue of a matrix with a unit diagonal.
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class _Shape:
    """What is known of an expression in the variables. A constant is an array over the points."""

    convex: bool = False
    concave: bool = False
    degree: float = math.inf
    low: float = -math.inf
    high: float = math.inf
    is_square: bool = False
    """Whether it is the square of an affine expression."""


def is_convex(model: PointModel, parameters: Array) -> bool:
    """Whether the model, its integers relaxed, is proven convex at each of these points."""
    if model.is_linear:
        return True
    graph, unknowns = model.graph, set(names_of(model.variables))
    curved = [model.rows[k] for k in np.flatnonzero(model.degrees(unknowns) == NONLINEAR)]
    if any(math.isfinite(row.upper - row.lower) for row in curved):
        return False
    terms = [model.cost, *(row.body if row.upper < math.inf else -row.body for row in curved)]
    known = model.settings | model.parameter_values(parameters)
    leaves: dict[str, Any] = {name: np.atleast_1d(value) for name, value in known.items()}
    leaves |= {v.name: _Shape(True, True, 1, v.lower, v.upper) for v in model.variables}

    def leaf(index: int) -> Any:
        name = graph.leaves[index]
        return leaves[name] if isinstance(name, str) else np.array([name])

    def node(index: int, arguments: list[Any]) -> Any:
        name, _, function, _ = graph.operator_of(index)
        if not any(isinstance(argument, _Shape) for argument in arguments):
            return np.asarray(function(*arguments), float)
        if name == "*" and len(set(graph.nodes[index][1:])) == 1:
            return _power(arguments[0], 2, 2)
        return _apply(name, arguments)

    with np.errstate(all="ignore"):
        found = map(_as_shape, graph.fold(terms, leaf, node))
    return all(
        shape.convex or (shape.degree == 2 and _is_semidefinite(model, term, parameters))
        for term, shape in zip(terms, found, strict=True)
    )


def _is_semidefinite(model: PointModel, quadratic: Term, parameters: Array) -> bool:
    alone = model.copy(rows=[], cost=quadratic)
    if untranslatable(alone):
        return False
    function, rows, columns = PointFunctions.of(alone).hessian
    used, places = np.unique([rows, columns], return_inverse=True)
    if not 0 < len(used) <= _MOST_IN_A_QUADRATIC:
        return not len(used)
    x, one, fixed = np.zeros(len(model.variables)), np.ones(1), constants(alone, UNSCALED)
    for point in parameters if function.jac_sparsity(0, 1).nnz() else parameters[:1]:
        values = at_each_sample(function, x, point[:, None], fixed, one, one)[:, 0]
        matrix = np.zeros((len(used), len(used)))
        matrix[*places.reshape(2, -1)] = matrix[*places.reshape(2, -1)[::-1]] = values
        scale = np.sqrt(np.abs(np.diag(matrix)))
        if not np.isfinite(values).all() or (matrix[scale == 0] != 0).any():
            return False
        scale[scale == 0] = 1.0
        if np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -_ROUND_OFF:
            return False
    return True


def _as_shape(operand: Any) -> _Shape:
    if isinstance(operand, _Shape):
        return operand
    return _Shape(True, True, 0, float(operand.min()), float(operand.max()))


def _apply(operator: str, operands: list[Any]) -> _Shape:
    a, b = _as_shape(operands[0]), _as_shape(operands[-1])
    match operator:
        case "+":
            return _sum(a, b)
        case "negative":
            return _times(a, -1, -1)
        case "*" if a.degree == 0:
            return _times(b, a.low, a.high)
        case "*" if b.degree == 0:
            return _times(a, b.low, b.high)
        case "*":
            return _Shape(degree=a.degree + b.degree)
        case "if" if a.degree == 0:
            return _sum(_times(_as_shape(operands[1]), 0, 1), _times(b, 0, 1))
        case "/" if b.degree == 0:
            inverse = _as_shape(1 / operands[1])
            return _times(a, inverse.low, inverse.high)
        case "/" if a.degree == 0:
            return _times(_power(b, -1, -1), a.low, a.high)
        case "/" if a.is_square and b.concave and b.low > 0:
            return _Shape(convex=True, low=0)
        case "sqrt":
            return _power(a, 0.5, 0.5)
        case "**" if b.degree == 0:
            return _power(a, b.low, b.high)
        case "**" if a.degree == 0 and a.low > 0 and b.degree == 1:
            return _Shape(convex=True, low=0)
        case "exp":
            return _Shape(convex=a.convex, low=0)
        case "log":
            return _Shape(concave=a.concave)
        case "abs" | "cosh":
            return _Shape(convex=_grows_from_zero(a), low=0)
    return _Shape()


def _sum(a: _Shape, b: _Shape) -> _Shape:
    convex, concave = a.convex and b.convex, a.concave and b.concave
    return _Shape(convex, concave, max(a.degree, b.degree), a.low + b.low, a.high + b.high)


def _times(a: _Shape, least: float, most: float) -> _Shape:
    """`a` times a constant that lies from `least` to `most` over the points."""
    if least >= 0:
        low, high = (0 if a.low >= 0 else -math.inf), (0 if a.high <= 0 else math.inf)
        return replace(a, low=least * a.low if a.low > 0 else low, high=high)
    if most <= 0:
        return _times(_Shape(a.concave, a.convex, a.degree, -a.high, -a.low), -most, -least)
    return _Shape(a.degree <= 1, a.degree <= 1, a.degree)


def _grows_from_zero(a: _Shape) -> bool:
    """Whether any even convex function of `a` is convex."""
    return a.degree <= 1 or (a.convex and a.low >= 0) or (a.concave and a.high <= 0)


def _power(a: _Shape, least: float, most: float) -> _Shape:
    if least == most and least > 0 and least % 2 == 0:
        square = least == 2 and a.degree == 1
        return _Shape(_grows_from_zero(a), False, least * a.degree, 0, is_square=square)
    if least == most == 0.5:
        return _Shape(concave=a.concave, low=0)
    if not a.low >= 0:
        return _Shape()
    convex = (least >= 1 and a.convex) or (most <= 0 and a.concave)
    return _Shape(convex, least >= 0 and most <= 1 and a.concave, low=0)
