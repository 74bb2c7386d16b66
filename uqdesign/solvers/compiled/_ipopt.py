"""Continuous nonlinear problems, by Ipopt from the casadi wheel."""

import math
import threading
from typing import Any

import casadi as ca
import numpy as np

from uqdesign.solvers._solver import Answer, Effort, Status
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.solvers.compiled._stopping import Pulse
from uqdesign.support import Array, time_left

# By Ipopt's return status. Any other is a failure.
_STATUSES = {
    "Solve_Succeeded": Status.OPTIMAL,
    "Solved_To_Acceptable_Level": Status.OPTIMAL,
    "Feasible_Point_Found": Status.OPTIMAL,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Maximum_WallTime_Exceeded": Status.CUT_SHORT,
}

# The options of every Ipopt solve. The tolerances apply to scaled rows, multipliers and bounds.
_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise an ipopt.opt in the working folder would be read.
    "option_file_name": "",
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
    # The first-stage variables make dense rows. This ordering (QAMD) sets them aside.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
# For a start that satisfies the equations, which a push away from its bounds would spoil.
_KEEPING_THE_START: dict[str, Any] = {
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    # With Ipopt's 1e-6, a large model's factors are too poor and are made several times over.
    "mumps_pivtol": 1e-4,
    "mumps_pivot_order": 0,
    "acceptable_iter": 4,
}
# The nearer the start is thought to be, the smaller the first barrier and the fewer the iterations.
_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    Effort.CLOSE: _KEEPING_THE_START | {"mu_init": 1e-6, "max_iter": 100},
    Effort.SHIFTING: _KEEPING_THE_START | {"mu_init": 1e-1, "max_iter": 200},
    Effort.NEAR: {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "max_iter": 150},
    Effort.FAR: {},
    Effort.LAST_RESORT: {
        "mu_strategy": "adaptive",
        "nlp_scaling_method": "gradient-based",
        "mumps_scaling": 77,
        "max_iter": 1000,
    },
}

# A design must hold its bounds more tightly than its operation is then asked to.
_BOUNDS_RELAXED = {"design": 1e-10, "operation": 1e-8}
# Ipopt refuses more equations than unknowns, even where some merely repeat others. Then each
# becomes a range of this half-width.
_EQUATION_WIDTH = 1e-9
# Ipopt refuses a time limit of zero.
_LEAST_SECONDS = 1e-3

# MUMPS keeps global state, and a solver keeps the statistics of its last call.
_LOCK = threading.RLock()


class NonlinearSolver:
    """Ipopt, set up for one extensive form.

    It is built with the time that is left, so it can serve again only if that is unlimited.
    """

    def __init__(self, problem: Extensive, effort: Effort) -> None:
        self._pulse = Pulse()
        seconds = max(time_left(), _LEAST_SECONDS)
        x = problem.variables
        p = problem.data
        options = {
            "grad_f": ca.Function("grad_f", [x, p], [problem.objective, problem.gradient]),
            "jac_g": ca.Function("jac_g", [x, p], [problem.rows, problem.jacobian]),
            "hess_lag": self._hessian_with_pulse(problem),
            "inputs_check": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "calc_f": False,
            "calc_g": False,
            "calc_multipliers": False,
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": _ipopt_options(problem, effort, seconds),
        }
        nlp = {"x": x, "p": p, "f": problem.objective, "g": problem.rows}
        with _LOCK:
            self._solver = ca.nlpsol("nonlinear", "ipopt", nlp, options)

    def _hessian_with_pulse(self, problem: Extensive) -> Any:
        """Return the problem's Hessian function, made to call the pulse at each iteration."""
        arguments = problem.hessian.mx_in()
        x, p, factor, multipliers = arguments
        hessian = problem.hessian(x, p, self._pulse(factor), multipliers)
        return ca.Function("hess_lag", arguments, [hessian])

    def __call__(self, parameters: Array, start: Array, bounds: Array, rows: Array) -> Answer:
        """Solve from this start. `bounds` and `rows` each hold [lower bounds, upper bounds]."""
        lbg, ubg = rows
        equal = lbg == ubg
        free = bounds[0] < bounds[1]
        if equal.sum() > free.sum():
            widening = np.where(equal, _EQUATION_WIDTH, 0.0)
            lbg = lbg - widening
            ubg = ubg + widening
        arguments = {"x0": start, "p": parameters, "lbg": lbg, "ubg": ubg}
        with _LOCK, self._pulse.listening():
            try:
                result = self._solver(lbx=bounds[0], ubx=bounds[1], **arguments)
            except RuntimeError as error:
                return Answer(Status.FAILED, str(error).splitlines()[-1])
            stats = self._solver.stats()
        message = stats["return_status"]
        status = Status.OPTIMAL if _at_round_off(stats) else _STATUSES.get(message, Status.FAILED)
        return Answer(
            status,
            message.replace("_", " ").lower(),
            variables=result["x"].full().ravel(),
            bound_multipliers=result["lam_x"].full().ravel(),
            row_multipliers=result["lam_g"].full().ravel(),
        )


def _ipopt_options(problem: Extensive, effort: Effort, seconds: float) -> dict[str, Any]:
    designing = problem.count > 1 or problem.point.once.any()
    options = _IPOPT | _BY_EFFORT[effort]
    options["bound_relax_factor"] = _BOUNDS_RELAXED["design" if designing else "operation"]
    if math.isfinite(seconds):
        options["max_wall_time"] = seconds
    return options


def _at_round_off(stats: dict[str, Any]) -> bool:
    """Whether Ipopt stopped on an optimum that round-off keeps just short of its tolerance."""
    if stats["return_status"] != "Search_Direction_Becomes_Too_Small":
        return False
    last = {name: history[-1] for name, history in stats["iterations"].items()}
    feasible = max(last["inf_pr"], last["mu"]) <= _IPOPT["constr_viol_tol"]
    return feasible and last["inf_du"] <= _IPOPT["dual_inf_tol"]
