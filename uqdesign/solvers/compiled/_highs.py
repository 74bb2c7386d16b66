"""Linear and mixed-integer linear problems, by HiGHS."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import highspy
import numpy as np

from uqdesign.solvers._backend import Answer, Status
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.solvers.compiled._functions import at_each_sample
from uqdesign.solvers.compiled._stopping import interruptible
from uqdesign.solvers.compiled._translation import column_of_entries
from uqdesign.support import Array, show_progress, time_left

# A binary of 1e-6 would pass for zero, yet open a big-M constraint.
HIGHS = {
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
}
_STATUSES = {
    "Optimal": Status.OPTIMAL,
    "Infeasible": Status.INFEASIBLE,
    "Unbounded": Status.UNBOUNDED,
    "Primal infeasible or unbounded": Status.UNBOUNDED,
    "Time limit reached": Status.CUT_SHORT,
}
# A continuous problem with fewer entries than this is solved before Ctrl-C could be missed.
_FEWEST_WATCHED = 5000


class LinearSolver:
    def __init__(self, problem: Extensive, integer: list[bool]) -> None:
        results = [problem.gradient, column_of_entries(problem.jacobian), problem.rows]
        self._data = ca.Function("data", [problem.variables, problem.data], [ca.vertcat(*results)])
        self._starts, self._rows = (
            np.array(a, np.int32) for a in problem.jacobian.sparsity().get_ccs()
        )
        self._integer = np.array(integer or np.zeros(problem.width), np.int32)

    def __call__(self, data: Array, start: Array, bounds: Array, rows: Array) -> Answer:
        numbers = at_each_sample(self._data, np.zeros((len(start), 1)), data)[:, 0]
        if not np.isfinite(numbers).all():
            return Answer(Status.FAILED, "a coefficient is not a finite number")
        costs, entries, constants = np.split(numbers, np.cumsum([len(start), len(self._rows)]))
        highs: Any = highspy.Highs()
        for name, value in (HIGHS | {"output_flag": False, "time_limit": time_left()}).items():
            highs.setOptionValue(name, value)
        by_columns, minimise = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
        highs.passModel(
            *(len(costs), len(constants), len(entries), by_columns, minimise, 0.0, costs),
            *(*bounds, *(rows - constants), self._starts, self._rows, entries, self._integer),
        )
        with interruptible() as pressed:
            if self._integer.any() or len(entries) >= _FEWEST_WATCHED:
                _watch(highs, pressed)
            highs.run()
        message, found, info = (
            highs.modelStatusToString(highs.getModelStatus()),
            highs.getSolution(),
            highs.getInfo(),
        )
        status = _STATUSES.get(message, Status.FAILED)
        if not found.value_valid:
            return Answer(status, message.lower())
        gap = (
            info.objective_function_value - info.mip_dual_bound if self._integer.any() else math.inf
        )
        vectors = map(np.array, (found.col_value, found.col_dual, found.row_dual))
        return Answer(status, message.lower(), next(vectors), -next(vectors), -next(vectors), gap)


def _watch(highs: Any, pressed: threading.Event) -> None:
    def look(text: Callable[[Any], str], event: Any) -> None:
        show_progress(f"HiGHS, {text(event.data_out)}")
        event.interrupt(pressed.is_set())

    highs.cbSimplexInterrupt += partial(
        look, lambda at: f"iteration {at.simplex_iteration_count:,}"
    )
    highs.cbIpmInterrupt += partial(look, lambda at: f"iteration {at.ipm_iteration_count:,}")
    highs.cbMipInterrupt += partial(
        look, lambda at: f"{at.mip_node_count:,} nodes, gap {at.mip_gap:.2%}"
    )
