import itertools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import shifted
from scipy import integrate, optimize, stats

import uqdesign as uq

DEMAND = stats.lognorm(np.log(1.16) ** 0.5, scale=100 / 1.16**0.5)
LOGNORMAL = uq.Uncertainty({"demand": uq.LogNormal(100, 40)})


def backup(*criteria, inputs=LOGNORMAL, most=500, units=None, controls=None):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.size = pyo.Var(bounds=(0, most), within=pyo.Integers if units else pyo.Reals)
    m.backup = pyo.Var(bounds=(0, 80))
    m.spare = pyo.Expression(expr=(units or 1) * m.size + m.backup - m.demand)
    m.meet = pyo.Constraint(expr=m.spare >= 0)
    m.cost = pyo.Objective(expr=(units or 1) * m.size + 3 * m.backup)
    return uq.Problem(m, inputs, ["size"], criteria, controls=controls)


def cost_of(capacity, probability=0.95):
    """Backup runs on the cheapest days, up to the demand's quantile."""
    top = DEMAND.ppf(probability)
    used = integrate.quad(lambda x: (x - capacity) * DEMAND.pdf(x), capacity, max(top, capacity))
    return capacity + 3 * used[0] if capacity + 80 >= top else np.inf


def two_demands(*criteria, rho=0.5):
    m = pyo.ConcreteModel()
    m.need = pyo.Param("ab", initialize=10, mutable=True)
    m.size = pyo.Var("ab", bounds=(0, 50), initialize=10)
    m.meet = pyo.Constraint("ab", rule=lambda m, k: m.size[k] >= m.need[k])
    m.cost = pyo.Objective(expr=m.size["a"] + 3 * m.size["b"])
    laws = {"need": {k: uq.Normal(10, 2) for k in "ab"}}
    return uq.Problem(m, uq.Uncertainty(laws, {("need[a]", "need[b]"): rho}), "size", criteria)


@pytest.fixture(scope="module")
def by_choice():
    return uq.solve(backup(uq.Chance("meet", 0.95)))


def test_a_chance_reaches_the_optimum_by_quadrature(by_choice):
    best = optimize.minimize_scalar(cost_of, bounds=(95, 170), method="bounded")
    assert by_choice.objective == pytest.approx(best.fun, rel=2e-3)
    assert cost_of(by_choice.design["size"]) == pytest.approx(best.fun, rel=1e-3)
    slope = (cost_of(best.x, 0.951) - cost_of(best.x, 0.949)) / 0.002
    assert by_choice.limits["shadow_price"].iloc[0] == pytest.approx(slope, rel=0.1)
    assert "another 1 % of probability would cost" in repr(by_choice)


def test_a_chance_and_a_limit_on_a_mean_are_each_priced_with_the_other_held():
    def cost(probability, mean):
        """The backup that the mean requires is all put to use, so it sets the capacity."""

        def spare_backup(capacity):
            return (cost_of(capacity, probability) - capacity) / 3 - mean

        return optimize.brentq(spare_backup, DEMAND.ppf(probability) - 79.9, 170) + 3 * mean

    solution = uq.solve(backup(uq.Chance("meet", 0.95), uq.MinMean("backup", 9)))
    of_chance = (cost(0.951, 9) - cost(0.949, 9)) / 0.002
    of_mean = (cost(0.95, 9.1) - cost(0.95, 8.9)) / 0.2
    assert solution.objective == pytest.approx(cost(0.95, 9), rel=2e-3)
    assert list(solution.limits["shadow_price"]) == pytest.approx([of_chance, of_mean], rel=0.1)


def test_the_policy_skips_the_dearest_days_and_says_so(by_choice):
    validation = uq.validate(by_choice, samples=20_000)
    skipped = DEMAND.cdf(by_choice.design["size"] + 80) - 0.95
    assert validation.skipped / 20_000 == pytest.approx(skipped, abs=3e-3)
    assert "skips by choice" in repr(validation)
    assert validation.criteria["value"].iloc[0] == pytest.approx(0.95, abs=2e-3)


def test_it_saves_and_loads(by_choice, tmp_path):
    by_choice.save(path := tmp_path / "chance.json")
    loaded, days = uq.load(path, by_choice.problem), LOGNORMAL.sample(500)
    assert json.loads(path.read_text())["version"] == 2
    pd.testing.assert_frame_equal(loaded.operate(days), by_choice.operate(days))
    pd.testing.assert_frame_equal(loaded.limits, by_choice.limits)
    with pytest.raises(uq.InputError, match="another problem"):
        uq.load(path, backup(uq.Chance("meet", 0.9)))


def test_a_file_of_version_2_opens():
    path = Path(__file__).parents[2] / "fixtures" / "chance_version_2.json"
    solution = uq.load(path, backup(uq.Chance("meet", 0.95)))
    spare = solution.operate(pd.DataFrame({"demand": [150.0, 181.0]}))["backup"]
    assert spare.tolist() == pytest.approx([150 - solution.design["size"], 0], abs=1e-5)


def test_a_joint_chance_shares_the_risk_by_cost():
    both = stats.multivariate_normal([10, 10], [[4, 2], [2, 4]])

    def cost(b):
        return optimize.brentq(lambda a: both.cdf([a, b]) - 0.9, 10, 30) + 3 * b

    best = optimize.minimize_scalar(cost, bounds=(12.6, 15), method="bounded")
    solution = uq.solve(two_demands(uq.Chance("meet", 0.9)))
    assert solution.objective == pytest.approx(best.fun, rel=5e-4)
    assert "'meet[b]' fails most" in repr(uq.validate(solution, samples=5000))


def test_separate_chances_each_hold():
    problem = two_demands(uq.Chance("meet[a]", 0.9), uq.Operable(0.8))
    scores = (uq.solve(problem).design.to_numpy() - 10) / 2
    # A day that cannot be operated fails the chance too, so the two hold together.
    assert stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(scores) == pytest.approx(
        0.9, abs=1e-3
    )
    solution = uq.solve(two_demands(uq.Chance("meet[a]", 0.9), uq.Chance("meet[b]", 0.99)))
    assert solution.design.tolist() == pytest.approx(stats.norm(10, 2).ppf([0.9, 0.99]), rel=1e-3)


def test_two_chances_on_one_control_each_get_a_price():
    solution = uq.solve(backup(uq.Chance("meet", 0.8), uq.Chance("spare >= -30", 0.95)))

    def cost(c):
        middle, top = DEMAND.ppf([0.8, 0.95])
        full = integrate.quad(lambda x: max(x - c, 0) * DEMAND.pdf(x), c, middle)[0]
        part = integrate.quad(lambda x: max(x - c - 30, 0) * DEMAND.pdf(x), middle, top)[0]
        return c + 3 * (full + part)

    best = optimize.minimize_scalar(cost, bounds=(70, 125), method="bounded")
    assert solution.objective == pytest.approx(best.fun, rel=2e-3)


def test_a_chance_combines_with_a_limit_on_a_mean():
    solution = uq.solve(backup(uq.Chance("meet", 0.95), uq.MaxMean("backup", 3)))
    size = optimize.brentq(lambda c: (cost_of(c) - c) / 3 - 3, 100, 170)
    assert solution.objective == pytest.approx(cost_of(size), rel=2e-3)


def test_operable_takes_the_quantile_and_sets_the_feasibility():
    solution = uq.solve(backup(uq.Operable(0.99)))
    assert solution.design["size"] == pytest.approx(DEMAND.ppf(0.99) - 80, rel=3e-3)
    assert uq.validate(solution, samples=500).criteria.at["feasibility", "required"] == 0.99


def test_an_integer_design():
    solution = uq.solve(backup(uq.Chance("meet", 0.95), units=15, most=30))
    assert solution.design["size"] == min(range(30), key=lambda n: cost_of(15 * n))
    assert solution.optimality == "local"


DAYS = np.array([60.0, 75, 90, 100, 110, 125, 150, 190, 230, 300])
TABLE = uq.Scenarios(pd.DataFrame({"demand": DAYS}))


def test_a_chance_on_a_table_against_every_choice_of_days():
    costs = [
        c + 3 * np.maximum(np.array(kept) - c, 0).sum() / 10
        for kept in itertools.combinations(DAYS, 8)
        for c in np.r_[DAYS, DAYS - 80]
        if c + 80 >= max(kept)
    ]
    solution = uq.solve(backup(uq.Chance("meet", 0.8), inputs=TABLE))
    assert solution.objective == pytest.approx(min(costs))
    validation = uq.validate(solution)
    assert validation.passed and validation.objective.value == pytest.approx(min(costs))


def test_operable_on_a_table():
    result = uq.calibrate(backup(uq.Operable(0.9), inputs=TABLE))
    assert result.solution.design["size"] == pytest.approx(150)
    assert result.validation.passed and result.validation.feasibility.value == pytest.approx(0.9)


@pytest.mark.parametrize("criterion", [uq.Chance("meet", 0.99), uq.Operable(0.99)])
def test_a_probability_out_of_reach_gives_the_highest(criterion):
    with pytest.raises(uq.InfeasibleError, match="highest probability") as caught:
        uq.solve(backup(criterion, most=60))
    highest = float(str(caught.value).split()[-1].rstrip("."))
    assert highest == pytest.approx(DEMAND.cdf(140), abs=2e-3)
    with pytest.raises(uq.InfeasibleError, match=r"0\.6"):
        uq.solve(backup(criterion, most=60, inputs=TABLE))


@pytest.mark.parametrize("text", ["mete", "spare == 0", "spare + 1 >= 0", "nothing >= 1", "1 < 2"])
def test_a_bad_condition_is_quoted(text):
    with pytest.raises(uq.UqDesignError) as caught:
        backup(uq.Chance(text, 0.9))
    assert repr(text) in str(caught.value)


def test_a_rule_must_be_able_to_count():
    with pytest.raises(uq.InputError, match="cannot count"):
        uq.solve(backup(uq.Chance("meet", 0.9)), uq.ProductGauss(5))
    with pytest.warns(uq.UqDesignWarning, match="cannot resolve"):
        uq.solve(two_demands(uq.Chance("meet", 0.9999)), uq.Sobol(256))
    with pytest.raises(uq.InputError, match=r"write 0\.95"):
        uq.Operable(95)


def test_calibrate_designs_for_feasibility_with_no_limit():
    result = uq.calibrate(backup(), samples=20_000)
    assert result.validation.passed
    assert 0.9 < DEMAND.sf(result.solution.design["size"] + 80) / 1e-3 < 1


def test_evaluate_reports_on_a_plant_however_poor():
    validation = uq.validate(
        uq.evaluate(backup(uq.MaxMean("backup", 1)), {"size": 20}), samples=4000
    )
    assert validation.feasibility.low < DEMAND.cdf(100) < validation.feasibility.high
    assert set(validation.criteria["verdict"]) == {"violated"}
    with pytest.raises(uq.InputError, match="no value for 'size'"):
        uq.evaluate(backup(), {})


def test_evaluate_gives_a_chance_its_cheapest_policy():
    solution = uq.evaluate(backup(uq.Chance("meet", 0.95)), {"size": 120})
    assert solution.objective == pytest.approx(cost_of(120), rel=1e-3)


def test_evaluate_says_how_often_its_objective_leaves_the_plant_out():
    (note,) = uq.evaluate(backup(), {"size": 20}).notes
    percent = float(re.search(r"inoperable in about (\S+) %", note)[1])
    assert percent == pytest.approx(100 * DEMAND.sf(100), abs=0.1)


def test_evaluate_tunes_a_law_for_cost_beside_a_chance_that_no_law_can_change():
    problem = backup(
        uq.Chance("meet", 0.6), uq.Chance("demand <= 150", 0.5), controls={"backup": ["demand"]}
    )
    # The size alone meets the demand on 75 % of days, so the backup can stay off.
    assert uq.evaluate(problem, {"size": 120}).objective == pytest.approx(120, rel=1e-3)


def test_a_chance_on_a_control_that_a_constraint_forces():
    solution = uq.solve(backup(uq.Chance("backup <= 5", 0.95), uq.Operable(0.96)))
    assert solution.design["size"] == pytest.approx(DEMAND.ppf(0.95) - 5, rel=3e-3)


def test_complying_costs_no_more_than_it_must():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = (pyo.Var(bounds=(0, 9), initialize=1) for _ in range(2))
    m.meet = pyo.Constraint(expr=m.x + m.y >= m.need)
    m.cost = pyo.Objective(expr=pyo.exp(m.x) + pyo.exp(m.y))
    problem = uq.Problem(
        m, uq.Uncertainty({"need": uq.Normal(3, 0.5)}), [], [uq.Chance("meet", 0.9)]
    )
    days = uq.solve(problem).operate(pd.DataFrame({"need": np.linspace(1.5, 3.5, 200)}))
    assert days["x"].to_numpy() == pytest.approx(days["need"] / 2, rel=1e-5)


def test_evaluate_reports_the_quantile_that_a_poor_plant_reaches():
    solution = uq.evaluate(shifted([uq.MaxQuantile("y", 0.9, 0)]), {"d": 10})
    assert solution.limits["reached"].iloc[0] == pytest.approx(stats.norm(10, 2).ppf(0.9), rel=1e-3)


def test_beside_a_chance_the_other_constraints_hold_all_but_once_in_ten_thousand():
    solution = uq.solve(two_demands(uq.Chance("meet[a]", 0.9)))
    inoperable = stats.norm(10, 2).sf(solution.design["size[b]"])
    assert inoperable == pytest.approx(1e-4, rel=0.1)


def test_a_chance_on_a_table_counts_the_rows_that_operable_leaves_out_as_misses():
    """With the day of 300 left out, eight of the other nine must comply, up to that of 190."""
    solution = uq.solve(backup(uq.Chance("backup <= 5", 0.8), uq.Operable(0.9), inputs=TABLE))
    assert solution.design["size"] == pytest.approx(190 - 5)
    assert solution.objective == pytest.approx(185 + 3 * (5 + 45) / 9)
    assert solution.limits["reached"].tolist() == pytest.approx([0.8, 0.9])
    assert uq.validate(solution).passed
