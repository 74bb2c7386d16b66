"""Makes any solver keep to a scenario tree: points that look alike so far must decide alike."""

from dataclasses import dataclass, replace

import numpy as np

from uqdesign.model import PointModel, Staging, Unrolled, Values, as_values, names_of
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Effort, Outcome, Prepared, Search, Solver
from uqdesign.solvers.linear import solved_on_a_tree
from uqdesign.support import Array


@dataclass(frozen=True)
class TreeSolver:
    solver: Solver
    staging: Staging

    @property
    def compiled(self) -> bool:
        return self.solver.compiled

    def refusal(self, model: PointModel) -> str | None:
        return self.solver.refusal(model)

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        if len(weights) == 1:
            return self.solver.prepare(model, weights, sizes, effort, search)
        return _OnATree(self, model, weights, sizes, effort, search)


@dataclass(frozen=True)
class _OnATree:
    tree_solver: TreeSolver
    model: PointModel
    weights: Array
    sizes: Sizes
    effort: Effort
    search: Search

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model, weights = self.model, self.weights
        solver, staging = self.tree_solver.solver, self.tree_solver.staging
        if solver.compiled and model.is_linear and not self.search.hold_integers:
            return solved_on_a_tree(model, staging, parameters, weights, self.sizes, self.search)
        tree = Unrolled(model, staging, staging.nodes(model, parameters), weights)
        whole, count = tree.model, len(weights)
        by_path = {v.name: np.broadcast_to(start[v.name], count) for v in model.operating}
        given = tree.gathered(whole.parameters, model.parameter_values(parameters))[None]
        first = {name: start[name] for name in names_of(model.first_stage)}
        first |= as_values(whole.operating, tree.gathered(whole.operating, by_path)[None])
        first |= whole.parameter_values(given)
        problem = solver.prepare(whole, np.ones(1), self._sizes_of(tree), self.effort, self.search)
        outcome = problem.solve(given, first)
        if not outcome.values:
            return outcome
        values = {name: outcome.values[name] for name in names_of(model.first_stage)}
        values |= tree.by_path(outcome.values) | model.parameter_values(parameters)
        return replace(outcome, values=values, others=())

    def _sizes_of(self, tree: Unrolled) -> Sizes:
        """The cost's is that of one path, so that a solver's tolerance applies to each."""
        variables, rows = (
            named | {copy: named[name] for copy, (name, _) in tree.origins.items() if name in named}
            for named in (dict(self.sizes.variables), dict(self.sizes.rows))
        )
        return Sizes(variables, rows, self.sizes.cost / len(self.weights))
