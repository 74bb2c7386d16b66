"""External functions that are elementary, against their definitions."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from hypothesis import given, strategies as st

import uqdesign as uq
from uqdesign.model.expressions import Graph, Program
from uqdesign.model.reading._external import cubic_root


def external(name):
    return pyo.ExternalFunction(library="not_installed.so", function=name)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cube_root(sign, solver):
    m = model_with(p=2 * sign)
    m.x = pyo.Var(initialize=5 * sign)
    m.root = external("cbrt")
    m.tie = pyo.Constraint(expr=m.root(m.x) == m.p)
    m.cost = pyo.Objective(expr=m.x)
    problem = uq.Problem(m, uq.Uncertainty({"p": uq.Normal(2 * sign, 0.1)}))
    assert uq.solve(problem, uq.SC51(), solver=solver).objective == pytest.approx(8.06 * sign)


@given(st.integers(0, 10**6))
def test_cubic_roots_against_numpy(seed):
    graph, coefficients = Graph(), np.random.default_rng(seed).normal(size=(3, 20))
    roots = [cubic_root(graph, *map(graph.symbol, "bcd"), highest) for highest in (False, True)]
    found = Program.of(graph, roots)(dict(zip("bcd", coefficients, strict=True)), 20)
    for pair, (b, c, d) in zip(found.T, coefficients.T, strict=True):
        every = np.roots([1, b, c, d])
        real = every[every.imag == 0].real
        assert pair == pytest.approx([real.min(), real.max()], rel=1e-9)


@pytest.mark.parametrize(("function", "pick"), [("cubic_root_l", min), ("cubic_root_h", max)])
def test_an_equation_of_state_is_solved_through_its_root(function, pick):
    """Peng and Robinson's, with three real roots at the first pressure and one at the second."""

    def coefficients(pressure):
        a, b = 0.2 * pressure, 0.02 * pressure
        return b - 1, a - 3 * b**2 - 2 * b, b**3 + b**2 - a * b

    def z(pressure):
        every = np.roots([1, *coefficients(pressure)])
        return pick(every[every.imag == 0].real)

    for pressure in (1.0, 3.0):
        m = model_with(z=z(pressure))
        m.pressure = pyo.Var(bounds=(0.1, 5), initialize=0.95 * pressure)
        m.root = external(function)
        m.tie = pyo.Constraint(expr=m.root(*coefficients(m.pressure)) == m.z)
        solution = uq.solve(uq.Problem(m, uq.Scenarios(pd.DataFrame({"z": [z(pressure)]}))))
        assert solution.policy["pressure"].item() == pytest.approx(pressure)


def test_an_immutable_param_in_someone_elses_model():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1)
    with pytest.raises(uq.ModelError, match="Param.DefaultMutable"):
        uq.Problem(m, uq.Uncertainty({"p": uq.Normal(1, 1)}))
