import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from hypothesis import given, settings, strategies as st
from pyomo.gdp import Disjunction

import uqdesign as uq
from uqdesign.model import PointModel, Variable
from uqdesign.model.expressions import FUNCTIONS, Graph
from uqdesign.model.scaling import UNSCALED
from uqdesign.solvers import Outcome, Status
from uqdesign.solvers.mixed_integer import Scip
from uqdesign.solvers.mixed_integer._design_tree import DesignTree

TERMS = {name: lambda g, x, name=name: g.apply(name, x) for name in FUNCTIONS} | {
    "acosh": lambda g, x: g.apply("acosh", x + 1),
    "floor": lambda g, x: g.apply("floor", 4 * x),
    "ceil": lambda g, x: g.apply("ceil", 4 * x),
    "max": lambda g, x: g.apply("max", x, 1 - x * x),
    "min": lambda g, x: g.apply("min", x, 0.5),
    "no bound": lambda g, x: g.apply("max", -np.inf, x),
    "if": lambda g, x: g.apply("if", g.apply("<=", x, 0.5), x * x, 1 - x),
    "quotient": lambda g, x: (1 + x) / (2 - x),
    "power": lambda g, x: x**x + g.apply("**", 2.0, x) + x**0.6,
}


@pytest.mark.parametrize("name", TERMS)
def test_scip_bounds_each_operator_as_a_grid_does(name):
    graph = Graph()
    x = graph.symbol("x")
    model = PointModel(graph, [Variable("p")], [Variable("x", 0.1, 0.9)])
    for sign in (1, -1):
        model.cost = sign * TERMS[name](graph, x) + (x - 0.4) ** 2
        scip = Scip(model, np.zeros((1, 1)), np.ones(1), UNSCALED)
        assert scip.run().optimal
        grid = model.evaluate([model.cost], {"x": np.linspace(0.1, 0.9, 8001)}, 8001)
        assert scip.bound == pytest.approx(grid.min(), abs=5e-4)


def least_squares(seed):
    random, n = np.random.default_rng(seed), range(3)
    matrix = random.normal(size=(3, 3))
    target = matrix @ random.uniform(0, 4, 3)
    m = model_with(p=0)
    m.z = pyo.Var(n, domain=pyo.Integers, bounds=(0, 4))
    misses = [sum(matrix[i, j] * m.z[j] for j in n) - target[i] - m.p for i in n]
    m.cost = pyo.Objective(expr=sum(miss**2 for miss in misses))
    grid = np.array(list(itertools.product(range(5), repeat=3)))
    least = ((grid @ matrix.T - target) ** 2).sum(axis=1).min() + 3 * 0.1**2
    return uq.Problem(m, uq.Uncertainty({"p": uq.Normal(0, 0.1)}), ["z"]), least


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_convex_design_matches_enumeration(seed):
    problem, least = least_squares(seed)
    solution = uq.solve(problem, uq.SC51())
    assert solution.optimality == "global" and solution.objective == pytest.approx(least, rel=1e-6)


def test_a_node_that_no_local_solver_settles_is_not_discarded(monkeypatch):
    """Only the start's own integers can be solved, which proves nothing."""
    real, calls = DesignTree._solved, itertools.count()

    def failing(*given, **options):
        return Outcome(Status.FAILED, "") if next(calls) else real(*given, **options)

    monkeypatch.setattr(DesignTree, "_solved", failing)
    problem, least = least_squares(5)
    solution = uq.solve(problem, uq.SC51())
    assert "SCIP" in str(solution) and solution.objective == pytest.approx(least, rel=1e-6)


def test_a_disjunction_in_operation_under_a_limit_on_a_spread():
    """The wear's spread is (1 − c/400) times the demand's, so c must be 120, and no more pays."""
    demand = np.random.default_rng(5).normal(100, 15, 40)
    m = model_with(demand=100)
    m.c, m.u = pyo.Var(bounds=(10, 300), initialize=100), pyo.Var(bounds=(0, 400), initialize=1)
    m.fee = pyo.Var(bounds=(0, 4))
    m.meet = pyo.Constraint(expr=m.c + m.u >= m.demand)
    m.wear = pyo.Expression(expr=m.demand * (1 - m.c / 400))
    m.on = Disjunction(expr=[[m.fee == 4], [m.fee == 0, m.u == 0]])
    m.cost = pyo.Objective(expr=m.c + 3 * m.u + m.fee)
    table = uq.Scenarios(pd.DataFrame({"demand": demand}))
    found = uq.solve(uq.Problem(m, table, ["c"], [uq.MaxStd("wear", 0.7 * demand.std())]))
    sizes = np.r_[120, demand[demand > 120]][:, None]
    costs = sizes + 3 * np.maximum(demand - sizes, 0) + 4 * (demand > sizes)
    assert found.optimality == "global"
    assert found.objective == pytest.approx(costs.mean(axis=1).min(), rel=1e-6)
