"""Small values that are real keep their own scale."""

import pandas as pd
import pyomo.environ as pyo
import pytest

import uqdesign as uq


@pytest.mark.parametrize("lower", [0, 1e-12, 1e-6])
def test_a_trace_that_an_equation_holds_is_not_taken_for_noise(lower):
    """The impurity is lost in the total balance, but the specification on it sets the design."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Param(initialize=1e5, mutable=True)
    m.stages = pyo.Var(bounds=(1, 40), initialize=10)
    m.product, m.impurity = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(lower, None))
    m.total = pyo.Constraint(expr=m.product + m.impurity == m.feed)
    m.slip = pyo.Constraint(expr=m.impurity == m.feed * pyo.exp(-m.stages))
    m.specification = pyo.Constraint(expr=m.impurity <= 1e-3)
    m.cost = pyo.Objective(expr=m.stages)
    feeds = uq.Scenarios(pd.DataFrame({"feed": [0.9e5, 1e5, 1.1e5]}))
    solution = uq.solve(uq.Problem(m, feeds, ["stages"]))
    assert solution.design["stages"] == pytest.approx(pyo.log(1.1e5 / 1e-3), rel=1e-6)
