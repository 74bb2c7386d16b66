"""Calls to the solvers inside the casadi wheel: HiGHS, Ipopt and Bonmin."""

import contextlib
import io
import signal
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from uqdesign.solvers._backend import Effort, Status
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.support import Array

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

_IPOPT = {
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

# MUMPS keeps global state, and so does the redirection of standard output.
_LOCK = threading.RLock()


class Answer(NamedTuple):
    status: Status
    message: str
    variables: Array = np.empty(0)
    bound_multipliers: Array = np.empty(0)
    row_multipliers: Array = np.empty(0)


class LinearSolver:
    def __init__(self, problem: Extensive, integer: list[bool]) -> None:
        jacobian = problem.jacobian()
        self._data = ca.Function(
            "data",
            [problem.variables, problem.parameters],
            [problem.gradient(), jacobian, problem.rows],
        )
        size = problem.variables.numel()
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
        plugin = "bonmin" if any(integer) else "ipopt"
        x, p = problem.variables, problem.parameters
        factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", problem.row_count)
        # A design must hold its bounds more tightly than its operation is then asked to.
        designing = problem.variable_index.shape[0] > 1 or bool(problem.once)
        settings = (
            _IPOPT | _BY_EFFORT[effort] | {"bound_relax_factor": 1e-10 if designing else 1e-8}
        )
        options = {
            "grad_f": ca.Function("grad_f", [x, p], [problem.objective, problem.gradient()]),
            "jac_g": ca.Function("jac_g", [x, p], [problem.rows, problem.jacobian()]),
            "hess_lag": ca.Function(
                "hess_lag", [x, p, factor, multipliers], [problem.hessian(factor, multipliers)]
            ),
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "calc_f": False,
            "calc_g": False,
            "calc_multipliers": False,
            "print_time": False,
            "show_eval_warnings": False,
        }
        if any(integer):
            relaxed = {"tol": 1e-8, "bound_relax_factor": 1e-8}
            # So fine a tolerance is slow, and is needed only once a big M has leaked.
            relaxed["integer_tolerance"] = 1e-10 if effort is Effort.LAST_RESORT else 1e-6
            options |= {"discrete": integer, "bonmin": _IPOPT | relaxed | _BONMIN}
        else:
            options["ipopt"] = settings
        nlp = {"x": x, "p": p, "f": problem.objective, "g": problem.rows}
        with _silence():
            self._solver = ca.nlpsol("nonlinear", plugin, nlp, options)

    def __call__(
        self, parameters: Array, start: Array, bounds: Array, rows: Array, **multipliers: Array
    ) -> Answer:
        lbg, ubg = rows
        equal = lbg == ubg
        if equal.sum() > (bounds[0] < bounds[1]).sum():
            # Ipopt refuses more equations than unknowns, even where some merely repeat others.
            lbg, ubg = lbg - 1e-9 * equal, ubg + 1e-9 * equal
        arguments = {"x0": start, "p": parameters, "lbg": lbg, "ubg": ubg} | multipliers
        return _call(self._solver, "lam_g", lbx=bounds[0], ubx=bounds[1], **arguments)


def _call(solver: Any, multipliers: str, **arguments: Any) -> Answer:
    with _silence(), _interruptible():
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
    return last["inf_pr"] <= 1e-8 and last["mu"] <= 1e-8 and last["inf_du"] <= 1e-5


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """Bonmin prints whatever its log options say, and CasADi comments on the problem."""
    sink = io.StringIO()
    with _LOCK, contextlib.redirect_stdout(sink), contextlib.redirect_stderr(sink):
        yield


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
