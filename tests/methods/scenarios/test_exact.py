"""Tables and discrete parameters against counting."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from benchmark_models import stores
from cases import backed_up, days, model_with
from hypothesis import given, settings, strategies as st
from scipy import stats

import uqdesign as uq
from uqdesign.examples import site
from uqdesign.methods.scenarios import _chances
from uqdesign.rules import every_value


def covering(inputs, criterion, prices=(1,), domain=pyo.Reals, unit=1):
    names = range(len(prices))
    m = pyo.ConcreteModel()
    m.need = pyo.Param(names, initialize=1, mutable=True)
    m.stock = pyo.Var(names, bounds=(0, None), domain=domain)
    m.meet = pyo.Constraint(names, rule=lambda m, j: unit * m.stock[j] >= m.need[j])
    m.cost = pyo.Objective(expr=sum(price * m.stock[j] for j, price in enumerate(prices)))
    return uq.Problem(m, inputs, ["stock"], [criterion])


def both(probability):
    return [uq.Chance("meet", probability), uq.Operable(probability)]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.booleans())
def test_three_stocks_against_every_choice_of_rows(seed, whole):
    needs = np.random.default_rng(seed).lognormal(3, 0.6, (12, 3))
    table = uq.Scenarios(pd.DataFrame(needs, columns=[f"need[{j}]" for j in range(3)]))
    prices = np.array([1.0, 2.0, 0.7])
    units = np.ceil(needs / 10) if whole else needs / 10
    least = min(
        prices @ units[list(kept)].max(axis=0) for kept in itertools.combinations(range(12), 9)
    )
    for criterion in both(0.75):
        domain = pyo.Integers if whole else pyo.Reals
        solution = uq.solve(covering(table, criterion, prices, domain, unit=10))
        assert (solution.objective, solution.optimality) == (pytest.approx(least), "global")
        assert solution.limits["reached"].item() >= 0.75 - 1e-9


def test_operable_and_a_chance_agree_where_operation_is_free_of_charge():
    by_chance, by_operable = (uq.solve(stores(each, rows=60)) for each in both(0.9))
    assert by_operable.objective == pytest.approx(by_chance.objective, rel=1e-4)


@pytest.mark.parametrize("criterion", both(0.9), ids=repr)
def test_a_limit_that_moves_in_steps_is_given_its_cost(criterion):
    table = uq.Scenarios(pd.DataFrame({"need[0]": np.r_[np.linspace(80, 99, 18), 155, 305]}))
    solution = uq.solve(covering(table, criterion, domain=pyo.Integers, unit=10))
    assert solution.design.item() == 10
    assert solution.limits["shadow_price"].item() > 0 and "moves in steps" in str(solution)


def test_rows_that_no_one_design_operates():
    """A boiler runs between 60 and 100 % of its size, so the outliers at both ends must go."""
    m = model_with(demand=100)
    m.size = pyo.Var(bounds=(0, None))
    m.most = pyo.Constraint(expr=m.demand <= m.size)
    m.least = pyo.Constraint(expr=m.demand >= 0.6 * m.size)
    m.cost = pyo.Objective(expr=m.size)
    demands = days([20, 70, 80, 85, 90, 95, 100, 105, 110, 300])
    assert uq.solve(uq.Problem(m, demands, ["size"], [uq.Operable(0.8)])).objective == 110


def test_operable_falls_just_short_of_a_row_where_that_is_cheapest():
    """Without the day of 125, the mean backup is zero. With it, a capacity of 100 is best."""
    solution = uq.solve(backed_up([uq.Operable(0.75)], days([90, 92, 94, 125])))
    assert solution.objective == pytest.approx(94)
    assert solution.limits["reached"].item() == 0.75


@pytest.fixture
def watched_rows(monkeypatch):
    """How many rows had a binary, in each solve that gave some none."""
    counts, real = [], _chances._watching

    def counted(instance, watched):
        counts.append(sum(rows.sum() for rows in watched.values()))
        return real(instance, watched)

    monkeypatch.setattr(_chances, "_watching", counted)
    return counts


def test_a_slack_chance_costs_nothing_and_a_binding_one_watches_few_rows(watched_rows, monkeypatch):
    record = site.periods(site.made_up_record(40))

    def solved(*criteria):
        return uq.solve(uq.Problem(site.build_model(), record, ["size"], criteria, ["bought"]))

    free = solved()
    condition = f"bought <= {free.policy['bought'].quantile(0.8):.0f}"
    slack = solved(uq.Chance(condition, 0.75))
    assert slack.objective == pytest.approx(free.objective) and not watched_rows
    assert slack.limits["shadow_price"].item() == 0

    binding = solved(uq.Chance(condition, 0.9))
    assert watched_rows and max(watched_rows) <= 20
    monkeypatch.setattr(_chances, "_MOST_WATCHED", 0.0)
    on_every_row = solved(uq.Chance(condition, 0.9))
    assert binding.objective == pytest.approx(on_every_row.objective, rel=1e-4)
    assert binding.objective > free.objective


@pytest.mark.parametrize(("mean", "probability"), [(2, 0.95), (4, 0.95), (20, 0.99), (900, 0.9)])
@pytest.mark.parametrize("kind", [0, 1], ids=["Chance", "Operable"])
def test_a_poisson_demand_lands_on_its_quantile(mean, probability, kind):
    demand = stats.poisson(mean)
    problem = covering(uq.Uncertainty({"need[0]": demand}), both(probability)[kind])
    solution = uq.solve(problem)
    assert solution.objective == pytest.approx(demand.ppf(probability))
    assert solution.limits["reached"].item() == pytest.approx(demand.cdf(solution.objective + 0.5))


def test_calibration_lands_on_a_step_too():
    demand = stats.poisson(4)
    result = uq.calibrate(covering(uq.Uncertainty({"need[0]": demand}), uq.Chance("meet", 0.95)))
    assert result.validation.passed and result.solution.objective == pytest.approx(8, rel=1e-4)


def test_two_counts_share_the_risk_by_cost(tmp_path):
    a, b = stats.poisson(3), stats.binom(12, 0.4)
    choices = itertools.product(range(15), repeat=2)
    least = min(x + 2.5 * y for x, y in choices if a.cdf(x) * b.cdf(y) >= 0.9)
    inputs = uq.Uncertainty({"need[0]": a, "need[1]": b})
    problem = covering(inputs, uq.Chance("meet", 0.9), (1, 2.5))
    solution = uq.solve(problem)
    assert solution.objective == pytest.approx(least)
    solution.save(tmp_path / "counts.json")
    assert uq.validate(uq.load(tmp_path / "counts.json", problem), samples=50_000).passed


def test_every_value_has_its_own_mass_and_the_last_takes_the_tail():
    demand = stats.poisson(4)
    inputs = uq.Uncertainty({"demand": demand})
    points = every_value(inputs, 1e-4, 100).points(inputs)
    values = points.values["demand"].to_numpy()
    assert values.tolist() == list(range(int(demand.isf(1e-4)) + 1))
    assert points.weights == pytest.approx([*demand.pmf(values[:-1]), demand.sf(values[-2])])
    assert every_value(inputs, 1e-4, 5) is None
