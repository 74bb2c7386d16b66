"""optimality="global"."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with, shifted
from superstructure_models import SUPERSTRUCTURES

import uqdesign as uq
from uqdesign.methods.extensive import _proof

NEAR_ONE = uq.Uncertainty({"p": uq.Uniform(0.9, 1.1)})


def needle(criteria=(), inputs=NEAR_ONE, sense=pyo.minimize):
    """The least cost lies in a well at 7.3 that is far too narrow for random starts."""
    m = model_with(p=1)
    m.d = pyo.Var(bounds=(0, 10), initialize=1)
    m.margin = pyo.Expression(expr=m.d - m.p)
    cost = 0.1 * (m.d - m.p) ** 2 - 9 * pyo.exp(-1e5 * (m.d - 7.3) ** 2)
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    return uq.Problem(m, inputs, ["d"], criteria)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_proof_finds_what_starts_miss(sense, tmp_path):
    problem = needle(sense=sense)
    solution = uq.solve(problem, optimality="global")
    assert solution.design["d"] == pytest.approx(7.3, abs=1e-4)
    assert solution.optimality == "global" and "SCIP proves" in str(solution)
    assert 0 <= sense * (solution.objective - solution.bound) < 1e-3
    solution.save(tmp_path / "saved.json")
    loaded = uq.load(tmp_path / "saved.json", problem)
    assert (loaded.optimality, loaded.bound) == ("global", solution.bound)


def test_haverlys_pool_agrees_with_scip_on_the_formulated_model():
    problem = SUPERSTRUCTURES["Haverly's pool"].problem()
    solution = uq.solve(problem, uq.ProductGauss(2), optimality="global")
    whole = uq.formulate(problem, uq.ProductGauss(2))
    pyo.SolverFactory("scip_direct").solve(whole)
    assert solution.optimality == "global"
    assert solution.objective == pytest.approx(pyo.value(whole.objective), rel=1e-5)


def test_a_convex_problem_needs_no_search():
    solution = uq.solve(shifted([uq.MinMean("y", 3)]), optimality="global")
    assert (solution.optimality, solution.bound) == ("global", solution.objective)


def test_a_proof_that_ends_early_gives_a_true_bound():
    problem = SUPERSTRUCTURES["reactor series"].problem()
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(problem, uq.Nominal(), optimality="global", time_limit=6)
    assert solution.optimality == "unproven" and solution.bound <= 3.0619 <= solution.objective


def test_an_allowed_gap_ends_the_proof():
    problem = SUPERSTRUCTURES["Haverly's pool"].problem()
    solution = uq.solve(problem, uq.Sobol(16), optimality="global", mip_gap=0.5)
    assert solution.optimality == "unproven"
    assert solution.objective < solution.bound <= 1.5 * solution.objective


def test_a_variable_that_lacks_bounds_is_named(monkeypatch):
    monkeypatch.setattr(_proof, "_FIRST_WORK", 2e5)
    m = model_with(p=1)
    m.x, m.y, m.bounded = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(bounds=(0, 1))
    m.convex = pyo.Var()
    camel = (4 - 2.1 * m.x**2 + m.x**4 / 3) * m.x**2 + m.p * m.x * m.y + (4 * m.y**2 - 4) * m.y**2
    m.cost = pyo.Objective(expr=camel - m.bounded**2 + m.convex**2)
    problem = uq.Problem(m, NEAR_ONE, ["x", "y", "bounded", "convex"])
    with pytest.raises(uq.InputError, match="needs bounds on 'x', 'y':"):
        uq.solve(problem, uq.Nominal(), optimality="global")
    m.x.bounds = m.y.bounds = -3, 3
    solution = uq.solve(problem, uq.Nominal(), optimality="global")
    assert solution.objective == pytest.approx(-2.0316, abs=1e-4)


def test_a_chance_is_proven_on_a_table_or_a_rule_and_refused_otherwise():
    chance = [uq.Chance("margin >= 0", 0.75)]
    table = uq.Scenarios(pd.DataFrame({"p": [1.0, 2.0, 3.0, 9.0]}))
    for inputs, rule in ((table, None), (NEAR_ONE, uq.Sobol(16))):
        solution = uq.solve(needle(chance, inputs), rule, optimality="global")
        assert solution.optimality == "global"
        assert solution.design["d"] == pytest.approx(7.3, abs=1e-4)
    with pytest.raises(uq.InputError, match="is local.*Sobol"):
        uq.solve(needle(chance), optimality="global")


def test_calibration_is_proven_for_the_limits_as_they_end():
    spec = uq.MinQuantile("margin", 0.05, 1.0)
    found = uq.calibrate(needle([spec]), optimality="global", samples=2000, min_feasibility=0.99)
    assert found.validation.passed and found.solution.optimality == "global"
    assert np.isclose(found.solution.design["d"], 7.3, atol=1e-4)


def test_another_word_is_refused():
    with pytest.raises(uq.InputError, match="optimality must be 'global'"):
        uq.solve(needle(), optimality="best")
