"""The solvers that come with uqdesign. A model goes to the first that does not refuse it."""

from dataclasses import dataclass

from uqdesign.errors import ModelError
from uqdesign.model import PointModel
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Effort, Prepared, Search, Solver
from uqdesign.solvers.compiled import NonlinearProblem, untranslatable
from uqdesign.solvers.linear import LinearProblem
from uqdesign.support import Array


class _Linear:
    """HiGHS, on the extensive form or by Benders decomposition."""

    compiled = True

    def refusal(self, model: PointModel) -> str | None:
        return untranslatable(model) or (None if model.is_linear else "The model is not linear")

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        return LinearProblem(model, weights, sizes, search)


class _Nonlinear:
    """Ipopt or, where there are integers to search, Bonmin."""

    compiled = True

    def refusal(self, model: PointModel) -> str | None:
        return untranslatable(model) or None

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        return NonlinearProblem(model, weights, sizes, effort, search)


# A model goes to the first that takes it, so the most general comes last.
_SOLVERS: tuple[Solver, ...] = (_Linear(), _Nonlinear())


@dataclass(frozen=True)
class BuiltInSolver:
    compiled = True

    def refusal(self, model: PointModel) -> str | None:
        return _SOLVERS[-1].refusal(model)

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        for solver in _SOLVERS:
            if solver.refusal(model) is None:
                return solver.prepare(model, weights, sizes, effort, search)
        raise ModelError(
            f"{self.refusal(model)}, which the built-in solvers cannot evaluate. Pass a Pyomo "
            "solver that can, as in solve(problem, solver='ipopt')."
        )
