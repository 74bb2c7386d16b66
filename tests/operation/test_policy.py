"""The policies for which the multipliers alone are not enough, by their validated results."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with, newsvendor, tracking

import uqdesign as uq


def samples_for(solver):
    return 20_000 if solver is None else 40


def assert_nothing_is_missed(validation):
    """Forty samples cannot show a specification met. They must leave all of it undecided."""
    expected = "met" if len(validation.samples) > 40 else "undecided"
    assert validation.criteria["verdict"].tolist() == [expected] * 2


def floor_problem(most=None):
    m = model_with(c=2, D=10)
    m.x = pyo.Var(bounds=(0, m.D if most else None))
    m.cost = pyo.Objective(expr=m.c * m.x)
    inputs = {"c": uq.Normal(2, 0.2)} | ({"D": most} if most else {})
    return uq.Problem(m, uq.Uncertainty(inputs), criteria=[uq.MinQuantile("x", 0.05, 5)])


@pytest.mark.parametrize("rule", [uq.SC51(), uq.Hammersley(128)])
def test_an_output_with_no_spread_is_held_on_its_limit(rule, solver):
    solution = uq.solve(floor_problem(), rule, solver=solver)
    assert solution.objective == pytest.approx(10, abs=1e-4)
    validation = uq.validate(solution, samples=samples_for(solver))
    assert np.allclose(validation.samples["x"], 5, atol=1e-4)
    assert validation.criteria["value"].tolist() == [0, 1]
    assert validation.criteria["predicted"].iloc[0] == pytest.approx(0, abs=1e-9)
    assert_nothing_is_missed(validation)


def test_an_output_that_cannot_be_held_is_kept_near():
    solution = uq.solve(floor_problem(uq.Normal(10, 2)), uq.SC51())
    validation = uq.validate(solution, samples=20_000)
    assert np.allclose(validation.samples["x"], validation.samples["D"].clip(upper=5), atol=1e-4)
    row = validation.criteria.iloc[0]
    assert row.low <= 0.00621 <= row.high and validation.passed


@pytest.mark.parametrize("solver", [None, "pounce", "highs"])
@pytest.mark.parametrize("weight", [1, 0], ids=["priced", "no objective"])
def test_ties_are_broken_alike_in_design_and_operation(solver, weight):
    m = model_with(D=50)
    m.x = pyo.Var(bounds=(0, m.D))
    if weight:
        m.cost = pyo.Objective(expr=m.x)
    inputs = uq.Uncertainty({"D": uq.Uniform(30, 70)})
    problem = uq.Problem(m, inputs, criteria=[uq.MinMean("x", 40)])
    solution = uq.solve(problem, uq.Hammersley(64), solver=solver)
    assert solution.objective == pytest.approx(40 * weight, abs=1e-5)
    mean = solution.moments.at["x", "mean"]
    row = uq.validate(solution, samples=samples_for(solver)).criteria.iloc[0]
    assert mean > 40 - 1e-5 and abs(row.value - mean) < row.high - row.low
    replayed = solution.operate(solution.points.values.iloc[::8])
    assert np.allclose(replayed["x"], solution.policy["x"].iloc[::8], atol=0.02)


def test_a_cvar_limit_that_does_not_bind_leaves_operation_alone(linear_solver):
    problem = newsvendor([uq.MaxCVaR("cost", 0.9, 100)])
    solution = uq.solve(problem, uq.Hammersley(64), solver=linear_solver)
    validation = uq.validate(solution, samples=samples_for(linear_solver))
    excess = solution.design["q"] - validation.samples["D"]
    assert np.allclose(validation.samples["cost"], np.maximum(0.18 * excess, -0.7 * excess))
    assert validation.criteria["value"].iloc[0] < 100 and validation.feasibility.value == 1
    assert_nothing_is_missed(validation)


def test_a_duality_gap_leaves_its_limit_undecided():
    m = model_with(c=1)
    m.on = pyo.Var(domain=pyo.Binary)
    m.cost = pyo.Objective(expr=m.c + m.on)  # Any price switches on all the points, or none.
    problem = uq.Problem(
        m, uq.Uncertainty({"c": uq.Uniform(1, 2)}), criteria=[uq.MinMean("on", 0.5)]
    )
    with pytest.warns(uq.UqDesignWarning, match="does not reproduce 'on'"):
        solution = uq.solve(problem, uq.Hammersley(8))
    validation = uq.validate(solution, samples=50)
    assert validation.criteria["verdict"].iloc[0] == "undecided"
    assert "does not reproduce" in str(validation)


def test_the_policy_holds_at_points_of_negligible_weight():
    solution = uq.solve(tracking([uq.MaxStd("x", 1)]), uq.ProductGauss(30))
    assert np.allclose(solution.policy["x"], 5 + solution.policy["p"] / 2, atol=1e-5)


def test_operate_keeps_the_index_and_checks_the_table(r6):
    table = r6.problem.inputs.sample(3).set_axis(["a", "b", "c"]).assign(note="ignored")
    assert list(r6.operate(table).index) == ["a", "b", "c"]
    assert r6.operate(table.iloc[:0]).empty
    with pytest.raises(uq.InputError, match="no column for 'U'"):
        r6.operate(table.drop(columns="U"))
    with pytest.raises(uq.InputError, match="Row b, column 'F0'"):
        r6.operate(table.assign(F0=pd.Series({"a": 45, "c": 45})))


def test_highs_breaks_a_tie_between_two_variables():
    m = model_with(D=100)
    m.cheap, m.dear = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.supply = pyo.Constraint(expr=m.cheap + m.dear == m.D)
    m.cost = pyo.Objective(expr=m.cheap + 2 * m.dear)
    problem = uq.Problem(
        m, uq.Uncertainty({"D": uq.Normal(100, 5)}), criteria=[uq.MaxMean("cheap", 70)]
    )
    samples = uq.validate(uq.solve(problem, uq.ProductGauss(5), solver="highs"), samples=10).samples
    assert np.allclose(samples["cheap"], 70, atol=0.01)
