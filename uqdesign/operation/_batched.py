"""A plant as the batched solvers see it.

They work on `x`: the presolved model's operating variables, scaled, with a column for each sample.
The rest of operation has the user's recourse variables and parameters, with a row for each sample.
"""

import math
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.presolve import Presolve
from uqdesign.model.scaling import Sizes
from uqdesign.operation._sample_cost import cost_of_a_line_search
from uqdesign.solvers.compiled.batches import Anchors, BatchSolver, columns
from uqdesign.solvers.kernel import KernelError
from uqdesign.support import Array, spend, time_left, warn

# A search walks to its hard points from at most this many others.
_MOST_ANCHORS = 256
# If none of this many line searches succeeds, the samples that are left are likely inoperable.
_SEARCHED_AT_ONCE = 4


class BatchedPlant:
    """If it `is_rough`, the end of an interior path counts as solved without the optimality test.

    That serves a search, whose result is checked. Newton steps cannot finish at a vertex where one
    constraint too many is all but active, and a search's designs often make one.
    """

    def __init__(self, model: PointModel, sizes: Sizes, is_rough: bool = False) -> None:
        self._is_rough = is_rough
        self._model = model
        self._presolve = Presolve(model)
        self._sizes = self._presolve.sizes(sizes)
        operating = self._presolve.model.operating
        self._scale = self._sizes.of_variables(operating)[:, None]
        self._is_recourse = np.array([variable.formula is None for variable in operating], bool)

    @cached_property
    def solver(self) -> BatchSolver:
        """Raises KernelError, unless it `has_kernel`."""
        return BatchSolver(self._presolve.model, self._sizes)

    @cached_property
    def has_kernel(self) -> bool:
        try:
            return self.solver is not None
        except KernelError as error:
            warn(f"Each sample takes a call of Ipopt or HiGHS, which is far slower, since {error}.")
            return False

    # Between the two forms.

    def x_of(self, parameters: Array, recourse: Array) -> Array:
        model = self._model
        values = as_values(model.recourse, recourse) | model.parameter_values(parameters)
        return self.x_of_values(values, len(recourse))

    def x_of_values(self, values: Values, count: int) -> Array:
        matrix = as_matrix(self._presolve.model.operating, self._model.completed(values), count)
        return matrix.T / self._scale

    def recourse_of(self, x: Array) -> Array:
        stayed = x[self._is_recourse] * self._scale[self._is_recourse]
        return self._presolve.restored_rows(stayed).T

    def anchors_at(self, parameters: Array, recourse: Array) -> Anchors:
        """Return anchors at these optima, with their multipliers."""
        optima = Anchors.spread_over(parameters.T, self.x_of(parameters, recourse))
        return optima.with_multipliers(self.solver)[0]

    # Solves. Those that return the recourse variables have NaN where they fail.

    def by_newton(self, parameters: Array, start: Values, persist: bool = False) -> Array:
        """From a start at each sample, or else by a walk from the samples which that solves.

        With `persist`, line searches solve a few more to walk from, for as long as that pays.
        """
        solver = self.solver
        given = parameters.T.copy()
        x = self.x_of_values(start, len(parameters))
        found, solved, _ = solver.newton(given, solver.guessed(given, x))
        done = np.flatnonzero(solved)
        is_searched = np.zeros(len(solved), bool)
        while not solved.all():
            rest = np.flatnonzero(~solved)
            if len(done):
                done = done[:: math.ceil(len(done) / _MOST_ANCHORS)]
                anchors = Anchors(columns(given, done), found[done])
                found[rest], solved[rest] = anchors.solve(solver, columns(given, rest), True)
            few = np.flatnonzero(~solved & ~is_searched)[: _SEARCHED_AT_ONCE * persist]
            is_searched[few] = True
            optima, is_solved = self.by_line_search(columns(given, few), columns(x, few))
            done = few[is_solved]
            if not len(done):
                break
            found[done] = solver.guessed(columns(given, done), columns(optima, is_solved))
            solved[done] = True
        return np.where(solved[:, None], self.recourse_of(found.x), np.nan)

    def in_one_batch(self, parameters: Array, starts: Array) -> Array:
        """By the batched interior-point method, from starts that may be poor."""
        found, solved, _ = self.solver.interior(parameters.T.copy(), self.x_of(parameters, starts))
        return np.where(solved[:, None], self.recourse_of(found.x), np.nan)

    def by_interior_point(self, given: Array, x: Array) -> tuple[Array, Array]:
        """Return x with the optimum of each sample that is solved, and a mask of those.

        The `given` parameters have a column for each sample, like x.
        """
        found, solved, _ = self.solver.interior(given, x)
        if self._is_rough:
            solved = found.are_finite
        return np.where(solved, found.x, x), solved

    def by_line_search(self, given: Array, x: Array) -> tuple[Array, Array]:
        """The same, one sample at a time. Many a flowsheet survives only steps that are checked."""
        x = x.copy()
        solved = np.zeros(x.shape[1], bool)
        for k in range(len(solved)):
            if not time_left():
                break
            spend(cost_of_a_line_search(self.solver.microseconds_alone))
            optimum = self.solver.with_line_search(given[:, [k]], x[:, [k]])
            if optimum is not None:
                x[:, [k]] = optimum.x
                solved[k] = True
        return x, solved
