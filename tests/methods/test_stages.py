"""Decisions in stages: the tree, the policy that cannot see ahead, and what is said of both."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import staged_models as models
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats

import uqdesign as uq
from uqdesign.examples import site

TWO_BY_TWO = pd.DataFrame({"demand[1]": [80, 80, 120, 120], "demand[2]": [100, 150, 160, 220]})


@pytest.fixture(scope="module")
def capacity():
    return uq.solve(models.capacity())


@pytest.fixture(scope="module")
def inventory():
    return uq.solve(models.inventory())


@pytest.fixture(scope="module")
def days():
    table = site.periods(site.made_up_record(730)).table
    return uq.Scenarios(table[:365]), uq.Scenarios(table[365:])


@pytest.fixture(scope="module")
def hourly(days):
    model, stages = site.build_model(level=0), site.hour_by_hour()
    return uq.solve(uq.Problem(model, days[0].reduced(40), ["size"], stages=stages))


def with_stages(stages, model=None, design=("build[0]",)):
    model = model or models.capacity_model()
    return uq.Problem(model, uq.Scenarios(TWO_BY_TWO), design, stages=stages)


def test_a_table_that_branches_gives_the_published_optimum():
    solution = uq.solve(models.financial_plan())
    assert solution.objective == pytest.approx(-1.514085, abs=1e-5)
    assert solution.design["hold[0,stocks]"] == pytest.approx(41.4793, abs=1e-3)
    assert solution.optimality == "global"
    validation = uq.validate(solution)
    assert validation.objective.value == pytest.approx(solution.objective)
    lost = validation.foresight.value - validation.objective.value
    assert validation.price_of_not_knowing.value == pytest.approx(lost) and lost > 5


def test_the_air_conditioner_problem_has_its_published_optimum():
    """Papavasiliou's, as SDDP.jl's examples give it: three months, at 62,500."""
    m, months = pyo.ConcreteModel(), [1, 2, 3]
    m.demand = pyo.Param(months, initialize=100, mutable=True)
    m.made = pyo.Var(months, domain=pyo.NonNegativeIntegers, bounds=(0, 200))
    m.overtime, m.stored = pyo.Var(months, bounds=(0, None)), pyo.Var(months, bounds=(0, None))

    @m.Constraint(months)
    def balance(m, t):
        before = m.stored[t - 1] if t > 1 else 0
        return m.stored[t] == before + m.made[t] + m.overtime[t] - m.demand[t]

    m.cost = pyo.Objective(
        expr=sum(100 * m.made[t] + 300 * m.overtime[t] + 50 * m.stored[t] for t in months)
    )
    either = stats.rv_discrete(values=([100, 300], [0.5, 0.5]))
    inputs = uq.Uncertainty({"demand": {2: either, 3: either}})
    stages = [uq.Stage(f"demand[{t}]", [f"made[{t}]", f"overtime[{t}]"]) for t in (2, 3)]
    solution = uq.solve(uq.Problem(m, inputs, ["made[1]", "overtime[1]"], stages=stages))
    assert solution.objective == pytest.approx(62_500)
    assert uq.validate(solution, samples=400).objective.value == pytest.approx(62_500, rel=0.05)


@pytest.mark.parametrize(("correlation", "curvature"), [(0.7, 0), (0, 0), (0.7, 0.005)])
def test_a_refined_tree_comes_near_the_optimum_by_grids(correlation, curvature):
    design, cost = models.capacity_by_grids(correlation, curvature)
    solution = uq.solve(models.capacity(correlation=correlation, curvature=curvature))
    assert solution.design["build[0]"] == pytest.approx(design, rel=0.02)
    assert solution.objective == pytest.approx(cost, rel=0.015)
    assert 0 < solution.integration_error <= 0.015


def test_a_rule_gives_the_branches_at_each_node():
    solution = uq.solve(models.capacity(), uq.ProductGauss(5))
    assert solution.points.values.nunique().tolist() == [5, 25]
    values, weights = solution.points.values.to_numpy(), solution.points.weights
    covariance = np.cov(values.T, aweights=weights, ddof=0)
    assert covariance.ravel() == pytest.approx([400, 420, 420, 900])


def test_discrete_stages_branch_on_every_value():
    demands = {1: stats.randint(80, 84), 2: stats.randint(150, 153)}
    solution = uq.solve(models.capacity(inputs=uq.Uncertainty({"demand": demands})))
    table = uq.solve(models.capacity(inputs=uq.Scenarios(solution.points.values)))
    assert len(solution.points) == 12 and solution.objective == pytest.approx(table.objective)


def test_integers_match_an_enumeration():
    table = TWO_BY_TWO / 10 + 0.3
    solution = uq.solve(models.capacity(inputs=uq.Scenarios(table), whole=True))

    def later(first, rows):
        totals = np.arange(first, 30)[:, None]
        late = np.maximum(rows["demand[2]"].to_numpy() - totals, 0).mean(axis=1)
        early = max(rows["demand[1]"].iloc[0] - first, 0)
        return 2 * early + (0.7 * (totals[:, 0] - first) + 2 * late).min()

    nodes = [rows for _, rows in table.groupby("demand[1]")]
    best = min(first + np.mean([later(first, rows) for rows in nodes]) for first in range(25))
    assert solution.objective == pytest.approx(best)


def test_a_disjunct_is_decided_at_its_stage():
    m = models.capacity_model()
    m.fee = pyo.Var(bounds=(0, 30))
    m.expand, m.stay = Disjunct(), Disjunct()
    m.expand.pay = pyo.Constraint(expr=m.fee == 30)
    m.stay.idle = pyo.Constraint(expr=m.build[1] == 0)
    m.choice = Disjunction(expr=[m.expand, m.stay])
    m.cost.expr += m.fee
    first = uq.Stage("demand[1]", ["short[1]", "build[1]", "expand", "stay", "fee"])
    solution = uq.solve(with_stages([first, uq.Stage("demand[2]")], m))
    assert solution.policy["fee"].iloc[0] == solution.policy["fee"].iloc[1]
    costs = []
    for built in range(80, 221, 10):
        each = []
        for early, late in ((80, (100, 150)), (120, (160, 220))):
            options = [
                30 * (more > 0) + 0.7 * more + sum(max(d - built - more, 0) for d in late)
                for more in range(0, 141, 10)
            ]
            each.append(2 * max(early - built, 0) + min(options))
        costs.append(built + np.mean(each))
    assert solution.objective == pytest.approx(min(costs))


@pytest.mark.parametrize("limit", [uq.MaxMean("late", 2), uq.MaxCVaR("late", 0.9, 15)], ids=repr)
def test_a_limit_binds_on_the_tree_and_the_policy_keeps_near_it(limit, capacity):
    solution = uq.solve(models.capacity([limit]))
    assert solution.objective > 1.005 * capacity.objective
    assert solution.limits["reached"].iloc[0] == pytest.approx(limit.limit, rel=1e-4)
    row = uq.validate(solution, samples=4000).criteria.iloc[0]
    assert row["value"] == pytest.approx(limit.limit, rel=0.25)


def test_calibration_meets_a_limit_without_foresight():
    result = uq.calibrate(models.capacity([uq.MaxMean("late", 2)]), samples=6000)
    assert result.validation.passed


@pytest.mark.parametrize(
    "criterion", [uq.RiskAverse(0.1, 0.5), uq.SmallerIsBetter("late", 0, 0.1)], ids=repr
)
def test_the_policy_reaches_an_objective_with_risk_or_a_loss(criterion, capacity):
    solution = uq.solve(models.capacity([criterion]))
    assert solution.objective > 1.02 * capacity.objective
    real = uq.validate(solution, samples=4000).objective.value
    assert real == pytest.approx(solution.objective, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["capacity", "inventory", "hourly"])
def test_a_later_parameter_never_changes_an_earlier_decision(name, seed, request):
    solution = request.getfixturevalue(name)
    problem, random = solution.problem, np.random.default_rng(seed)
    seen, other = problem.inputs.sample(3, seed), problem.inputs.sample(3, seed + 10)
    cut = random.integers(1, len(problem.stages))
    later = [name for stage in problem.stages[cut:] for name in stage.learn]
    changed = seen.assign(**{name: other[name].to_numpy() for name in later})
    earlier = [name for stage in problem.stages[:cut] for name in stage.decide]
    before, after = solution.operate(seen), solution.operate(changed)
    assert after[earlier].to_numpy() == pytest.approx(before[earlier].to_numpy(), abs=1e-6)
    assert not np.allclose(before[problem.outputs[-1]], after[problem.outputs[-1]])


def test_a_year_of_inventory_is_near_dynamic_programming(inventory):
    best = models.inventory_by_dynamic_programming()
    validation = uq.validate(inventory, samples=200)
    assert validation.objective.value == pytest.approx(best, rel=0.03)
    assert validation.foresight.value < 0.96 * best and inventory.objective < best
    assert "full tree would be too large" in str(inventory) and "optimistic" in str(inventory)
    assert "stage 1: level[1]" in str(inventory)


def test_recorded_days_are_a_sample_of_paths(hourly, days):
    assert "sample of paths" in str(hourly)
    validation = uq.validate(hourly, inputs=days[1], min_feasibility=0.98)
    assert 0.025 < validation.price_of_not_knowing.value / validation.foresight.value < 0.055


def test_a_dead_end_is_inoperable_and_keeps_what_was_decided():
    m = models.capacity_model()
    m.short[2].setub(0)
    solution = uq.solve(with_stages(models.capacity().stages, m))
    row = solution.operate(pd.DataFrame({"demand[1]": [80], "demand[2]": [300]})).iloc[0]
    assert row["status"] == "infeasible"
    assert solution.design["build[0]"] + row["build[1]"] == pytest.approx(150)


def test_a_given_design_is_priced_and_is_no_better(capacity):
    given = uq.evaluate(models.capacity(), {"build[0]": 160})
    assert given.objective > 1.05 * capacity.objective


def test_it_is_saved_and_runs_on_an_executor(capacity, tmp_path):
    capacity.save(tmp_path / "staged.json")
    loaded = uq.load(tmp_path / "staged.json", models.capacity())
    samples = capacity.problem.inputs.sample(600, 1)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(
            loaded.operate(samples, executor=pool), capacity.operate(samples), atol=1e-6
        )
    unstaged = uq.Problem(models.capacity_model(), capacity.problem.inputs, ["build[0]"])
    with pytest.raises(uq.InputError, match="stage"):
        uq.load(tmp_path / "staged.json", unstaged)


def test_the_plot_and_the_report_show_the_later_decisions(capacity, tmp_path):
    assert "stage" in [axes.get_xlabel() for axes in uq.plot(capacity).axes]
    uq.write_report(tmp_path / "r.html", capacity, uq.validate(capacity, samples=500))
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "later decision" in page and "price of not knowing" in page


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([uq.Stage("demand[1]", "build[1]")], r"'demand\[2\]' is never learnt"),
        ([uq.Stage("demand"), uq.Stage("demand[2]")], r"'demand\[2\]' is learnt twice"),
        ([uq.Stage("demand[1]", "short"), uq.Stage("demand[2]", "short[2]")], "decided twice"),
        ([uq.Stage("demand", "build[*]")], "in design and in stage 1"),
        ([uq.Stage("demnd")], "no uncertain parameter"),
        (["demand"], "a Stage"),
    ],
)
def test_a_mistake_in_the_stages_is_named(stages, message):
    with pytest.raises(uq.InputError, match=message):
        with_stages(stages)


def test_a_constraint_that_ties_a_decision_to_later_information_is_named():
    stages = [uq.Stage("demand[1]", ["build[1]", "short"]), uq.Stage("demand[2]")]
    with pytest.warns(uq.UqDesignWarning, match=r"meet\[2\].*demand\[2\]"):
        uq.solve(with_stages(stages))


def test_a_cyclic_level_is_named(days):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = uq.Problem(
            site.build_model(), days[0].reduced(6), ["size"], stages=site.hour_by_hour()
        )
        uq.solve(problem)
    assert any("cyclic" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "work",
    [
        lambda: uq.solve(models.capacity([uq.Chance("late <= 1", 0.9)])),
        lambda: uq.solve(models.capacity([uq.Operable(0.9)])),
        lambda: uq.formulate(models.capacity(), uq.Sobol(4)),
        lambda: uq.value_of_information(models.capacity()),
    ],
)
def test_what_would_see_ahead_is_refused(work):
    with pytest.raises(uq.InputError, match="stages"):
        work()
