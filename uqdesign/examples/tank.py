"""A stirred tank that must convert 80 % of its feed on 19 days in 20. Its figures are made up.

It is small enough to read at a glance, and the examples in `help()` use it.
"""

import pyomo.environ as pyo

import uqdesign as uq


def build_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("tank")
    m.flow = pyo.Param(initialize=10, mutable=True, doc="Feed")
    m.k = pyo.Param(initialize=2, mutable=True, doc="Rate constant")
    m.V = pyo.Var(bounds=(1, 100), initialize=10, doc="Volume")
    m.heat = pyo.Var(bounds=(0, 0.1), initialize=0.05, doc="Heating")
    m.x = pyo.Var(bounds=(0, 1), initialize=0.8, doc="Conversion")
    m.balance = pyo.Constraint(expr=m.flow * m.x == m.k * (1 + m.heat) * m.V * (1 - m.x))
    m.cost = pyo.Objective(expr=50 * m.V**0.7 + 2000 * m.heat**2)
    return m


inputs = uq.Uncertainty({"flow": uq.Normal(10, 1), "k": uq.LogNormal(2, 0.4)})


def under(*criteria: uq.Criterion) -> uq.Problem:
    """The problem of sizing the tank under these criteria."""
    return uq.Problem(build_model(), inputs, design=["V"], criteria=criteria)


problem = under(uq.MinQuantile("x", q=0.05, limit=0.8))
