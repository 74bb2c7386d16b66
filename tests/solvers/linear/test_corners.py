"""The worst corners of a linear plant, against closed forms and against trying them all."""

import itertools
from unittest import mock

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings, strategies as st

import uqdesign as uq
from uqdesign.solvers.linear import _corners


def boxed(effects, shares=None, criteria=True):
    """Capacity i, and a share of one control between −1 and 1, must cover effects[i]·p."""
    rows, columns = map(range, effects.shape)
    m = pyo.ConcreteModel()
    m.p = pyo.Param(columns, initialize=0, mutable=True)
    m.capacity = pyo.Var(rows, bounds=(0, 1000))
    m.control = pyo.Var(bounds=(-1, 1))

    @m.Constraint(rows)
    def meet(m, i):
        helped = 0 if shares is None else shares[i] * m.control
        return m.capacity[i] + helped >= sum(effects[i, j] * m.p[j] for j in columns)

    m.cost = pyo.Objective(expr=sum(m.capacity.values()))
    inputs = uq.Uncertainty({"p": dict.fromkeys(columns, uq.Uniform(-0.1, 0.1))})
    ranges = {"p": dict.fromkeys(columns, (-1, 1))}
    return uq.Problem(m, inputs, ["capacity"], [uq.Flexible(ranges)] * criteria), ranges


def test_thirty_constraints_each_get_their_own_corner():
    effects = np.random.default_rng(0).normal(size=(30, 30))
    problem, _ = boxed(effects)
    solution = uq.solve(problem, uq.Sobol(16))
    assert solution.design.to_numpy() == pytest.approx(np.abs(effects).sum(axis=1))
    assert len(solution.points) == 16 + 30


def test_the_index_of_forty_parameters_is_exact():
    effects = np.random.default_rng(1).normal(size=(6, 40))
    problem, ranges = boxed(effects, criteria=False)
    plant = uq.evaluate(problem, {"capacity": dict.fromkeys(range(6), 20.0)}, uq.Sobol(16))
    index = 20 / np.abs(effects).sum(axis=1).max()
    assert uq.flexibility(plant, ranges).index == pytest.approx(index, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Row 127")
@pytest.mark.parametrize("most_entries", [10**7, 0], ids=["vertices", "binaries"])
@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_with_a_shared_control_it_matches_a_table_of_every_corner(most_entries, seed):
    random = np.random.default_rng(seed)
    effects, shares = random.normal(size=(5, 7)), random.normal(0, 2, 5)
    problem, _ = boxed(effects, shares)
    corners = pd.DataFrame(itertools.product((-1.0, 1.0), repeat=7), columns=problem.inputs.names)
    on_every_corner = uq.Problem(problem.model, uq.Scenarios(corners), ["capacity"])
    with mock.patch.object(_corners, "_MOST_ENTRIES", most_entries):
        solution = uq.solve(problem, uq.Sobol(16))
    assert solution.objective == pytest.approx(uq.solve(on_every_corner).objective, rel=1e-6)
