"""The system factorised once, in symbols. Each operation is then one call over all samples."""

import casadi as ca

from uqdesign.model import PointModel
from uqdesign.solvers.compiled._functions import PointFunctions
from uqdesign.solvers.compiled._translation import picked
from uqdesign.solvers.compiled.batches._system import Constraints, Direction, KktInput
from uqdesign.solvers.compiled.batches._tape import Tape
from uqdesign.support import Array


class Symbols:
    """A point's rows and cost as scalar CasADi expressions, from which a tape can be made."""

    def __init__(self, point: PointFunctions) -> None:
        # The last argument is the point's weight, which is 1 here.
        vectors = [ca.SX.sym(a.name(), a.numel()) for a in point.arguments[:-1]]
        self.x, self.parameters, self.constants = vectors
        self.bodies = point.rows(self.x, self.parameters, self.constants, 1)
        self.cost = point.cost(self.x, self.parameters, self.constants, 1)
        self.inputs = {"x": self.x, "parameters": self.parameters}


class TapedSystem:
    """Solves the system of `_system.py` by a tape of its symbolic LDLᵀ factorisation."""

    def __init__(self, model: PointModel, constraints: Constraints) -> None:
        point = PointFunctions.of(model)
        at = Symbols(point)
        self._values = Tape(at.inputs, at.constants, {"bodies": at.bodies, "cost": at.cost})
        count = len(constraints.sources)
        multipliers = ca.SX.sym("multipliers", count)
        weights = ca.SX.sym("weights", count)
        residuals = ca.SX.sym("residuals", count)
        shift = ca.SX.sym("shift")
        sides = picked(ca.vertcat(at.bodies, at.x), constraints.sources) * constraints.signs
        jacobian = ca.jacobian(sides, at.x)
        hessian = ca.hessian(at.cost + ca.dot(multipliers, sides), at.x)[0]
        gradient = ca.gradient(at.cost, at.x) + ca.mtimes(jacobian.T, multipliers)
        weighted = ca.mtimes(ca.diag(weights), jacobian)
        matrix = hessian + ca.mtimes(jacobian.T, weighted) + shift * ca.SX.eye(point.width)
        pivots, factor, order = ca.ldl(ca.triu2symm(ca.triu(matrix)), True)
        step = ca.ldl_solve(-(gradient + ca.mtimes(weighted.T, residuals)), pivots, factor, order)
        # A minimum passes over a NaN, and a sum does not.
        definite = ca.logic_and(ca.mmin(pivots) > 0, ca.sum1(pivots) > 0)
        outputs = Direction(gradient, step, ca.mtimes(jacobian, step), definite)
        inputs = at.inputs | {
            "multipliers": multipliers,
            "weights": weights,
            "residuals": residuals,
            "shift": shift,
        }
        self._direction = Tape(inputs, at.constants, vars(outputs))

    def values(self, constants: Array, x: Array, parameters: Array) -> tuple[Array, Array]:
        found = self._values(constants, x=x, parameters=parameters)
        return found["bodies"], found["cost"][0]

    def direction(self, constants: Array, kkt: KktInput) -> Direction:
        found = self._direction(constants, **vars(kkt))
        definite = found["definite"][0] == 1
        return Direction(found["gradient"], found["step"], found["change"], definite)
