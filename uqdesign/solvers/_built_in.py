"""The solvers that come with uqdesign. A model goes to the first that does not refuse it."""

from dataclasses import dataclass, replace
from functools import partial

from uqdesign.errors import ModelError
from uqdesign.model import PointModel, Values
from uqdesign.model.presolve import Presolve
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Effort, Outcome, Prepared, Search, Solver
from uqdesign.solvers.compiled import NonlinearProblem, untranslatable
from uqdesign.solvers.compiled.schur import SchurProblem
from uqdesign.solvers.linear import LinearProblem
from uqdesign.solvers.mixed_integer import MixedIntegerProblem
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


class _Continuous:
    """Schur steps and then Ipopt on a design, and Ipopt on one sample or with integers held."""

    compiled = True

    def refusal(self, model: PointModel) -> str | None:
        return untranslatable(model) or ("The model has integers" if model.has_integers else None)

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        if effort is Effort.LAST_RESORT or model.has_integers:
            # Ipopt then gets the model as the user wrote it.
            return NonlinearProblem(model, weights, sizes, effort)
        presolve = Presolve(model)
        model, sizes = presolve.model, presolve.sizes(sizes)
        by_library = partial(NonlinearProblem, model, weights, sizes, effort)
        if len(weights) == 1 and not model.first_stage:
            return _Restoring(by_library(), presolve)
        otherwise = None if search.is_hasty else by_library
        return _Restoring(SchurProblem(model, weights, sizes, effort, otherwise), presolve)


class _MixedInteger:
    """Branch and bound, by SCIP or over the solvers above."""

    compiled = True

    def refusal(self, model: PointModel) -> str | None:
        return untranslatable(model) or None

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        if search.hold_integers:
            return _Continuous().prepare(model, weights, sizes, effort, search)
        return MixedIntegerProblem(BuiltInSolver(), model, weights, sizes, effort, search)


@dataclass(frozen=True)
class _Restoring:
    """Gives a presolved problem's outcome its variables back. A row that went has no multiplier."""

    reduced: Prepared
    presolve: Presolve

    def solve(self, parameters: Array, start: Values) -> Outcome:
        outcome = self.reduced.solve(parameters, start)
        if not outcome.values:
            return outcome
        return replace(outcome, values=self.presolve.restored(outcome.values))


# A model goes to the first that takes it, so the most general comes last.
_SOLVERS: tuple[Solver, ...] = (_Linear(), _Continuous(), _MixedInteger())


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
