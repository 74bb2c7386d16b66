"""Operation with no freedom: each variable follows from one equation, by arithmetic alone."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import expr as nodes

from uqdesign.model import PointModel, Row, Symbols, Variable, is_number
from uqdesign.model.scaling import Sizes
from uqdesign.operation._record import Operation, Tier
from uqdesign.solvers import Status
from uqdesign.support import Array

_HOLDS = 1e-7


@dataclass(frozen=True)
class Explicit:
    model: PointModel
    own: list[Variable]
    formulas: list[tuple[Variable, Any]]
    sizes: Sizes

    def operate(self, parameters: Array, result: Operation) -> Array:
        """Fill in the result, and return the samples that are left for a solver."""
        model, count = self.model, len(parameters)
        at = model.at(model.parameter_values(parameters))
        defined, names, broken = np.ones(count, dtype=bool), [], []
        position = {variable.name: j for j, variable in enumerate(self.own)}
        for variable, formula in self.formulas:
            value = result.values[position[variable.name]]
            value[:] = at(formula)
            at.values[id(variable.symbol)] = value
            defined &= np.isfinite(value)
            margin = _HOLDS * self.sizes.variables[variable.name]
            for side, sign, bound in (("lower", -1, variable.lower), ("upper", 1, variable.upper)):
                if np.isfinite(bound):
                    names.append(f"{side} bound of {variable.name}")
                    broken.append(sign * (value - bound) > margin)
        for row in self._checked_rows:
            body = np.broadcast_to(at(row.body), count)
            defined &= np.isfinite(body)
            names.append(row.name)
            broken.append(row.violation(body) > _HOLDS * self.sizes.rows[row.name])
        involved = np.reshape(broken, (len(names), count)).astype(bool)
        blocked = involved.any(axis=0)
        result.settle(slice(None), Status.OPTIMAL, Tier.EXPLICIT)
        result.status[~defined] = Status.FAILED
        result.status[blocked] = Status.INFEASIBLE
        result.blame(names, involved)
        # A coefficient of zero leaves its variable free, which takes a solver.
        return np.flatnonzero(~defined & ~blocked & bool(self.own))

    @cached_property
    def _checked_rows(self) -> list[Row]:
        """The user's rows, less the equations where each of them has become a formula."""
        rows = [row for row in self.model.rows if not row.internal]
        square = sum(row.is_equality for row in rows) == len(self.own)
        return [row for row in rows if not (square and row.is_equality)]


def explicit_formulas(model: PointModel) -> list[tuple[Variable, Any]] | None:
    """A formula for each operating variable, in the order of evaluation, if there is one."""
    unknown = {id(v.symbol): v for v in model.operating if v.excess_of is None}
    equations = [row for row in model.rows if row.is_equality]
    if len(equations) < len(unknown) or any(v.integer for v in unknown.values()):
        return None
    symbols = Symbols()
    waiting = [set(symbols(row.body) & unknown.keys()) for row in equations]
    users = defaultdict(list)
    for k, keys in enumerate(waiting):
        for key in keys:
            users[key].append(k)
    ready, formulas = [k for k, keys in enumerate(waiting) if len(keys) == 1], []
    for k in ready:
        if not waiting[k]:
            continue
        (key,) = waiting[k]
        parts = _linear_parts(equations[k].body, key, symbols)
        if parts is None or (is_number(parts[0]) and parts[0] == 0):
            continue
        formulas.append((unknown[key], (equations[k].upper - parts[1]) / parts[0]))
        for user in users[key]:
            waiting[user].discard(key)
            if len(waiting[user]) == 1:
                ready.append(user)
    return formulas if len(formulas) == len(unknown) else None


def _linear_parts(expression: Any, key: int, symbols: Symbols) -> tuple[Any, Any] | None:
    """(a, b) where the expression is a·x + b, with x the variable whose id is `key`."""
    if key not in symbols(expression):
        return 0, expression
    if id(expression) == key:
        return 1, 0
    parts = [_linear_parts(argument, key, symbols) for argument in expression.args]
    linear = [part for part in parts if part is not None]
    if len(linear) < len(parts):
        return None
    if isinstance(expression, nodes.SumExpression):
        return sum(a for a, _ in linear), sum(b for _, b in linear)
    if isinstance(expression, nodes.NegationExpression):
        return -linear[0][0], -linear[0][1]
    if isinstance(expression, nodes.ProductExpression):
        for (a, b), factor in zip(linear, reversed(expression.args), strict=True):
            if key not in symbols(factor):
                return a * factor, b * factor
    if isinstance(expression, nodes.DivisionExpression) and key not in symbols(expression.args[1]):
        return linear[0][0] / expression.args[1], linear[0][1] / expression.args[1]
    return None
