"""A linear or mixed-integer linear program, solved by HiGHS."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from uqdesign.solvers._solver import Answer, Status
from uqdesign.support import Array, interruptible, overtime, show_progress, time_left

# An answer this near its bound, relatively, counts as proven.
CLOSED = 1e-7
# The field's usual relative gap. A design within it counts as optimal once closing it is not cheap.
USUAL_GAP = 1e-4
# Cheap is at most this share of the work that it took to get there.
FURTHER_WORK = 0.2
# Work is counted in HiGHS's callbacks. This many are always cheap.
_CHEAP_WORK = 5
# Tighter than HiGHS's defaults, so that an optimum comes well within `CLOSED` of its bound.
HIGHS = {
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    # HiGHS takes a smaller coefficient for zero. This is the least that it allows.
    "small_matrix_value": 1e-12,
}
# A binary of 1e-6 passes for zero, yet can open a big-M constraint. This tolerance stops that, but
# it slows the search severalfold, so it is used only once a big M has leaked.
FINE_INTEGERS = {"mip_feasibility_tolerance": 1e-10}
# From a basis, Devex pricing saves setting up exact weights: a quarter of the time. From scratch
# it can take four times as long.
_FROM_A_BASIS = {"simplex_dual_edge_weight_strategy": 1}
# These look for good values by solving smaller problems. From a good start they are not needed, and
# the search is two to six times as fast without them.
_SUBPROBLEM_HEURISTICS = (
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
)
# HiGHS's words for why it stopped. Any others mean that it failed.
_STATUSES = {
    "Optimal": Status.OPTIMAL,
    "Infeasible": Status.INFEASIBLE,
    "Unbounded": Status.UNBOUNDED,
    "Primal infeasible or unbounded": Status.UNBOUNDED,
    "Time limit reached": Status.CUT_SHORT,
    "Solution limit reached": Status.CUT_SHORT,
    # Ctrl-C raises an error instead, so this is only ever at the usual gap.
    "Interrupted by user": Status.OPTIMAL,
}
# A continuous problem with fewer entries than this is solved before Ctrl-C could be missed.
_FEWEST_WATCHED = 20_000

# A fork copies no threads, so a child would wait for HiGHS's for ever. They restart when needed.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=partial(highspy.Highs.resetGlobalScheduler, True))

Describe = Callable[[float, float], str]
"""Words for the best objective so far and its bound."""


class Lp(NamedTuple):
    """Minimise costs·x + offset. Bounds are two rows: the lower and the upper."""

    costs: Array
    bounds: Array
    matrix: sparse.csc_array
    row_bounds: Array
    integer: Array
    offset: float = 0.0

    @property
    def is_finite(self) -> bool:
        numbers = np.r_[self.costs, self.matrix.data, self.offset]
        return bool(np.isfinite(numbers).all()) and not np.isnan(self.row_bounds).any()

    def holding(self, x: Array) -> "Lp":
        """The continuous problem with the integers at these values."""
        bounds = np.where(self.integer, x.round(), self.bounds)
        return self._replace(bounds=bounds, integer=np.zeros_like(self.integer))


class SimplexBasis:
    """HiGHS's own, which is quick to set, and can be sent to another process."""

    def __init__(self, native: highspy.HighsBasis) -> None:
        self.native = native

    def __getstate__(self) -> list[bytes]:
        return [bytes(map(int, s)) for s in (self.native.col_status, self.native.row_status)]

    def __setstate__(self, state: list[bytes]) -> None:
        kinds = {int(kind): kind for kind in highspy.HighsBasisStatus.__members__.values()}
        columns, rows = state
        self.native = highspy.HighsBasis()
        self.native.col_status = [kinds[k] for k in columns]
        self.native.row_status = [kinds[k] for k in rows]
        self.native.valid = True
        self.native.alien = False


class Highs:
    """One program. Changes to it keep the last basis."""

    def __init__(
        self, lp: Lp, basis: SimplexBasis | None = None, options: Mapping[str, float] = {}
    ) -> None:
        highs: Any = highspy.Highs()
        self._highs = highs
        pricing = {} if basis is None else _FROM_A_BASIS
        for name, value in {"output_flag": False, **HIGHS, **pricing, **options}.items():
            self._highs.setOptionValue(name, value)
        matrix = lp.matrix
        self._searches = bool(lp.integer.any())
        self._watched = self._searches or matrix.nnz >= _FEWEST_WATCHED
        height, width = matrix.shape
        lower, upper = lp.bounds
        row_lower, row_upper = lp.row_bounds
        self._highs.passModel(
            width,
            height,
            matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            lp.offset,
            lp.costs,
            lower,
            upper,
            row_lower,
            row_upper,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            lp.integer.astype(np.int32),
        )
        if basis is not None:
            self._highs.setBasis(basis.native)

    @property
    def basis(self) -> SimplexBasis:
        return SimplexBasis(self._highs.getBasis())

    @property
    def objective(self) -> float:
        return float(self._highs.getObjectiveValue())

    def set_bounds(self, bounds: Array) -> None:
        self._highs.changeColsBounds(bounds.shape[1], np.arange(bounds.shape[1]), *bounds)

    def set_costs(self, costs: Array) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs)), costs)

    def add_rows(self, rows: sparse.csr_array, bounds: Array) -> None:
        self._highs.addRows(rows.shape[0], *bounds, rows.nnz, rows.indptr, rows.indices, rows.data)

    def start_from(self, x: Array) -> None:
        """Give a search these feasible values."""
        for name in _SUBPROBLEM_HEURISTICS:
            self._highs.setOptionValue(name, False)
        self._highs.setSolution(len(x), np.arange(len(x), dtype=np.int32), x)

    def run(
        self, describe: Describe | None = None, multipliers: bool = True, settles: bool = False
    ) -> Answer:
        """Return HiGHS's answer. A continuous solve that fails is tried again with no basis.

        The multipliers are the objective's slopes in the rows' bounds, with their signs. A search
        that `settles` may stop at the usual gap.
        """
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + time_left())
        for _ in range(2):
            if self._watched:
                with interruptible() as pressed, _watching(highs, pressed, describe, settles):
                    highs.run()
            else:
                highs.run()
            if self._searches or highs.modelStatusToString(highs.getModelStatus()) in _STATUSES:
                break
            highs.clearSolver()  # A basis can be too ill-conditioned to start from.
        message = highs.modelStatusToString(highs.getModelStatus())
        found = highs.getSolution()
        answer = Answer(_STATUSES.get(message, Status.FAILED), message.lower())
        if not found.value_valid or answer.status not in (Status.OPTIMAL, Status.CUT_SHORT):
            return answer
        answer = answer._replace(variables=np.array(found.col_value))
        if self._searches:
            return answer._replace(gap=max(self.objective - highs.getInfo().mip_dual_bound, 0.0))
        return answer._replace(row_multipliers=np.array(found.row_dual)) if multipliers else answer


def solved(
    lp: Lp, gap: float | None = 0.0, describe: Describe | None = None, start: Array | None = None
) -> Answer:
    """Return the answer to a program, with or without integers.

    A search over integers begins at any `start`, and ends at this `gap` or, with None, settles for
    the usual one. The values and multipliers are those of a last solve with the integers rounded
    and held. If that costs more than the search claimed, a big M has leaked, and the search is
    repeated with a finer tolerance on the integers.
    """
    if not lp.integer.any():
        return Highs(lp).run(describe)
    # A constant in the cost must not widen our own gap. The user's is of their whole objective.
    options: dict[str, float] = {"mip_rel_gap": gap} if gap else {}
    hidden = 0.0
    if not gap:
        hidden = lp.offset
        lp = lp._replace(offset=0.0)
    shown = _with_offset(describe, hidden) if describe else None
    for tolerance in ({}, FINE_INTEGERS):
        search = Highs(lp, None, options | tolerance)
        if start is not None:
            search.start_from(start)
        found = search.run(shown, settles=gap is None)
        if not len(found.variables):
            return found
        with overtime():
            last = Highs(lp.holding(found.variables))
            held = last.run()
        if held.status is Status.CUT_SHORT:
            return found._replace(status=Status.CUT_SHORT)
        if held.status is Status.OPTIMAL:
            closed = CLOSED * max(float(np.abs(lp.costs) @ np.abs(held.variables)), 1.0)
            leak = last.objective - search.objective
            if leak <= closed or tolerance or found.status is Status.CUT_SHORT:
                left = max(found.gap + leak, 0.0)
                return held._replace(
                    status=found.status,
                    message=found.message,
                    gap=left,
                    proven=not gap or left <= closed,
                )
    return found


def _with_offset(describe: Describe, offset: float) -> Describe:
    return lambda best, bound: describe(best + offset, bound + offset)


@contextlib.contextmanager
def _watching(
    highs: highspy.Highs, pressed: threading.Event, describe: Describe | None, settles: bool
) -> Iterator[None]:
    """Have HiGHS's callbacks show its progress, and stop it at Ctrl-C, or once it settles."""
    work = 0
    enough_work = math.inf

    def iterating(event: highspy.HighsCallbackEvent) -> None:
        if describe:
            show_progress(f"HiGHS, iteration {event.data_out.simplex_iteration_count:,}")
        event.interrupt(pressed.is_set())

    def searching(event: highspy.HighsCallbackEvent) -> None:
        nonlocal work, enough_work
        at = event.data_out
        work += 1
        if settles and at.mip_gap <= USUAL_GAP:
            enough_work = min(enough_work, (1 + FURTHER_WORK) * work + _CHEAP_WORK)
        if describe:
            best = describe(at.mip_primal_bound, at.mip_dual_bound)
            show_progress(f"HiGHS, {at.mip_node_count:,} nodes, {best}")
        event.interrupt(pressed.is_set() or work > enough_work)

    highs.cbSimplexInterrupt.subscribe(iterating)
    highs.cbMipInterrupt.subscribe(searching)
    try:
        yield
    finally:
        highs.clearCallbacks()
