"""Proofs that a model is linear or convex, by the composition rules of convex analysis.

The rules are sufficient and not necessary: what they cannot prove is reported as a local optimum.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.scaling import UNSCALED
from uqdesign.solvers.compiled._tape import OPERATIONS
from uqdesign.solvers.compiled._translation import Symbolic, UntranslatableError, instructions
from uqdesign.support import Array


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


def is_linear(symbolic: Symbolic) -> bool:
    """Whether the cost and rows are linear in the variables at any parameter values."""
    unknown = np.full((1, len(symbolic.model.parameters)), np.nan)
    return all(shape.degree <= 1 for shape in _shapes(symbolic, _expressions(symbolic), unknown))


def is_convex(model: PointModel, parameters: Array) -> bool:
    """Whether the model, its integers relaxed, is proven convex at each of these points."""
    try:
        symbolic = Symbolic(model, UNSCALED)
        expressions = _expressions(symbolic)
    except UntranslatableError:
        return False
    needs = [(True, False), *((r.upper < math.inf, r.lower > -math.inf) for r in model.rows)]
    for k, shape in enumerate(_shapes(symbolic, expressions, parameters)):
        for needed, known, sign in zip(
            needs[k], (shape.convex, shape.concave), (1, -1), strict=True
        ):
            if not needed or known:
                continue
            if shape.degree != 2 or not _is_semidefinite(
                symbolic, sign * expressions[k], parameters
            ):
                return False
    return True


def _expressions(symbolic: Symbolic) -> Any:
    return ca.vertcat(symbolic.cost, symbolic.bodies(symbolic.model.rows))


def _is_semidefinite(symbolic: Symbolic, quadratic: Any, parameters: Array) -> bool:
    variables = ca.vertcat(symbolic.shared, symbolic.operating)
    hessian = ca.hessian(quadratic, variables)[0]
    used = sorted(set(hessian.row()))
    if not used or len(used) > 500:
        return not used
    at = ca.Function("hessian", [symbolic.parameters, variables], [hessian[used, used]])
    for point in parameters if ca.depends_on(hessian, symbolic.parameters) else parameters[:1]:
        matrix = at(point, 0).full()
        scale = np.sqrt(np.abs(np.diag(matrix)))
        if (matrix[scale == 0] != 0).any():
            return False
        scale[scale == 0] = 1.0
        if not np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] >= -1e-12:
            return False
    return True


def _shapes(symbolic: Symbolic, expressions: Any, parameters: Array) -> list[_Shape]:
    inputs = ca.vertcat(symbolic.parameters, symbolic.shared, symbolic.operating)
    bounds = symbolic.variable_bounds(symbolic.model.variables).T.tolist()
    leaves = [*parameters.T, *(_Shape(True, True, 1, low, high) for low, high in bounds)]
    work: dict[int, Any] = {}
    results = [_Shape()] * expressions.numel()
    with np.errstate(all="ignore"):
        for step in instructions(ca.Function("shapes", [inputs], [expressions])):
            if step.operation == ca.OP_INPUT:
                work[step.target] = leaves[step.operands[0]]
            elif step.operation == ca.OP_CONST:
                work[step.target] = np.array([step.constant])
            elif step.operation == ca.OP_OUTPUT:
                results[step.target] = _as_shape(work[step.operands[0]])
            else:
                work[step.target] = _apply(step.operation, [work[k] for k in step.operands])
    return results


def _as_shape(operand: Any) -> _Shape:
    if isinstance(operand, _Shape):
        return operand
    return _Shape(True, True, 0, float(operand.min()), float(operand.max()))


def _apply(operation: int, operands: list[Any]) -> Any:
    if not any(isinstance(operand, _Shape) for operand in operands):
        out = np.full(max(map(len, operands)), np.nan)
        if operation in OPERATIONS:
            OPERATIONS[operation](*operands, out)
        return out
    a, b = _as_shape(operands[0]), _as_shape(operands[-1])
    match operation:
        case ca.OP_ADD:
            return _sum(a, b)
        case ca.OP_SUB:
            return _sum(a, _times(b, -1, -1))
        case ca.OP_NEG:
            return _times(a, -1, -1)
        case ca.OP_TWICE:
            return _times(a, 2, 2)
        case ca.OP_MUL if a.degree == 0:
            return _times(b, a.low, a.high)
        case ca.OP_MUL if b.degree == 0:
            return _times(a, b.low, b.high)
        case ca.OP_MUL:
            return _Shape(degree=a.degree + b.degree)
        case ca.OP_IF_ELSE_ZERO if a.degree == 0:
            return _times(b, 0, 1)
        case ca.OP_DIV if b.degree == 0:
            inverse = _as_shape(1 / operands[1])
            return _times(a, inverse.low, inverse.high)
        case ca.OP_DIV if a.degree == 0:
            return _times(_power(b, -1, -1), a.low, a.high)
        case ca.OP_DIV if a.is_square and b.concave and b.low > 0:
            return _Shape(convex=True, low=0)
        case ca.OP_INV:
            return _power(a, -1, -1)
        case ca.OP_SQ:
            return _power(a, 2, 2)
        case ca.OP_SQRT:
            return _Shape(concave=a.concave, low=0)
        case ca.OP_POW | ca.OP_CONSTPOW if b.degree == 0:
            return _power(a, b.low, b.high)
        case ca.OP_POW if a.degree == 0 and a.low > 0 and b.degree == 1:
            return _Shape(convex=True, low=0)
        case ca.OP_EXP:
            return _Shape(convex=a.convex, low=0)
        case ca.OP_LOG:
            return _Shape(concave=a.concave)
        case ca.OP_FABS | ca.OP_COSH:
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
    if not a.low >= 0:
        return _Shape()
    convex = (least >= 1 and a.convex) or (most <= 0 and a.concave)
    return _Shape(convex, least >= 0 and most <= 1 and a.concave, low=0)
