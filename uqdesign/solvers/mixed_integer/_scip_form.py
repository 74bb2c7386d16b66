"""The extensive form as a SCIP model, and the way back from its solutions."""

import math
from typing import Any

import numpy as np
import pyscipopt

from uqdesign.model import HOLDS, PointModel, Row, Values, as_matrix, bounds_of, names_of
from uqdesign.model.expressions import NONLINEAR, Program, Term, summands
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._layout import Layout
from uqdesign.solvers.mixed_integer._scip_expressions import Translator, is_constant
from uqdesign.support import Array, check_time


class ScipForm:
    """It is scaled by `sizes`, and its objective is the expected cost times the number of points.

    SCIP wants a linear objective. So the cost's nonlinear part is a variable with a row of its own:
    one for what the design alone sets, and one at each point for the rest.
    """

    def __init__(self, model: PointModel, parameters: Array, weights: Array, sizes: Sizes) -> None:
        self._model = model
        self._parameters = parameters
        self._sizes = sizes
        self._scale = sizes.of_variables(model.variables)
        self.scip = pyscipopt.Model()
        self.scip.hideOutput()
        once = model.stands_once()
        self.layout = Layout(len(model.first_stage), len(model.variables), once, len(weights))
        self.variables = self._added_variables()
        self.broken: list[Row] = []
        """Rows that no variable enters and that do not hold."""
        self._added: list[tuple[Any, Term, int]] = []
        """Each variable that is not the model's, with the term that it stands for and its point."""

        translate = Translator(self.scip, model.graph)
        linear, of_design, of_point = _parts_of_cost(model)
        costs = []
        averages: dict[int, list[Any]] = {k: [] for k in np.flatnonzero(once).tolist()}
        for i, weight in enumerate(weights.tolist()):
            check_time()
            terms = [linear, of_design, of_point, *model.bodies]
            cost, design_cost, point_cost, *bodies = translate(terms, self._symbols(i))
            self._added += [(variable, term, i) for variable, term in translate.added]
            share = weight * len(weights)
            costs.append(share * (cost / sizes.cost + self._bounding(point_cost, of_point, i)))
            if i == 0:
                costs.append(len(weights) * self._bounding(design_cost, of_design, i))
            for k, (row, body) in enumerate(zip(model.rows, bodies, strict=True)):
                if row.averaged:
                    averages[k].append(weight * body)
                elif i == 0 or not once[k]:
                    self._require(row, body)
        for k, parts in averages.items():
            if parts:
                self._require(model.rows[k], _total(parts))
        objective = pyscipopt.quicksum(costs)
        self.is_defined = all(map(math.isfinite, objective.terms.values()))
        if self.is_defined:
            self.scip.setObjective(objective)

    def start_from(self, values: Values) -> None:
        """Offer SCIP these values. It passes over them unless they are feasible."""
        model, count = self._model, self.layout.count
        scaled = as_matrix(model.variables, values, count) / self._scale
        pairs = list(zip(self.variables, self.layout.of_variables(scaled).tolist(), strict=True))
        terms = {model.graph.index_of(term): term for _, term, _ in self._added}
        if terms:
            found = dict(
                zip(terms, model.evaluate(list(terms.values()), values, count), strict=True)
            )
            pairs += [(v, found[model.graph.index_of(term)][i]) for v, term, i in self._added]
        if all(math.isfinite(value) for _, value in pairs):
            solution = self.scip.createSol()
            for variable, value in pairs:
                solution[variable] = value
            self.scip.addSol(solution)

    def vector_of(self, solution: Any) -> Array:
        """A solution of SCIP's, in the layout's order."""
        return np.array([solution[variable] for variable in self.variables])

    def _added_variables(self) -> list[Any]:
        variables = self._model.variables
        lower, upper = (self.layout.of_variables(b / self._scale) for b in bounds_of(variables))
        integer = self.layout.of_variables(np.array([v.integer for v in variables]))
        return [
            self.scip.addVar(vtype="I" if whole else "C", lb=_finite(low), ub=_finite(high))
            for low, high, whole in zip(lower.tolist(), upper.tolist(), integer, strict=True)
        ]

    def _symbols(self, point: int) -> dict[str, Any]:
        model = self._model
        places = self.layout.variable_index[point].tolist()
        scaled = zip(self._scale.tolist(), places, strict=True)
        terms = [size * self.variables[place] for size, place in scaled]
        symbols: dict[str, Any] = dict(zip(names_of(model.variables), terms, strict=True))
        symbols |= zip(names_of(model.parameters), self._parameters[point].tolist(), strict=True)
        return symbols | model.settings

    def _bounding(self, cost: Any, term: Term, point: int) -> Any:
        """A variable that is at least this part of the cost, scaled."""
        if is_constant(cost):
            return cost / self._sizes.cost
        variable = self.scip.addVar(lb=None)
        self.scip.addCons(cost * (1 / self._sizes.cost) - variable <= 0)
        self._added.append((variable, term / self._sizes.cost, point))
        return variable

    def _require(self, row: Row, body: Any) -> None:
        size = self._sizes.rows.get(row.name, row.size or 1.0)
        if is_constant(body):
            if not row.lower - HOLDS * size <= body <= row.upper + HOLDS * size:
                self.broken.append(row)
            return
        lower, upper = _finite(row.lower / size), _finite(row.upper / size)
        self.scip.addCons(pyscipopt.ExprCons(body * (1 / size), lower, upper))


def _parts_of_cost(model: PointModel) -> tuple[Term, Term, Term]:
    """What is linear in the variables, and the rest: that of the design alone, and of a point."""
    graph = model.graph
    parts = summands(graph, model.cost)
    program = Program.of(graph, [term for _, term in parts])
    is_curved = program.degrees(set(names_of(model.variables))) == NONLINEAR
    varies = program.degrees(set(names_of(model.parameters + model.operating))) > 0

    def total(chosen: Array) -> Term:
        return graph.total(parts[k][0] * parts[k][1] for k in np.flatnonzero(chosen))

    return total(~is_curved), total(is_curved & ~varies), total(is_curved & varies)


def _total(parts: list[Any]) -> Any:
    """By halves, since each addition copies what it adds to."""
    half = len(parts) // 2
    return _total(parts[:half]) + _total(parts[half:]) if half else parts[0]


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
