"""Solutions that a release saved must open, and behave as they did in that release.

The files in fixtures/version_2 were written by the release whose newest format was version 2, and
expected.json has what that release gave for each. They stand for files that users keep, so never
regenerate them. A file opens only for its own problem, so the problems here are frozen too, and are
not shared with other tests.
"""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import uqdesign as uq

FILES = Path(__file__).parents[1] / "fixtures" / "version_2"
DEMAND = uq.Uncertainty({"demand": uq.LogNormal(100, 40)})
DAYS = uq.Scenarios(pd.DataFrame({"demand": [60.0, 75, 90, 100, 110, 125, 150, 190, 230, 300]}))
SKEWED = uq.Uncertainty({"p": uq.LogNormal(10, 2)})
SKEWED_TABLE = uq.Scenarios(pd.DataFrame({"p": np.arange(40) ** 2 / 200 + 7}))


def backup(*criteria, inputs=DEMAND):
    """A plant that costs 1 a unit, and a backup of up to 80 that costs 3."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.size = pyo.Var(bounds=(0, 500))
    m.backup = pyo.Var(bounds=(0, 80))
    m.spare = pyo.Expression(expr=m.size + m.backup - m.demand)
    m.meet = pyo.Constraint(expr=m.spare >= 0)
    m.cost = pyo.Objective(expr=m.size + 3 * m.backup)
    return uq.Problem(m, inputs, ["size"], criteria)


def two_plants(*criteria):
    """Two sizes on one plot of land, each of which must cover its own need."""
    m = pyo.ConcreteModel()
    m.need = pyo.Param(["a", "b"], initialize=10, mutable=True)
    m.size = pyo.Var(["a", "b"], bounds=(0, 50), initialize=10)
    m.meet = pyo.Constraint(["a", "b"], rule=lambda m, k: m.size[k] >= m.need[k])
    m.land = pyo.Constraint(expr=m.size["a"] + m.size["b"] <= 40)
    m.cost = pyo.Objective(expr=m.size["a"] + 3 * m.size["b"])
    needs = {"a": uq.Normal(10, 2), "b": uq.Normal(10, 2)}
    inputs = uq.Uncertainty({"need": needs}, correlation={("need[a]", "need[b]"): 0.5})
    return uq.Problem(m, inputs, ["size"], criteria)


def seller(*criteria):
    """Stock is bought at 1 and sold at 3, and the profit is maximised."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.stock = pyo.Var(bounds=(0, 500))
    m.sold = pyo.Var(bounds=(0, None))
    m.in_stock = pyo.Constraint(expr=m.sold <= m.stock)
    m.wanted = pyo.Constraint(expr=m.sold <= m.demand)
    m.unmet = pyo.Expression(expr=m.demand - m.sold)
    m.profit = pyo.Objective(expr=3 * m.sold - m.stock, sense=pyo.maximize)
    return uq.Problem(m, DEMAND, ["stock"], criteria)


def tracker(*criteria, inputs=SKEWED, sense=pyo.minimize):
    """A control x that would like to follow a skewed p, from a base that is designed."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=10, mutable=True)
    m.base = pyo.Var(bounds=(0, 30), initialize=10)
    m.x = pyo.Var(initialize=10)
    cost = m.base + (m.x - m.p) ** 2 + 0.25 * (m.x - m.base) ** 2
    m.objective = pyo.Objective(expr=int(sense) * cost, sense=sense)
    return uq.Problem(m, inputs, ["base"], criteria, outputs=["x"])


def regulator(signals, *criteria, highest=None):
    """y = a + b + u, where the control u follows a law and saturates."""
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=1, mutable=True)
    m.b = pyo.Param(initialize=2, mutable=True)
    m.u = pyo.Var(bounds=(-4.5, 0))
    m.y = pyo.Var(bounds=(None, highest))
    m.plant = pyo.Constraint(expr=m.y == m.a + m.b + m.u)
    m.cost = pyo.Objective(expr=m.y**2 + 0.5 * m.u**2)
    inputs = uq.Uncertainty({"a": uq.Normal(1, 1), "b": uq.Normal(2, 0.5)})
    return uq.Problem(m, inputs, criteria=criteria, outputs=["y"], controls={"u": signals})


def market_split():
    """After Cornuéjols and Dawande: any choice is feasible, and none is soon proven best."""
    items, markets = range(40), range(5)
    m = pyo.ConcreteModel()
    m.share = pyo.Param(initialize=0.5, mutable=True)
    m.take = pyo.Var(items, domain=pyo.Binary)
    m.over = pyo.Var(markets, bounds=(0, None))
    m.under = pyo.Var(markets, bounds=(0, None))

    @m.Constraint(markets)
    def split(m, market):
        # Irregular, without depending on a random generator.
        sizes = [pow(7, 40 * market + item + 1, 1009) % 100 for item in items]
        taken = sum(sizes[item] * m.take[item] for item in items)
        return taken - m.over[market] + m.under[market] == m.share * sum(sizes)

    m.cost = pyo.Objective(expr=200 + sum(m.over.values()) + sum(m.under.values()))
    return uq.Problem(m, uq.Scenarios(pd.DataFrame({"share": [0.5]})), ["take"])


PROBLEMS = {
    "unproven_at_a_gap": market_split,
    "unproven_cut_short": market_split,
    "chance_on_a_table": lambda: backup(uq.Chance("meet", 0.8), inputs=DAYS),
    "operable_on_a_table": lambda: backup(uq.Operable(0.8), inputs=DAYS),
    "operable": lambda: backup(uq.Operable(0.9)),
    "joint_chance": lambda: two_plants(uq.Chance("meet", 0.9)),
    "several_chances": lambda: backup(uq.Chance("meet", 0.8), uq.Chance("spare >= -30", 0.9)),
    "strict_chance": lambda: tracker(uq.Chance("x < 10.5", 0.9)),
    "chance_and_mean": lambda: backup(uq.Chance("meet", 0.9), uq.MaxMean("backup", 3)),
    "quantile_as_probability": lambda: tracker(uq.MaxQuantile("x", 0.9, 11)),
    "calibrated_z": lambda: tracker(uq.MaxQuantile("x", 0.9, 11), inputs=SKEWED_TABLE),
    "calibrated_bound": lambda: tracker(uq.MaxStd("x", 1)),
    "flexible": lambda: backup(uq.Flexible({"demand": (50, 320)})),
    "flexible_and_chance": lambda: two_plants(
        uq.Flexible({"need[b]": (5, 18)}), uq.Chance("meet[a]", 0.9)
    ),
    "risk_averse_and_cvar": lambda: seller(uq.RiskAverse(0.25, 0.5), uq.MaxCVaR("unmet", 0.75, 40)),
    "law_with_noise": lambda: regulator(["b", uq.Measured("y", noise=0.5)]),
    "law_and_operable": lambda: regulator(["a"], uq.Operable(0.9), highest=1.4),
    "fixed": two_plants,
    "evaluated": backup,
    "evaluated_inoperable": two_plants,
    "evaluated_broken_design": two_plants,
    "solved_by_highs": lambda: backup(uq.MaxMean("backup", 3)),
    "integration_check": lambda: tracker(uq.NominalIsBest("x", target=9, k=2)),
    "maximised": lambda: seller(uq.MaxMean("unmet", 5)),
    "maximised_with_chance": lambda: tracker(uq.Chance("x <= 10.5", 0.9), sense=pyo.maximize),
}
each_file = pytest.mark.parametrize("name", PROBLEMS)

# The release read `<` as `<=`, so it ran that one plant on a bound that it had to stay under.
each_right_file = pytest.mark.parametrize("name", sorted(set(PROBLEMS) - {"strict_chance"}))


@pytest.fixture(scope="module")
def expected():
    return json.loads((FILES / "expected.json").read_text("utf-8"))


def opened(name):
    return uq.load(FILES / f"{name}.json", PROBLEMS[name]())


def near(value):
    """expected.json has null for None, and the text of a number that is not finite."""
    if value is None:
        return None
    return pytest.approx(float(value), rel=1e-6, abs=1e-9, nan_ok=True)


def assert_same_table(found, stored, tolerance):
    assert list(found.index) == stored["index"]
    assert list(found.columns) == list(stored["columns"])
    for column, values in stored["columns"].items():
        if column == "status":
            assert found[column].tolist() == values
        else:
            np.testing.assert_allclose(
                found[column].to_numpy(float),
                np.array(values, float),
                rtol=tolerance,
                atol=tolerance,
                err_msg=column,
            )


def assert_as_released(solution, released):
    assert solution.objective == near(released["objective"])
    assert solution.design.to_dict() == pytest.approx(released["design"])
    assert solution.optimality == released["optimality"]
    assert solution.bound == near(released["bound"])
    assert solution.integration_error == near(released["integration_error"])
    assert_same_table(solution.limits, released["limits"], 1e-6)
    assert_same_table(solution.control_laws, released["control_laws"], 1e-6)
    operated = solution.operate(pd.DataFrame(released["samples"]))
    assert_same_table(operated, released["operated"], 1e-5)


def test_every_file_has_a_problem_and_expected_values(expected):
    saved = {path.stem for path in FILES.glob("*.json")} - {"expected"}
    assert saved == set(PROBLEMS) == set(expected)


@each_right_file
def test_it_opens_and_operates_as_released(name, expected):
    assert_as_released(opened(name), expected[name])


def test_a_strict_chance_opens_with_its_bound_excluded(expected, tmp_path):
    released = expected["strict_chance"]
    released_x = np.array(released["operated"]["columns"]["x"])
    was_on_the_bound = np.isclose(released_x, 10.5)
    assert was_on_the_bound.any()

    opened("strict_chance").save(tmp_path / "again.json")
    again = uq.load(tmp_path / "again.json", PROBLEMS["strict_chance"]())
    for solution in (opened("strict_chance"), again):
        assert solution.objective == near(released["objective"])
        assert solution.design.to_dict() == pytest.approx(released["design"])
        complied = solution.points.weights @ (solution.policy["x"] < 10.5)
        assert solution.limits["reached"].iloc[0] == pytest.approx(complied)
        x = solution.operate(pd.DataFrame(released["samples"]))["x"].to_numpy()
        assert x[~was_on_the_bound] == pytest.approx(released_x[~was_on_the_bound], rel=1e-5)
        assert ((x[was_on_the_bound] > 10.499) & (x[was_on_the_bound] < 10.5)).all()


@each_file
def test_it_validates_as_released(name, expected):
    released = expected[name]["validation"]
    validation = uq.validate(opened(name), samples=released["samples"], seed=0)
    assert validation.failed == 0
    assert validation.infeasible == released["infeasible"]
    assert validation.skipped == released["skipped"]
    # The release did not check the constraints on the design.
    is_constraint = validation.criteria.index.str.startswith("constraint ")
    assert is_constraint.any() == (name == "evaluated_broken_design")
    assert validation.criteria["verdict"][~is_constraint].tolist() == released["verdicts"]
    low, high = (float(end) for end in released["objective_interval"])
    if released["infeasible"] == released["samples"]:
        assert math.isnan(validation.objective.value)
    else:
        assert low - 1e-5 <= validation.objective.value <= high + 1e-5


@each_right_file
def test_it_can_be_saved_and_opened_again(name, expected, tmp_path):
    opened(name).save(tmp_path / "again.json")
    again = uq.load(tmp_path / "again.json", PROBLEMS[name]())
    assert_as_released(again, expected[name])
