"""The graph's values, slopes and translations, held to Pyomo's on random expressions."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from pyomo.core.expr import differentiate

from uqdesign.model.expressions import Graph, Program, Slopes, in_pyomo
from uqdesign.model.reading._walk import Walk
from uqdesign.solvers.compiled._translation import Translation

NAMES = ["x[0]", "x[1]", "x[2]"]
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b**2),
    lambda a, b: (1 + a**2) ** pyo.sin(b),
    lambda a, b: pyo.exp(pyo.cos(a)) - b,
    lambda a, b: pyo.log(1 + a**2) * pyo.sqrt(1 + b**2),
]


def random_terms(seed):
    """Three expressions that share their parts, in Pyomo and in a graph."""
    random, m, graph = np.random.default_rng(seed), pyo.ConcreteModel(), Graph()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(random.uniform(-1, 1, 3))))
    pool = list(m.x.values())
    for _ in range(10):
        a, b = (pool[k] for k in random.integers(len(pool), size=2))
        pool.append(OPERATIONS[random.integers(len(OPERATIONS))](a, b))
    walk = Walk(graph, lambda leaf: graph.symbol(leaf.name))
    return m, pool[-3:], graph, [walk(expression) for expression in pool[-3:]]


@given(st.integers(0, 10**6))
def test_values_agree_with_pyomo(seed):
    m, expressions, graph, terms = random_terms(seed)
    at, expected = {x.name: x.value for x in m.x.values()}, [pyo.value(e) for e in expressions]
    for points in (1, 600):
        assert Program.of(graph, terms)(at, points)[:, -1] == pytest.approx(expected)
    translation = Translation.of(graph, terms, NAMES)
    found = translation.values([at[name] for name in translation.symbols])
    assert found.full().ravel() == pytest.approx(expected)
    written = in_pyomo(graph, terms, {x.name: x for x in m.x.values()})
    assert [pyo.value(e) for e in written] == pytest.approx(expected)


@given(st.integers(0, 10**6))
def test_slopes_agree_with_pyomo(seed):
    m, expressions, graph, terms = random_terms(seed)
    expected = np.array([differentiate(e, wrt_list=list(m.x.values())) for e in expressions])
    found = Slopes.of(graph, terms)({x.name: x.value for x in m.x.values()}, NAMES)
    assert found.toarray() == pytest.approx(expected, rel=1e-6, abs=1e-8)
