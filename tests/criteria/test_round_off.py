"""Strict conditions, and allowances for round-off that must never change a verdict."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import backed_up, days, model_with
from hypothesis import given, strategies as st
from scipy.stats import norm

import uqdesign as uq
from uqdesign.criteria import ON_THE_LIMIT, judging_size


@given(st.floats(1e-6, 1e9), st.floats(1e-6, 10))
def test_an_allowance_is_small_against_any_real_spread(size, relative_spread):
    spread = relative_spread * size
    allowance = ON_THE_LIMIT * judging_size(size, spread)
    assert allowance <= 1.0001 * min(1e-4 * spread, 1e-6 * size)


def rated_at(level, criterion, as_offset):
    """A rating that is to cover a pressure of Normal(level, 1)."""
    offset = level if as_offset else 0.0
    m = model_with(p=level - offset)
    m.rating = pyo.Var(bounds=(level - 50, level + 50), initialize=level)
    m.pressure = pyo.Var(initialize=level)
    m.balance = pyo.Constraint(expr=m.pressure == offset + m.p)
    m.spare = pyo.Expression(expr=m.rating - m.pressure)
    if not isinstance(criterion, uq.MinQuantile):
        m.covers = pyo.Constraint(expr=m.rating >= m.pressure)
    m.cost = pyo.Objective(expr=m.rating - level + 10)
    inputs = uq.Uncertainty({"p": uq.Normal(level - offset, 1)})
    return uq.Problem(m, inputs, ["rating"], [criterion])


CRITERIA = [uq.Chance("covers", 0.95), uq.Operable(0.95), uq.MinQuantile("spare", 0.05, 0)]


@pytest.mark.parametrize("criterion", CRITERIA, ids=lambda criterion: type(criterion).__name__)
@pytest.mark.parametrize(("level", "as_offset"), [(1e6, False), (1e6, True), (1e8, False)])
def test_a_large_level_does_not_hide_failures(criterion, level, as_offset):
    solution = uq.evaluate(rated_at(level, criterion, as_offset), {"rating": level + 1})
    row = uq.validate(solution, samples=20_000).criteria.iloc[0]
    assert row["verdict"] == "violated" and row["beta"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("criterion", CRITERIA, ids=lambda criterion: type(criterion).__name__)
def test_a_large_level_does_not_move_the_design(criterion):
    rating = uq.solve(rated_at(1e6, criterion, False)).design["rating"]
    assert rating - 1e6 == pytest.approx(norm.ppf(0.95), abs=0.01)


def test_a_large_level_does_not_hide_a_rare_failure():
    m = model_with(p=1e6)
    m.rating = pyo.Var(initialize=1e6)
    m.covers = pyo.Constraint(expr=m.rating >= m.p)
    m.cost = pyo.Objective(expr=m.rating - 1e6)
    problem = uq.Problem(m, uq.Uncertainty({"p": uq.Normal(1e6, 1)}))
    solution = uq.solve(problem, uq.Sobol(16))
    found = uq.failure_probability(solution, "rating", above=1e6 + 4, samples=2000)
    assert found.value == pytest.approx(norm.sf(4), rel=0.05)


def with_trucks(condition):
    """Demands of 81 to 100. Each truck carries 20, and costs less than that much capacity."""
    m = model_with(demand=100)
    m.capacity = pyo.Var(bounds=(0, 1000))
    m.trucks = pyo.Var(domain=pyo.Integers, bounds=(0, 10))
    m.carried = pyo.Expression(expr=20 * m.trucks)
    m.meet = pyo.Constraint(expr=m.capacity + m.carried >= m.demand)
    m.cost = pyo.Objective(expr=m.capacity + 5 * m.trucks)
    return uq.Problem(m, days(range(81, 101)), ["capacity"], [uq.Chance(condition, 0.9)])


@pytest.mark.parametrize(
    ("condition", "capacity"),
    [
        ("trucks < 1", 98),
        ("1 > trucks", 98),
        ("carried < 20", 98),
        ("carried < 21", 78),
        ("trucks <= 1", 78),
        ("trucks < 2", 78),
    ],
)
def test_a_strict_condition_on_whole_numbers_fails_at_equality(condition, capacity):
    solution = uq.solve(with_trucks(condition))
    assert solution.design["capacity"] == pytest.approx(capacity)
    assert uq.validate(solution).criteria["value"].iloc[0] == pytest.approx(0.9)


@pytest.mark.parametrize(("condition", "share"), [("backup <= 0", 0.5), ("backup < 0", 0.0)])
def test_a_strict_condition_fails_where_an_output_rests_on_its_bound(condition, share):
    problem = backed_up([uq.Chance(condition, 0.5)], days(np.linspace(80, 120, 20)))
    validation = uq.validate(uq.evaluate(problem, {"capacity": 100}))
    assert validation.criteria["value"].iloc[0] == pytest.approx(share)
