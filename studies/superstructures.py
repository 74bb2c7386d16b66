"""Published superstructures: our objective and time, beside Pyomo's GDPopt and plain SCIP.

pip install ".[peers]" && pip install --no-deps gdplib==20.6.2
python studies/superstructures.py [a model's name]

Each tool gets a minute, at nominal values and then on the points of SC5,1. SCIP gets the model that
`formulate` returns. GDPopt runs logic-based outer approximation, with pounce and HiGHS, on a copy
of the disjunctive model for each point.
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import logging
import math
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)
from superstructure_models import SUPERSTRUCTURES, Superstructure

import uqdesign as uq

SECONDS = 60
# A tool that has not returned by then is stopped.
PATIENCE = 90
Tool = Callable[[Superstructure, uq.Rule], float]


def by_uqdesign(case: Superstructure, rule: uq.Rule) -> float:
    return uq.solve(case.problem(), rule, time_limit=SECONDS).objective


def by_scip(case: Superstructure, rule: uq.Rule) -> float:
    whole = uq.formulate(case.problem(), rule)
    results = pyo.SolverFactory("scip_direct").solve(whole, timelimit=SECONDS, load_solutions=False)
    return results.problem.upper_bound


def by_gdpopt(case: Superstructure, rule: uq.Rule) -> float:
    results = pyo.SolverFactory("gdpopt.loa").solve(
        disjunctive_extensive_form(case, rule),
        nlp_solver="pounce",
        mip_solver="appsi_highs",
        minlp_solver="scip_direct",
        time_limit=SECONDS,
    )
    return results.problem.upper_bound


def disjunctive_extensive_form(case: Superstructure, rule: uq.Rule) -> Any:
    problem = case.problem()
    points = rule.points(problem.inputs)
    whole = pyo.ConcreteModel()
    whole.same = pyo.ConstraintList()
    expected = 0
    first: dict[str, Any] = {}
    for k, (weight, (_, row)) in enumerate(
        zip(points.weights, points.values.iterrows(), strict=True)
    ):
        copy = case.build()
        for name, value in row.items():
            copy.find_component(name).set_value(value)
        for name in problem.design:
            component = copy.find_component(name)
            variable = getattr(component, "binary_indicator_var", component)
            if first.setdefault(name, variable) is not variable and not variable.fixed:
                whole.same.add(variable == first[name])
        (objective,) = copy.component_data_objects(pyo.Objective, active=True)
        objective.deactivate()
        expected += weight * objective.expr
        whole.add_component(f"point_{k}", copy)
    whole.cost = pyo.Objective(expr=expected)
    return whole


def cell(tool: Tool, name: str, rule: uq.Rule) -> str:
    """In a process of its own, since a tool may not keep to its time limit."""
    with multiprocessing.Pool(1) as pool:
        try:
            return pool.apply_async(timed, (tool, name, rule)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            return f"none in {PATIENCE} s"


def timed(tool: Tool, name: str, rule: uq.Rule) -> str:
    start = time.perf_counter()
    try:
        objective = tool(SUPERSTRUCTURES[name], rule)
    except Exception as error:
        print(f"{tool.__name__}: {type(error).__name__}: {error}"[:200], file=sys.stderr)
        return "fails"
    is_found = objective is not None and math.isfinite(objective) and objective < 1e19
    found = f"{objective:,.{0 if objective > 100 else 4}f}" if is_found else "none"
    return f"{found} in {time.perf_counter() - start:.0f} s"


def main(chosen: str = "") -> None:
    print("| Model | Points | uqdesign | GDPopt | SCIP |\n|---|---|---|---|---|")
    for name, case in SUPERSTRUCTURES.items():
        if chosen not in ("", name) or name == "Haverly's pool":
            continue
        for rule in (uq.Nominal(), uq.SC51()):
            points = len(rule.points(uq.Uncertainty(case.inputs)))
            cells = [cell(tool, name, rule) for tool in (by_uqdesign, by_gdpopt, by_scip)]
            print(f"| {name.capitalize()} | {points} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    logging.disable(logging.WARNING)
    main(*sys.argv[1:])
