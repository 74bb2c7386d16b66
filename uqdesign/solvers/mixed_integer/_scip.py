"""SCIP's spatial branch and bound, whose bound holds whether or not the model is convex."""

import contextlib
import ctypes
import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE

from uqdesign.model import PointModel, Values, Variable
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Answer, Outcome, Status
from uqdesign.solvers.linear import USUAL_GAP
from uqdesign.solvers.mixed_integer._scip_form import ScipForm
from uqdesign.support import Array, figure, interruptible, show_progress, time_left

_NAME = "SCIP"
_OPTIONS = {
    "misc/catchctrlc": False,
    # These two would ask its linear solver for tolerances at which that prints a complaint.
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/dualfeastol": 1e-7,
    "numerics/lpfeastolfactor": 1.0,
}
# These can take seconds before the first node ends, and no count of work sees them.
_WITHOUT_A_SLOW_START = {
    "propagating/obbt/freq": -1,
    "heuristics/multistart/freq": -1,
    "heuristics/mpec/freq": -1,
    "constraints/components/maxprerounds": 0,
}
# By SCIP's status. Any other is a failure.
_STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "userinterrupt": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "timelimit": Status.CUT_SHORT,
}
# SCIP's rows hold to 1e-6, so a smaller relative gap than this means nothing.
_LEAST_GAP = 1e-6
# Once it is within the usual gap, it may go on for this many times the work so far.
_FURTHER_WORK = 1.2
# In microseconds: a simplex iteration for each row, a node, and a node for each row.
_AN_ITERATION = 0.08
_A_NODE = 500.0
_A_ROW = 2.0
# No count sees its presolve or its heuristics. So a clock ends a search that has taken this many
# times its work, and these seconds more.
_STUCK = 3
_LEAST_SECONDS = 2.0
# In seconds: SCIP's clock may end a time limit this much before ours does.
_CLOCKS_APART = 0.05
# A smaller size is that of a quantity at zero, and would make coefficients that SCIP refuses.
_LEAST_SIZE = 2.0**-27
# This many of its solutions are handed on beside the best.
_MOST_OTHERS = 8

# Its local solver keeps global state.
_LOCK = threading.RLock()


class Scip:
    """One search, which goes on from where it stopped each time that it is run."""

    def __init__(self, model: PointModel, parameters: Array, weights: Array, sizes: Sizes) -> None:
        self._model = model
        self._parameters = parameters
        self._weights = weights
        self._sizes = _for_a_wide_search(sizes, model)
        self._unit = self._sizes.cost / len(weights)
        self._form = ScipForm(model, parameters, weights, self._sizes)
        self._scip = self._form.scip
        self._has_failed = False
        self._scip.setParams(_OPTIONS | _WITHOUT_A_SLOW_START)
        self._watcher = _Watcher(self._scip.getNConss(), model.sense * self._unit)
        self._scip.includeEventhdlr(self._watcher, "watcher", "progress, work and Ctrl-C")

    def start_from(self, values: Values) -> None:
        """Before the first run. SCIP passes over these values unless they are feasible."""
        self._form.start_from(self._model.completed(values))

    def prepare_to_prove(self) -> None:
        """Before the first run: tighten the bounds, and solve independent points apart."""
        self._scip.resetParam("propagating/obbt/freq")
        self._scip.resetParam("constraints/components/maxprerounds")

    @property
    def bound(self) -> float:
        """On the expected cost."""
        if self._form.broken or not self._form.is_defined or self._has_failed:
            return -math.inf
        bound = self._scip.getDualbound()
        return math.copysign(math.inf, bound) if self._is_infinite(bound) else bound * self._unit

    @property
    def is_finished(self) -> bool:
        """Whether another run would add nothing."""
        if self._form.broken or not self._form.is_defined or self._has_failed:
            return True
        was_stopped = self._scip.getStatus() in ("userinterrupt", "timelimit")
        return not was_stopped or self._watcher.has_settled or time_left() <= _CLOCKS_APART

    def run(self, microseconds: float = math.inf, gap: float | None = None) -> Outcome:
        """Search for about this much more work, or to this gap, or else to the usual one.

        If the work runs out, the best values count as optimal, and the outcome's gap is wide.
        """
        form, scip = self._form, self._scip
        if form.broken:
            message = f"{form.broken[0].label} cannot hold"
            return Outcome(Status.INFEASIBLE, message, _NAME, is_global=True)
        if not form.is_defined:
            return Outcome(Status.FAILED, "the objective is not a finite number", _NAME)
        scip.setParams({"limits/gap": max(gap or 0.0, _LEAST_GAP), "limits/absgap": _LEAST_GAP})
        seconds = min(time_left(), _LEAST_SECONDS + _STUCK * microseconds / 1e6)
        scip.setParam("limits/time", min(scip.getSolvingTime() + seconds, scip.infinity()))
        with _LOCK, _errors_unprinted(), interruptible() as interrupted:
            self._watcher.allow(microseconds, interrupted, settles=gap is None)
            try:
                scip.optimizeNogil()
            except Exception as error:
                # PySCIPOpt raises nothing more specific.
                self._has_failed = True
                return Outcome(Status.FAILED, str(error), _NAME)
        return self._outcome(gap)

    def unbounded_variables(self) -> list[Variable]:
        """After a run: those that lack a bound at some point, even with what the rows imply."""
        scip, layout = self._scip, self._form.layout
        implied = map(scip.getTransformedVar, self._form.variables)
        is_open = [self._is_infinite(v.getUbGlobal() - v.getLbGlobal()) for v in implied]
        at_any_point = np.array(is_open)[layout.variable_index].any(axis=0)
        return [self._model.variables[j] for j in np.flatnonzero(at_any_point)]

    def _outcome(self, gap: float | None) -> Outcome:
        scip = self._scip
        message = scip.getStatus()
        if message == "timelimit" and time_left() > _CLOCKS_APART:
            message = "userinterrupt"
        status = _STATUSES.get(message, Status.FAILED)
        if status not in (Status.OPTIMAL, Status.CUT_SHORT):
            return Outcome(status, message, _NAME, is_global=True)
        found = []
        for solution in scip.getSols()[: 1 + _MOST_OTHERS]:
            above = scip.getSolObjVal(solution) - self.bound / self._unit
            answer = Answer(status, message, self._form.vector_of(solution), gap=max(above, 0.0))
            outcome = self._form.layout.outcome(
                answer, _NAME, self._model, self._sizes, self._parameters
            )
            found.append(outcome)
        if not found and status is Status.CUT_SHORT:
            return Outcome(status, "the time limit passed", _NAME)
        if not found:
            return Outcome(Status.FAILED, "its search ended with nothing feasible", _NAME)
        best, *others = found
        is_closed = message == "optimal" or scip.getGap() <= (_LEAST_GAP if gap else USUAL_GAP)
        return replace(
            best,
            proven=is_closed or (message == "gaplimit" and not gap),
            is_global=True,
            others=tuple(other.values for other in others),
        )

    def _is_infinite(self, number: float) -> bool:
        return self._scip.isInfinity(abs(number))


def _for_a_wide_search(sizes: Sizes, model: PointModel) -> Sizes:
    """Sizes are measured at one place, and SCIP searches all that the bounds allow.

    A variable that is merely near zero there is not magnified: its powers would grow so large
    elsewhere that SCIP would discard their cuts.
    """
    variables, rows = (
        {name: size if size >= _LEAST_SIZE else 1.0 for name, size in named.items()}
        for named in (sizes.variables, sizes.rows)
    )
    for variable in model.variables:
        if 1 <= variable.upper - variable.lower < math.inf and variable.name in variables:
            variables[variable.name] = max(variables[variable.name], 1.0)
    return Sizes(variables, rows, sizes.cost)


@contextlib.contextmanager
def _errors_unprinted() -> Iterator[None]:
    """SCIP prints even those that it recovers from, and PySCIPOpt has no switch for that."""
    library = ctypes.CDLL(pyscipopt.scip.__file__)
    if not hasattr(library, "SCIPmessageSetErrorPrinting"):
        yield
        return
    library.SCIPmessageSetErrorPrinting(None, None)
    try:
        yield
    finally:
        library.SCIPmessageSetErrorPrintingDefault()


class _Watcher(pyscipopt.Eventhdlr):
    """Shows progress, and stops the search at Ctrl-C or when its work is spent."""

    def __init__(self, rows: int, unit: float) -> None:
        self._rows = rows
        self._unit = unit
        self._work = 0.0
        self._most_work = math.inf
        self._interrupted = threading.Event()
        self._settles = False
        self.has_settled = False

    def allow(self, microseconds: float, interrupted: threading.Event, settles: bool) -> None:
        self._most_work = self._work + microseconds
        self._interrupted = interrupted
        self._settles = settles

    def eventinit(self) -> None:
        for kind in (SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.LPEVENT, SCIP_EVENTTYPE.ROWADDEDLP):
            self.model.catchEvent(kind, self)

    def eventexec(self, event: Any) -> None:
        scip = self.model
        nodes = scip.getNTotalNodes()
        rows = max(self._rows, scip.getNLPRows())
        work = _AN_ITERATION * rows * scip.getNLPIterations() + (_A_NODE + _A_ROW * rows) * nodes
        self._work = max(self._work, work)
        if self._settles and scip.getGap() <= USUAL_GAP:
            self.has_settled = True
            self._most_work = min(self._most_work, _FURTHER_WORK * self._work)
        if self._work > self._most_work or self._interrupted.is_set():
            scip.interruptSolve()
        if event.getType() & SCIP_EVENTTYPE.NODESOLVED:
            best = figure(self._unit * scip.getPrimalbound()) if scip.getNSols() else "none yet"
            bound = figure(self._unit * scip.getDualbound())
            show_progress(f"SCIP, {nodes:,} nodes, best {best}, bound {bound}")
