"""Calls to the solvers inside the casadi wheel: HiGHS, Ipopt and Bonmin."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from uqdesign.solvers._backend import Effort, Status
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.support import Array, unprinted

_STATUSES = {
    "Optimal": Status.OPTIMAL,
    "Solve_Succeeded": Status.OPTIMAL,
    "Solved_To_Acceptable_Level": Status.OPTIMAL,
    "Feasible_Point_Found": Status.OPTIMAL,
    "SUCCESS": Status.OPTIMAL,
    "Infeasible": Status.INFEASIBLE,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "INFEASIBLE": Status.INFEASIBLE,
    "Unbounded": Status.UNBOUNDED,
    "Primal infeasible or unbounded": Status.UNBOUNDED,
    "Diverging_Iterates": Status.UNBOUNDED,
    "CONTINUOUS_UNBOUNDED": Status.UNBOUNDED,
}

# Of scaled rows, multipliers and bounds.
_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "dual_inf_tol": 1e-5,
    "compl_inf_tol": 1e-7,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-6,
    "acceptable_dual_inf_tol": 1e-4,
    "max_iter": 300,
    "honor_original_bounds": "yes",
    "nlp_scaling_method": "none",
    # The shared variables make dense rows. This ordering (QAMD) sets them aside.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    Effort.CONFIRM: {
        "warm_start_init_point": "yes",
        "warm_start_bound_push": 1e-10,
        "warm_start_bound_frac": 1e-10,
        "warm_start_slack_bound_push": 1e-10,
        "warm_start_slack_bound_frac": 1e-10,
        "warm_start_mult_bound_push": 1e-10,
        "mu_init": 1e-10,
        "max_iter": 50,
    },
    Effort.CLOSE: {
        "mu_init": 1e-6,
        "bound_push": 1e-8,
        "bound_frac": 1e-8,
        "max_iter": 100,
        # With Ipopt's 1e-6, a large model's factors are too poor and are made several times over.
        "mumps_pivtol": 1e-4,
        "mumps_pivot_order": 0,
        "acceptable_iter": 4,
    },
    Effort.NEAR: {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "max_iter": 150},
    Effort.FAR: {},
    Effort.LAST_RESORT: {
        "mu_strategy": "adaptive",
        "nlp_scaling_method": "gradient-based",
        "mumps_scaling": 77,
        "max_iter": 1000,
    },
}
# A binary of 1e-6 would pass for zero, yet open a big-M constraint.
HIGHS = {
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
}
_BONMIN = {
    "algorithm": "B-BB",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "cutoff_decr": 1e-8,
}

# A design must hold its bounds more tightly than its operation is then asked to.
_BOUNDS_RELAXED = {"design": 1e-10, "operation": 1e-8}
# Bonmin's nodes only guide its search: the answer is solved again with its integers held.
_AT_NODES = {"tol": 1e-8, "bound_relax_factor": 1e-8}
# The finer tolerance is slow, and is needed only once a big M has leaked.
_INTEGER_TOLERANCE, _FINE_INTEGER_TOLERANCE = 1e-6, 1e-10
# Ipopt refuses more equations than unknowns, even where some merely repeat others. Then each
# becomes a range of this half-width.
_EQUATION_WIDTH = 1e-9

# MUMPS keeps global state, and a solver keeps the statistics of its last call.
_LOCK = threading.RLock()


class Answer(NamedTuple):
    status: Status
    message: str
    variables: Array = np.empty(0)
    bound_multipliers: Array = np.empty(0)
    row_multipliers: Array = np.empty(0)


class LinearSolver:
    def __init__(self, problem: Extensive, integer: list[bool]) -> None:
        jacobian, size = problem.jacobian, problem.width
        results = [problem.gradient, jacobian, problem.rows]
        self._data = ca.Function("data", [problem.variables, problem.data], results)
        self._solver = ca.conic(
            "linear",
            "highs",
            {"a": jacobian.sparsity(), "h": ca.Sparsity(size, size)},
            {"highs": HIGHS | {"output_flag": False}, "discrete": integer, "error_on_fail": False},
        )

    def __call__(self, parameters: Array, start: Array, bounds: Array, rows: Array) -> Answer:
        gradient, matrix, constants = self._data(0, parameters)
        if not (gradient.is_regular() and matrix.is_regular() and constants.is_regular()):
            return Answer(Status.FAILED, "a coefficient is not a finite number")
        low, high = rows - constants.full().ravel()
        arguments = {"g": gradient, "a": matrix, "lba": low, "uba": high}
        return _call(self._solver, "lam_a", lbx=bounds[0], ubx=bounds[1], **arguments)


class NonlinearSolver:
    def __init__(self, problem: Extensive, integer: list[bool], effort: Effort) -> None:
        self._plugin = "bonmin" if any(integer) else "ipopt"
        x, p = problem.variables, problem.data
        options = {
            "grad_f": ca.Function("grad_f", [x, p], [problem.objective, problem.gradient]),
            "jac_g": ca.Function("jac_g", [x, p], [problem.rows, problem.jacobian]),
            "hess_lag": problem.hessian,
            "inputs_check": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "calc_f": False,
            "calc_g": False,
            "calc_multipliers": False,
            "print_time": False,
            "show_eval_warnings": False,
        }
        if any(integer):
            fine = effort is Effort.LAST_RESORT
            own = {"integer_tolerance": _FINE_INTEGER_TOLERANCE if fine else _INTEGER_TOLERANCE}
            options |= {"discrete": integer, "bonmin": _IPOPT | _AT_NODES | _BONMIN | own}
        else:
            designing = problem.count > 1 or problem.point.once.any()
            relaxed = _BOUNDS_RELAXED["design" if designing else "operation"]
            options["ipopt"] = _IPOPT | _BY_EFFORT[effort] | {"bound_relax_factor": relaxed}
        nlp = {"x": x, "p": p, "f": problem.objective, "g": problem.rows}
        with _LOCK:
            self._solver = ca.nlpsol("nonlinear", self._plugin, nlp, options)

    def __call__(
        self, parameters: Array, start: Array, bounds: Array, rows: Array, **multipliers: Array
    ) -> Answer:
        lbg, ubg = rows
        equal = lbg == ubg
        if equal.sum() > (bounds[0] < bounds[1]).sum():
            lbg, ubg = lbg - _EQUATION_WIDTH * equal, ubg + _EQUATION_WIDTH * equal
        arguments = {"x0": start, "p": parameters, "lbg": lbg, "ubg": ubg} | multipliers
        # Bonmin prints whatever its log options say.
        with unprinted() if self._plugin == "bonmin" else contextlib.nullcontext():
            return _call(self._solver, "lam_g", lbx=bounds[0], ubx=bounds[1], **arguments)


def _call(solver: Any, multipliers: str, **arguments: Any) -> Answer:
    with _LOCK, _interruptible():
        try:
            result = solver(**arguments)
        except RuntimeError as error:
            return Answer(Status.FAILED, str(error).splitlines()[-1])
        stats = solver.stats()
    message = stats["return_status"]
    return Answer(
        Status.OPTIMAL if _at_round_off(stats) else _STATUSES.get(message, Status.FAILED),
        message.replace("_", " ").lower(),
        result["x"].full().ravel(),
        result["lam_x"].full().ravel(),
        result[multipliers].full().ravel(),
    )


def _at_round_off(stats: dict[str, Any]) -> bool:
    """Whether Ipopt stopped on an optimum that round-off keeps just short of its tolerance."""
    if stats["return_status"] != "Search_Direction_Becomes_Too_Small":
        return False
    last = {name: history[-1] for name, history in stats["iterations"].items()}
    feasible = max(last["inf_pr"], last["mu"]) <= _IPOPT["constr_viol_tol"]
    return feasible and last["inf_du"] <= _IPOPT["dual_inf_tol"]


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """CasADi turns Ctrl-C into a failed solve, which would be retried or counted. Raise it."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupted = False

    def note(*_: Any) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt from None
