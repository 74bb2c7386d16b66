"""Proofs that a model is convex, by the composition rules of convex analysis.

The rules are sufficient and not necessary: what they cannot prove is reported as a local optimum.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from uqdesign.model import PointModel, names_of
from uqdesign.model.expressions import NONLINEAR, Term
from uqdesign.model.scaling import UNSCALED
from uqdesign.solvers.compiled._functions import PointFunctions, constants
from uqdesign.solvers.compiled._translation import untranslatable
from uqdesign.support import Array

# Past this many variables, a quadratic's eigenvalues cost too much at every point.
_MOST_IN_A_QUADRATIC = 500
# In a matrix scaled to a unit diagonal, a negative eigenvalue smaller than this is round-off.
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class _Shape:
    """What is proven of an expression in the variables: its curvature, degree and range.

    An expression that is affine is both convex and concave. One that is no polynomial has an
    infinite degree.
    """

    convex: bool = False
    concave: bool = False
    degree: float = math.inf
    low: float = -math.inf
    high: float = math.inf
    is_square: bool = False
    """Whether it is the square of an affine expression."""


# An expression that no variable enters is kept as its values at the points.
_Operand = _Shape | Array


def is_convex(model: PointModel, parameters: Array) -> bool:
    """Whether the model, its integers relaxed, is proven convex at each of these points."""
    return model.is_linear or next(terms_not_proven_convex(model, parameters), None) is None


def terms_not_proven_convex(model: PointModel, parameters: Array) -> Iterator[Term]:
    """Those that would have to be convex: the cost, or a row's body with the sign of a side."""
    graph = model.graph
    unknowns = set(names_of(model.variables))
    # These are the terms that must be convex.
    terms = [model.cost]
    for k in np.flatnonzero(model.degrees(unknowns) == NONLINEAR):
        row = model.rows[k]
        if math.isfinite(row.upper - row.lower):
            # It would have to be both convex and concave.
            yield from (row.body, -row.body)
        else:
            terms.append(row.body if row.upper < math.inf else -row.body)
    known = model.settings | model.parameter_values(parameters)
    leaves: dict[str, _Operand] = {name: np.atleast_1d(value) for name, value in known.items()}
    for v in model.variables:
        leaves[v.name] = _Shape(convex=True, concave=True, degree=1, low=v.lower, high=v.upper)

    def leaf(index: int) -> _Operand:
        name = graph.leaves[index]
        return leaves[name] if isinstance(name, str) else np.array([name])

    def node(index: int, arguments: list[_Operand]) -> _Operand:
        name, _, function, _ = graph.operator_of(index)
        if not any(isinstance(argument, _Shape) for argument in arguments):
            return np.asarray(function(*arguments), float)
        same_arguments = len(set(graph.nodes[index][1:])) == 1
        if name == "*" and same_arguments:
            return _power(_as_shape(arguments[0]), 2, 2)
        return _apply(name, arguments)

    with np.errstate(all="ignore"):
        found = map(_as_shape, graph.fold(terms, leaf, node))
    for term, shape in zip(terms, found, strict=True):
        if not (shape.convex or (shape.degree == 2 and _is_semidefinite(model, term, parameters))):
            yield term


def _is_semidefinite(model: PointModel, quadratic: Term, parameters: Array) -> bool:
    """Whether a quadratic's Hessian is positive semidefinite at each point, by its eigenvalues."""
    alone = model.copy(rows=[], cost=quadratic)
    if untranslatable(alone):
        return False
    function, rows, columns = PointFunctions.of(alone).hessian
    used, places = np.unique([rows, columns], return_inverse=True)
    if not len(used):
        return True
    if len(used) > _MOST_IN_A_QUADRATIC:
        return False
    used_rows, used_columns = places.reshape(2, -1)
    x = np.zeros(len(model.variables))
    one = np.ones(1)
    fixed = constants(alone, UNSCALED)
    varies_with_parameters = function.jac_sparsity(0, 1).nnz() > 0
    points = parameters if varies_with_parameters else parameters[:1]
    for point in points:
        values = function(x, point, fixed, one, one).full().ravel()
        matrix = np.zeros((len(used), len(used)))
        matrix[used_rows, used_columns] = values
        matrix[used_columns, used_rows] = values
        scale = np.sqrt(np.abs(np.diag(matrix)))
        # A semidefinite matrix has nothing in a row whose diagonal entry is zero.
        if not np.isfinite(values).all() or (matrix[scale == 0] != 0).any():
            return False
        scale[scale == 0] = 1.0
        if np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -_ROUND_OFF:
            return False
    return True


def _as_shape(operand: _Operand) -> _Shape:
    if isinstance(operand, _Shape):
        return operand
    low = float(operand.min())
    high = float(operand.max())
    return _Shape(convex=True, concave=True, degree=0, low=low, high=high)


def _apply(operator: str, operands: list[_Operand]) -> _Shape:
    """Return what the composition rules prove of one operator's result."""
    a = _as_shape(operands[0])
    b = _as_shape(operands[-1])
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
            # At each point this is one branch times 1, plus the other times 0.
            then = _as_shape(operands[1])
            return _sum(_times(then, 0, 1), _times(b, 0, 1))
        case "/" if b.degree == 0:
            inverse = _as_shape(1 / cast(Array, operands[1]))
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
    return _Shape(
        convex=a.convex and b.convex,
        concave=a.concave and b.concave,
        degree=max(a.degree, b.degree),
        low=a.low + b.low,
        high=a.high + b.high,
    )


def _times(a: _Shape, least: float, most: float) -> _Shape:
    """Return the shape of `a` times a constant that lies from `least` to `most` over the points."""
    if least >= 0:
        if a.low > 0:
            low = least * a.low
        elif a.low == 0:
            low = 0
        else:
            low = -math.inf
        high = 0 if a.high <= 0 else math.inf
        return replace(a, low=low, high=high)
    if most <= 0:
        negated = _Shape(
            convex=a.concave, concave=a.convex, degree=a.degree, low=-a.high, high=-a.low
        )
        return _times(negated, -most, -least)
    # Under a factor of either sign, only an affine expression keeps its curvature.
    affine = a.degree <= 1
    return _Shape(convex=affine, concave=affine, degree=a.degree)


def _grows_from_zero(a: _Shape) -> bool:
    """Whether any even convex function of `a` is convex."""
    return a.degree <= 1 or (a.convex and a.low >= 0) or (a.concave and a.high <= 0)


def _power(a: _Shape, least: float, most: float) -> _Shape:
    """Return the shape of `a` to a constant power that lies from `least` to `most`."""
    if least == most and least > 0 and least % 2 == 0:
        square = least == 2 and a.degree == 1
        return _Shape(convex=_grows_from_zero(a), degree=least * a.degree, low=0, is_square=square)
    if least == most == 0.5:
        return _Shape(concave=a.concave, low=0)
    if not a.low >= 0:
        return _Shape()
    convex = (least >= 1 and a.convex) or (most <= 0 and a.concave)
    concave = least >= 0 and most <= 1 and a.concave
    return _Shape(convex=convex, concave=concave, low=0)
