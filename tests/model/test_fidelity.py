"""What is solved is the user's model, or they are told that it is not."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from hypothesis import given, settings, strategies as st
from pyomo import dae, gdp
from scipy import stats

import uqdesign as uq
from uqdesign.model.expressions import Graph, Program, interval_of


def table(**columns):
    return uq.Scenarios(pd.DataFrame(columns, dtype=float))


def make_or_buy(needed, moving_bound=False):
    """The cost is min(3·needed(D), 20)."""
    m = model_with(D=5)
    m.x, m.c = pyo.Var(bounds=(0, 2 * m.D if moving_bound else 100)), pyo.Var(bounds=(0, 1000))
    m.choice = gdp.Disjunction(expr=[[m.x >= needed(m.D), m.c >= 3 * m.x], [m.x <= 0, m.c >= 20]])
    m.cost = pyo.Objective(expr=m.c)
    return m


@pytest.mark.parametrize("moving_bound", [False, True])
def test_a_big_m_holds_outside_the_scenarios(moving_bound):
    solution = uq.solve(uq.Problem(make_or_buy(lambda d: d, moving_bound), table(D=[1, 2])))
    assert solution.operate(pd.DataFrame({"D": [6.0, 12, 90]}))["cost"].tolist() == pytest.approx(
        [18, 20, 20]
    )


def test_a_big_m_on_a_parameter_whose_range_crosses_a_pole():
    problem = uq.Problem(make_or_buy(lambda d: 30 / d), uq.Uncertainty({"D": uq.Normal(5, 1)}))
    policy = uq.solve(problem, uq.ProductGauss(3)).policy
    assert policy["cost"].to_numpy() == pytest.approx(np.minimum(90 / policy["D"], 20))


def test_probabilities_just_under_one_do_not_wrap_round():
    inputs = uq.Uncertainty({"D": stats.rv_discrete(values=([4, 8, 12], [0.333333] * 3))})
    assert inputs.from_scores(np.array([[-8.0], [0.1], [8]])).ravel().tolist() == [4, 8, 12]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_an_interval_holds_every_value(seed):
    random, graph = np.random.default_rng(seed), Graph()
    terms = [graph.symbol(name) for name in "xyp"] + [2.0, -1.0]
    for _ in range(5):
        name = random.choice(["+", "*", "/", "**", "negative", "abs", "exp", "max", "cos", "cosh"])
        a, b = (terms[k] for k in random.integers(len(terms), size=2))
        arguments = (a, float(random.choice([2, 3, -1, -2]))) if name == "**" else (a, b)
        terms.append(graph.apply(name, *arguments[: 2 if name in "+ ** / max" else 1]))
    box = {name: tuple(np.sort(random.uniform(-2, 3, 2)).tolist()) for name in "xy"}
    values = {name: random.uniform(*ends, 50) for name, ends in box.items()} | {
        "p": random.normal()
    }
    value, low, high = Program.of(graph, [terms[-1], *interval_of(graph, terms[-1], box)])(
        values, 50
    )
    with np.errstate(invalid="ignore"):
        assert not ((value < low - 1e-9 * abs(low)) | (value > high + 1e-9 * abs(high))).any()


@pytest.mark.parametrize(("number", "cost"), [(1, 9), (-1, 4.5)])
def test_ordered_sets_in_suffixes(number, cost):
    m = model_with(k=3)
    m.x = pyo.Var(range(3), bounds=(0, 10))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == m.k)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    m.sosno, m.ref, m.priority = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(3))
    for k, x in m.x.items():
        m.sosno[x], m.ref[x], m.priority[x] = number, k, 1
    assert uq.solve(uq.Problem(m, table(k=[3]))).objective == pytest.approx(cost, rel=1e-6)
    m.relax = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.relax[m.x[0]] = 1
    with pytest.raises(uq.ModelError, match="Suffix 'relax'"):
        uq.Problem(m, table(k=[3]))


def decay():
    m = model_with(k=1)
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, bounds=(0, 5))
    m.dx = dae.DerivativeVar(m.x, bounds=(-20, 20))
    m.x[0].fix(1)
    m.left = pyo.Objective(expr=m.x[1])
    return m


def add_catalysts(m):
    m.slow, m.fast = gdp.Disjunct(), gdp.Disjunct()
    for disjunct, rate in ((m.slow, 1), (m.fast, 2)):
        disjunct.rate = pyo.Constraint(
            m.t,
            rule=lambda _, t, rate=rate: (
                m.dx[t] == -rate * m.k * m.x[t] if t else pyo.Constraint.Skip
            ),
        )
    m.catalyst = gdp.Disjunction(expr=[m.slow, m.fast])


def discretise(m):
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10)


def test_what_the_discretisation_missed():
    add_catalysts(early := decay())
    discretise(early)
    with pytest.raises(uq.ModelError, match="'slow.rate' is missing"):
        uq.Problem(early, table(k=[1]), ["catalyst"])
    discretise(late := decay())
    add_catalysts(late)
    assert uq.solve(uq.Problem(late, table(k=[1]), ["catalyst"])).objective == pytest.approx(
        1.2**-10
    )
    late.y = pyo.Var(late.t)
    late.dy = dae.DerivativeVar(late.y)
    with pytest.raises(uq.ModelError, match="DerivativeVar 'dy'"):
        uq.Problem(late, table(k=[1]))


def with_a_copy(add):
    m = model_with(p=2)
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var()
    m.need = pyo.Constraint(expr=m.x >= 2 * m.p)
    m.cost = pyo.Objective(expr=m.y)
    m.copy = add(m)
    return uq.Problem(m, table(p=[1, 2, 4]))


def curve(m, points, rule):
    return pyo.Piecewise(m.y, m.x, pw_pts=points, pw_constr_type="EQ", f_rule=rule)


@pytest.mark.parametrize(
    "add",
    [
        lambda m: curve(m, [0, 5, 10], lambda m, x: m.p * x**2),
        lambda m: curve(m, [0, 5, 10], [0, m.p, 30]),
    ],
)
def test_a_piecewise_curve_cannot_be_uncertain(add):
    with pytest.raises(uq.ModelError, match="Piecewise 'copy' depends on the uncertain 'p'"):
        with_a_copy(add)


@pytest.mark.parametrize(
    "add",
    [
        lambda m: curve(m, [0, 5, 10], lambda m, x: pyo.value(m.p) * x**2),
        lambda m: pyo.Constraint(rule=lambda m: m.y >= pyo.value(m.p)),
        lambda m: pyo.Expression([1, 2], rule=lambda m, k: sum(pyo.value(m.p) for _ in range(k))),
        lambda m: pyo.Param(initialize=lambda m: 2 * pyo.value(m.p)),
        lambda m: pyo.Var(bounds=lambda m: (0, pyo.value(m.p))),
    ],
)
def test_a_rule_that_takes_the_value(add):
    with pytest.warns(uq.UqDesignWarning, match="'copy' seems to take value"):
        with_a_copy(add)


@pytest.mark.parametrize(
    ("component", "words"),
    [
        (
            lambda: pyo.Param(initialize=0.9, mutable=True, within=pyo.UnitInterval),
            "0 to 1, but 1[56] %",
        ),
        (lambda: pyo.Var(bounds=(0.7, None)), "0.7 to inf, but 2.[1-4] %"),
        (lambda: pyo.Param(initialize=1, mutable=True, within=pyo.Integers), "as an integer"),
    ],
)
def test_values_outside_a_declared_domain(component, words):
    m = pyo.ConcreteModel()
    m.eta, m.size = component(), pyo.Var()
    if m.eta.ctype is pyo.Var:
        m.eta.fix(0.9)
    m.cost = pyo.Objective(expr=(m.size * m.eta - 1) ** 2)
    with pytest.warns(uq.UqDesignWarning, match=words):
        problem = uq.Problem(m, uq.Uncertainty({"eta": uq.Normal(0.9, 0.1)}), ["size"])
    assert "declares 'eta'" in uq.validate(uq.solve(problem, uq.SC51()), samples=500).notes[0]
