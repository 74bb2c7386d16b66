"""The default back end: HiGHS for a linear model, and Ipopt or Bonmin for any other."""

from dataclasses import dataclass

from uqdesign.errors import ModelError
from uqdesign.model import PointModel
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Effort, Prepared, Search
from uqdesign.solvers.compiled import NonlinearProblem, untranslatable
from uqdesign.solvers.linear import LinearProblem
from uqdesign.support import Array


@dataclass(frozen=True)
class BuiltInSolver:
    compiled = True

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        if reason := untranslatable(model):
            raise ModelError(
                f"{reason}, which the built-in solvers cannot evaluate. Pass a Pyomo solver that "
                "can, as in solve(problem, solver='ipopt')."
            )
        if model.is_linear:
            return LinearProblem(model, weights, sizes, search)
        return NonlinearProblem(model, weights, sizes, effort, search)
