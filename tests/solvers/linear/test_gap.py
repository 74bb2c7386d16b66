"""When a search over integers stops, and what it then claims."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from benchmark_models import freight, site_with_an_engine
from cases import model_with

import uqdesign as uq
from uqdesign.solvers.linear import _problem


def knapsack():
    """Its values are nearly its weights, so a gap of 1e-4 comes at once, and a proof does not."""
    random = np.random.default_rng(0)
    weights = random.uniform(1000, 2000, 19)
    values = weights + random.uniform(0, 0.05, 19)
    m = model_with(price=1)
    m.taken = pyo.Var(range(19), domain=pyo.Binary)
    m.fits = pyo.Constraint(expr=sum(weights * list(m.taken.values())) <= weights.sum() / 2)
    m.gain = pyo.Objective(expr=m.price * sum(values * list(m.taken.values())), sense="maximize")
    return uq.Problem(m, uq.Scenarios(pd.DataFrame({"price": [0.9, 1.1]})), ["taken"])


def test_the_usual_gap_is_accepted_and_reported(tmp_path):
    problem = knapsack()
    solution = uq.solve(problem)
    assert solution.optimality == "global" and "within the usual gap" in str(solution)
    assert solution.objective < solution.bound <= (1 + 1e-4) * solution.objective
    assert uq.solve(problem).design.equals(solution.design)
    solution.save(tmp_path / "saved.json")
    assert uq.load(tmp_path / "saved.json", problem).bound == solution.bound

    closed = uq.solve(problem, mip_gap=0)
    assert solution.objective <= closed.objective == closed.bound <= solution.bound


def test_a_search_starts_from_a_feasible_design(monkeypatch):
    starts, real = [], _problem.solved

    def recorded(lp, gap, describe, start):
        starts.append((lp, start))
        return real(lp, 0.5, describe, start)

    monkeypatch.setattr(_problem, "solved", recorded)
    solution = uq.solve(site_with_an_engine(0)[1], mip_gap=0.5)
    lp, start = starts[0]
    rows = lp.matrix @ start
    assert (rows > lp.row_bounds[0] - 1e-6).all() and (rows < lp.row_bounds[1] + 1e-6).all()
    assert start[lp.integer] == pytest.approx(start[lp.integer].round()) and start[lp.integer].any()
    assert solution.bound > 0.97 * solution.objective


def test_more_than_sixty_design_variables_are_decomposed(monkeypatch):
    build, inputs = freight()
    problem = uq.Problem(build(), inputs, ["stationed"])
    decomposed = uq.solve(problem, uq.Sobol(64))
    assert len(decomposed.design) == 63 and "Benders" in str(decomposed)
    monkeypatch.setattr(_problem, "_pays_to_decompose", lambda *_: False)
    assert decomposed.objective == pytest.approx(uq.solve(problem, uq.Sobol(64)).objective)
