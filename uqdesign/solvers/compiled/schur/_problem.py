"""A design problem, solved by Schur steps where they succeed, and otherwise by Ipopt."""

from collections.abc import Callable

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Answer, Effort, Outcome, Prepared, Status, verified
from uqdesign.solvers.compiled.batches import BarrierMethod, Iterates, Start, guessed, newton
from uqdesign.solvers.compiled.schur._system import ExtensiveSystem
from uqdesign.solvers.kernel import KernelError, interpreter
from uqdesign.support import Array, time_left, warn

_NAME = "Schur steps"
# The extensive form's own parameters. Its points hold theirs.
_NONE = np.empty((0, 1))
# As for Ipopt: the nearer the start is thought to be, the smaller the first barrier, and a start
# that satisfies the equations is hardly moved.
_CLOSE = Start(barrier=1e-6, margin=1e-8)
_SHIFTING = Start(barrier=1e-1, margin=1e-8)
_NEAR = Start(barrier=1e-3, margin=1e-3)
_FAR = Start(barrier=1e-1, margin=1e-2)
# A point that starts far from its own optimum can jam against its bounds. Each further try keeps
# further from them, and all of them together cost less than one try by Ipopt.
_STARTS = {
    Effort.CLOSE: [_CLOSE, _NEAR, _FAR],
    Effort.SHIFTING: [_SHIFTING, _FAR],
    Effort.NEAR: [_NEAR, _FAR],
    Effort.FAR: [_FAR],
}


class SchurProblem:
    """`otherwise` prepares the library solver, which has the last word on any failure.

    With none, only the first start is tried.
    """

    def __init__(
        self,
        model: PointModel,
        weights: Array,
        sizes: Sizes,
        effort: Effort,
        otherwise: Callable[[], Prepared] | None,
    ) -> None:
        self._model = model
        self._weights = weights
        self._sizes = sizes
        self._effort = effort
        self._otherwise = otherwise

    def solve(self, parameters: Array, start: Values) -> Outcome:
        outcome = self._by_schur_steps(parameters, start)
        if outcome is None and self._otherwise is not None:
            return self._otherwise().solve(parameters, start)
        return outcome or Outcome(Status.FAILED, "the steps did not converge", _NAME)

    def _by_schur_steps(self, parameters: Array, start: Values) -> Outcome | None:
        """Return an optimum or, if time runs out, the last iterate. None if the steps fail."""
        model, sizes = self._model, self._sizes
        try:
            interpreter()
        except KernelError as error:
            warn(f"Ipopt solves the design, which can be much slower, since {error}.")
            return None
        try:
            system = ExtensiveSystem(model, sizes, parameters, self._weights)
        except KernelError:
            # The problem's shape does not suit Schur steps.
            return None
        by_point = as_matrix(model.variables, start, len(parameters))
        x = system.layout.of_variables(
            np.nan_to_num(by_point / sizes.of_variables(model.variables))
        )
        with np.errstate(all="ignore"):
            iterates, is_optimal = self._stepped(system, x[:, None])
        if not is_optimal and time_left():
            return None
        signed = system.constraints.by_source @ iterates.multipliers[:, 0]
        of_rows, of_bounds = np.split(signed, [system.layout.height])
        status = Status.OPTIMAL if is_optimal else Status.CUT_SHORT
        message = "optimal" if is_optimal else "the time limit passed"
        answer = Answer(status, message, iterates.x[:, 0], of_bounds, of_rows)
        outcome = system.layout.outcome(answer, _NAME, model, sizes, parameters)
        outcome = verified(outcome, model, self._weights, sizes)
        return None if outcome.status is Status.FAILED else outcome

    def _stepped(self, system: ExtensiveSystem, x: Array) -> tuple[Iterates, bool]:
        """From a start that satisfies the equations, its own active set is tried first."""
        if self._effort is Effort.CLOSE and time_left():
            iterates, accepted, _ = newton(system, _NONE, guessed(system, _NONE, x))
            if accepted[0]:
                return iterates, True
        for start in _STARTS[self._effort]:
            method = BarrierMethod(system, _NONE, x, start)
            is_optimal = method.converge()
            if is_optimal or not time_left() or self._otherwise is None:
                break
        return method.iterates, is_optimal
