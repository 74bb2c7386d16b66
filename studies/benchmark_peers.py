"""What the benchmark measures against: the same work, done with other tools."""

import contextlib
import io
import itertools
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)
from benchmark_models import column_margin

import uqdesign as uq
from uqdesign.model import as_matrix
from uqdesign.solvers.compiled import PointFunctions, constants, scaled_bounds

Operate = Callable[[pd.DataFrame], np.ndarray]
# The solver's options for a start that is already a solution.
WARM = {"mu_init": 1e-6, "bound_push": 1e-8, "max_iter": 200}


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least time of a few runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def add_losses(model: pyo.ConcreteModel, problem: uq.Problem) -> pyo.Objective:
    """Replace the objective with a cost that includes the one-sided losses (Eq. 15)."""
    original = next(model.component_data_objects(pyo.Objective, active=True))
    original.deactivate()
    model.shortfall, model.quality = pyo.VarList(), pyo.ConstraintList()
    model.total_cost = pyo.Objective(expr=int(original.sense) * original.expr)
    for loss in problem.criteria:
        if isinstance(loss, uq.LargerIsBetter):
            shortfall = model.shortfall.add()
            shortfall.value = 0
            model.quality.add(shortfall >= loss.target - model.find_component(loss.output))
            model.total_cost.expr += loss.k * shortfall**2
    return original


def pyomo_loop(solution: uq.Solution, solver_name: str, **options: float) -> Operate:
    """One solver call a sample on the user's model, under the same policy, warm started.

    Like the other peers, it returns the model's own objective at each sample, or NaN.
    """
    model = solution.problem.model.clone()
    objective = add_losses(model, solution.problem)
    for name, value in solution.design.items():
        model.find_component(name).fix(value)
    for constraint in model.component_data_objects(pyo.Constraint):
        if constraint.body.is_fixed():
            constraint.deactivate()
    for term in solution.operating_policy.lagrangian_terms:
        deviation = model.find_component(term.output) - term.centre
        model.total_cost.expr += term.slope * deviation + term.curvature * deviation**2
    solver = pyo.SolverFactory(solver_name)
    for name, value in options.items():
        solver.options[name] = value

    def operate(samples: pd.DataFrame) -> np.ndarray:
        parameters, found = [model.find_component(name) for name in samples], []
        for row in samples.to_numpy():
            for parameter, value in zip(parameters, row, strict=True):
                parameter.set_value(value)
            results = solver.solve(model, load_solutions=False)
            if solved := pyo.check_optimal_termination(results):
                model.solutions.load_from(results)
            found.append(pyo.value(objective) if solved else np.nan)
        return np.array(found)

    return operate


def mapped_fatrop(solution: uq.Solution, count: int) -> Operate:
    """Fatrop on the engine's own scaled operating problem, from the mean of the solved points."""
    operator = solution.operating_policy.operator
    model, point = operator.model, PointFunctions.of(operator.model)
    x, p = ca.SX.sym("x", point.width), ca.SX.sym("p", len(model.parameters))
    arguments = x, p, constants(model, operator.sizes), 1
    nlp = {"x": x, "p": p, "f": point.cost(*arguments), "g": point.rows(*arguments)}
    options = {"fatrop": {"print_level": 0}, "print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol("peer", "fatrop", nlp, options)
    mapped, scale = solver.map(count), operator.sizes.of_variables(model.operating)
    solved = model.completed(solution.operating_policy.solved)
    start = as_matrix(model.operating, solved, len(solution.points)).mean(axis=0) / scale
    (lbx, ubx), (lbg, ubg) = scaled_bounds(model, operator.sizes)

    def operate(samples: pd.DataFrame) -> np.ndarray:
        found = mapped(x0=start, p=samples.to_numpy().T, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        columns = found["x"].full() * scale[:, None]
        values = {v.name: column for v, column in zip(model.operating, columns, strict=True)}
        values |= model.parameter_values(samples.to_numpy())
        return model.output_at(model.objective, values, count)

    return operate


def direction_in_casadi(point: PointFunctions, fixed: np.ndarray, kkt: Any) -> Callable[[], Any]:
    """The derivatives, an LDLᵀ of H + JᵀJ + I and its solve, as one mapped CasADi function."""
    x, p = ca.SX.sym("x", point.width), ca.SX.sym("p", len(kkt.parameters))
    multipliers = ca.SX.sym("multipliers", point.height)
    rows = point.rows(x, p, fixed, 1)
    hessian, gradient = ca.hessian(point.cost(x, p, fixed, 1) + ca.dot(multipliers, rows), x)
    jacobian = ca.jacobian(rows, x)
    matrix = hessian + jacobian.T @ jacobian + ca.SX.eye(point.width)
    step = ca.ldl_solve(-gradient, *ca.ldl(ca.triu2symm(ca.triu(matrix)), True))
    mapped = ca.Function("direction", [x, p, multipliers], [step]).map(kkt.x.shape[1])
    arguments = [ca.DM(each) for each in (kkt.x, kkt.parameters, kkt.multipliers[: point.height])]
    return lambda: mapped(*arguments)


def column_in_numpy(b: float, h: float, samples: int) -> tuple[float, float, float, float]:
    """Draw the short column's samples, and find its margin's moments and P(g < 0)."""
    z = np.random.default_rng(0).standard_normal((3, samples))
    sigma = np.sqrt(np.log(1.01))
    force, moment = 500 + 100 * z[0], 2000 + 400 * (0.5 * z[0] + np.sqrt(0.75) * z[1])
    g = column_margin(b, h, force, moment, np.exp(np.log(5) - sigma**2 / 2 + sigma * z[2]))
    mean, std = g.mean(), g.std()
    u = (g - mean) / std
    return mean, std, (u * u * u).mean(), (g < 0).mean()


def extensive_form(
    build_model: Callable[[], pyo.ConcreteModel],
    problem: uq.Problem,
    points: uq.Points,
    solver: str = "pounce",
) -> float:
    """Build and solve mpi-sppy's extensive form. Returns the expected cost."""
    with contextlib.redirect_stdout(io.StringIO()):
        from mpisppy.utils import sputils
    rows = points.values.to_dict("records")

    def scenario(name: str) -> pyo.ConcreteModel:
        model, index = build_model(), int(name[4:])
        for parameter, value in rows[index].items():
            model.find_component(parameter).set_value(value)
        model.del_component(add_losses(model, problem))
        sputils.attach_root_node(model, 0, [model.find_component(name) for name in problem.design])
        model._mpisppy_probability = points.weights[index]
        return model

    model = sputils.create_EF([f"scen{i}" for i in range(len(points))], scenario)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(model.EF_Obj)


def multistage_extensive_form(
    build_model: Callable[[], pyo.ConcreteModel], solution: uq.Solution, solver: str
) -> float:
    """The same, on the tree of a solution in stages. Every node of a stage is equally likely."""
    with contextlib.redirect_stdout(io.StringIO()):
        from mpisppy.scenario_tree import ScenarioNode
        from mpisppy.utils import sputils
    problem, points = solution.problem, solution.points
    rows = points.values.to_dict("records")
    learnt = list(itertools.accumulate(list(stage.learn) for stage in problem.stages[:-1]))
    nodes = [points.values.groupby(names, sort=False).ngroup().to_numpy() for names in learnt]
    counts = [1, *(each.max() + 1 for each in nodes)]

    def scenario(name: str) -> pyo.ConcreteModel:
        model, index = build_model(), int(name[4:])
        for parameter, value in rows[index].items():
            model.find_component(parameter).set_value(value)
        first = [model.find_component(name) for name in problem.design]
        path = [ScenarioNode("ROOT", 1.0, 1, 0, first, model)]
        for k, stage in enumerate(problem.stages[:-1]):
            branches, parent = counts[k + 1] // counts[k], path[-1].name
            node = f"{parent}_{nodes[k][index] % branches}"
            decided = [model.find_component(name) for name in stage.decide]
            path.append(
                ScenarioNode(node, 1 / branches, k + 2, 0, decided, model, parent_name=parent)
            )
        model._mpisppy_node_list, model._mpisppy_probability = path, points.weights[index]
        return model

    model = sputils.create_EF([f"scen{i}" for i in range(len(points))], scenario)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(model.EF_Obj)
