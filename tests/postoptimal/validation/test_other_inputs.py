import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from scipy import stats

import uqdesign as uq


def covering(inputs):
    m = model_with(need=1, price=1)
    m.size, m.run = pyo.Var(bounds=(0, None)), pyo.Var()
    m.rows = pyo.ConstraintList(rule=[m.run >= m.need, m.run <= m.size])
    m.cost = pyo.Objective(expr=m.size + m.price * m.run)
    return uq.Problem(m, inputs, ["size"])


def cases(needs, probabilities=None):
    return uq.Scenarios(pd.DataFrame({"price": 2.0, "need": needs}), probabilities)


@pytest.fixture(scope="module")
def solution():
    return uq.solve(covering(uq.Scenarios(pd.DataFrame({"need": [1.0, 2, 3], "price": 2.0}))))


def test_the_solved_scenarios_are_no_evidence(solution):
    validation = uq.validate(solution)
    assert (
        validation.passed and "no evidence" in validation.notes[0] and "inputs=" in str(validation)
    )
    assert "saw 1 of these 2" in uq.validate(solution, inputs=cases([3.0, 2.5])).notes[0]


def test_held_out_rows_are_a_sample(solution):
    needs = np.linspace(0.05, 3.95, 40)
    found = uq.validate(solution, inputs=cases(needs))
    exact = stats.binomtest(30, 40).proportion_ci()
    assert list(vars(found.feasibility).values()) == pytest.approx([0.75, *exact])
    student = stats.ttest_1samp(3 + 2 * needs[:30], 0).confidence_interval()
    assert (found.objective.low, found.objective.high) == pytest.approx(student)
    assert not found.passed and not found.notes and "too coarse" not in str(found)


def test_unequal_rows_count_for_fewer(solution):
    needs, weights = np.linspace(0.05, 2.95, 40), np.tile([1, 9], 20) / 200
    even, uneven = (uq.validate(solution, inputs=cases(needs, p)) for p in (None, weights))
    assert uneven.objective.value == pytest.approx(3 + 2 * weights @ needs)
    assert uneven.feasibility.low == pytest.approx(0.025 ** (weights @ weights))
    assert uneven.objective.high - uneven.objective.low > even.objective.high - even.objective.low


def test_a_stress_test_on_other_distributions(solution):
    stress = uq.Uncertainty({"price": uq.Uniform(1, 2), "need": uq.Normal(2, 1)})
    found = uq.validate(solution, inputs=stress, samples=5000).feasibility
    assert found.low < stats.norm.cdf(1) < found.high
    with pytest.raises(uq.InputError, match="lacks .* 'price'"):
        uq.validate(solution, inputs=uq.Uncertainty({"need": uq.Normal(2, 1)}))


def test_thousands_of_parameters_are_shown_briefly(tmp_path):
    m, n = pyo.ConcreteModel(), 3000
    m.need, m.size = pyo.Param(range(n), initialize=1, mutable=True), pyo.Var()
    m.spare = pyo.Expression(expr=m.size - sum(m.need.values()))
    m.cost = pyo.Objective(expr=m.size)
    inputs = uq.Uncertainty({"need": dict.fromkeys(range(n), uq.Normal(1, 0.1))})
    problem = uq.Problem(m, inputs, ["size"], [uq.MinMean("spare", 0)])
    solution = uq.solve(problem, uq.Sobol(32))
    validation = uq.validate(solution, samples=500)
    uq.write_report(tmp_path / "report.html", solution, validation)
    assert (tmp_path / "report.html").stat().st_size < 300_000
    for result in (
        inputs,
        problem,
        solution,
        solution.points,
        validation,
        uq.Scenarios(inputs.sample(5)),
    ):
        assert len(str(result)) < 6000
    assert uq.plot(solution).axes
