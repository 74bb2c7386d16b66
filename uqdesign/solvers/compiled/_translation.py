"""Translates a model of one point into scaled CasADi expressions."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from uqdesign.errors import ModelError
from uqdesign.model import PointModel, Row, Variable, Walk, arithmetic, comparison
from uqdesign.model.scaling import Sizes
from uqdesign.support import Array


class UntranslatableError(ModelError):
    """The model holds something that only a Pyomo solver can evaluate."""


class Symbolic:
    """The model in CasADi's symbols. Variables, rows and cost are divided by their sizes."""

    def __init__(self, model: PointModel, sizes: Sizes) -> None:
        self.model, self.sizes = model, sizes
        self.parameters = ca.SX.sym("parameter", len(model.parameters))
        self.shared = ca.SX.sym("shared", len(model.shared))
        self.operating = ca.SX.sym("operating", len(model.operating))
        scale = np.r_[np.ones(len(model.parameters)), sizes.of_variables(model.variables)]
        symbols = ca.vertsplit(ca.vertcat(self.parameters, self.shared, self.operating) * scale)
        keys = [id(variable.symbol) for variable in model.parameters + model.variables]
        self._translation = _Translation(dict(zip(keys, symbols, strict=True)))
        self.cost = self._translate(model.cost, "The objective") / sizes.cost

    def bodies(self, rows: Sequence[Row]) -> Any:
        bodies = [
            self._translate(row.body, f"The constraint {row.name!r}") / size
            for row, size in zip(rows, self.sizes.of_rows(rows).tolist(), strict=True)
        ]
        return ca.vertcat(ca.SX(0, 1), *bodies)

    def row_bounds(self, rows: Sequence[Row]) -> Array:
        """Two rows: the lower bounds and the upper."""
        return _bounds(rows) / self.sizes.of_rows(rows)

    def variable_bounds(self, variables: Sequence[Variable]) -> Array:
        return _bounds(variables) / self.sizes.of_variables(variables)

    def _translate(self, expression: Any, owner: str) -> Any:
        try:
            return ca.densify(ca.SX(self._translation(expression)))
        except UntranslatableError as error:
            raise UntranslatableError(
                f"{owner} uses {error}, which the built-in solvers cannot evaluate. Pass a Pyomo "
                "solver that can, as in solve(problem, solver='ipopt')."
            ) from None


class Instruction(NamedTuple):
    """One step of a CasADi function. An input reads `operands[0]`; an output writes `target`."""

    operation: int
    target: int
    operands: list[int]
    constant: float


def instructions(function: Any) -> Iterator[Instruction]:
    """The steps of a function that has one input vector and one dense output vector."""
    for k in range(function.n_instructions()):
        operation, operands = function.instruction_id(k), function.instruction_input(k)
        yield Instruction(
            operation,
            function.instruction_output(k)[-1],
            operands[1:] if operation == ca.OP_INPUT else operands,
            function.instruction_constant(k) if operation == ca.OP_CONST else 0.0,
        )


def _bounds(bounded: Sequence[Row | Variable]) -> Array:
    return np.array([[item.lower for item in bounded], [item.upper for item in bounded]], float)


class _Translation(Walk):
    def __init__(self, symbols: dict[int, Any]) -> None:
        super().__init__()
        self._symbols = symbols

    def constant(self, constant: Any) -> Any:
        return constant if isinstance(constant, str) else float(constant)

    def leaf(self, leaf: Any) -> Any:
        return self._symbols.get(id(leaf), leaf)

    def node(self, node: Any, arguments: list[Any]) -> Any:
        if function := arithmetic(node):
            return function(*arguments)
        if isinstance(node, nodes.UnaryFunctionExpression):
            return getattr(ca, node.getname().replace("abs", "fabs"))(*arguments)
        if isinstance(node, nodes.Expr_ifExpression):
            return ca.if_else(*arguments)
        if isinstance(node, MaxExpression | MinExpression):
            return functools.reduce(getattr(ca, f"f{node.getname()}"), arguments)
        if (truth := comparison(node, arguments)) is not None:
            return truth
        if isinstance(node, nodes.ExternalFunctionExpression):
            raise UntranslatableError(f"the external function {node.getname()!r}")
        raise UntranslatableError(f"a {type(node).__name__}")
