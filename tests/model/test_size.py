"""Models that are long, deep, or named by wildcards."""

import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with

import uqdesign as uq

CASES = uq.Scenarios(pd.DataFrame({"p": [1.0, 2.0]}))


@pytest.mark.parametrize("tied", [False, True], ids=["in the cost", "in an equation"])
def test_a_chain_deeper_than_pythons_stack(tied, tmp_path):
    m = model_with(p=1)
    m.d, m.y = pyo.Var(initialize=0), pyo.Var()
    level = m.y if tied else m.d
    for _ in range(1500):
        level = 0.999 * (level + 0.001 * m.p)
    kept, added = 0.999**1500, 0.999 * (1 - 0.999**1500)
    if tied:
        m.tie = pyo.Constraint(expr=level == m.d)
    m.level = pyo.Expression(expr=m.y if tied else level)
    m.cost = pyo.Objective(expr=(m.level - 3) ** 2)
    problem = uq.Problem(m, CASES, ["d"], [uq.MaxMean("level", 10)])
    solution = uq.solve(problem)
    exact = 3 * kept + 1.5 * added if tied else (3 - 1.5 * added) / kept
    assert solution.design["d"] == pytest.approx(exact)
    solution.save(tmp_path / "saved.json")
    validation = uq.validate(uq.load(tmp_path / "saved.json", problem))
    assert validation.objective.value == pytest.approx(solution.objective)


def purchases(hours):
    m = model_with(p=1.5)
    m.size = pyo.Var(bounds=(0, 9))
    m.bought = pyo.Var(range(hours), bounds=(0, 9))
    m.meet = pyo.Constraint(expr=m.size + m.bought[0] >= m.p)
    m.total = pyo.Expression(expr=sum(m.bought.values()))
    m.cost = pyo.Objective(expr=m.size + 3 * m.total)
    return uq.Problem(m, CASES, ["size"], [uq.NominalIsBest("total", 0, k=1)])


def test_memory_grows_with_the_length_of_a_sum_and_not_its_square():
    peaks = []
    for hours in (60, 400, 1600):
        problem = purchases(hours)
        tracemalloc.start()
        solution = uq.solve(problem)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert solution.objective == pytest.approx(2, abs=1e-5)
    assert peaks[2] < 6 * peaks[1]


def test_wildcards_come_back_as_the_models_own_names():
    m = model_with(p=1)
    m.unit = pyo.Block(["a", "b"])
    for k, unit in enumerate(m.unit.values(), 1):
        unit.size = pyo.Var([1, 2], ["in", "out"])
        unit.miss = pyo.Expression(expr=sum((x - k * m.p) ** 2 for x in unit.size.values()))
    m.cost = pyo.Objective(expr=sum(unit.miss for unit in m.unit.values()))
    problem = uq.Problem(m, CASES, ["unit[a].size[*,in]", "unit[b].size[**]"], [], ["unit[*].miss"])
    assert problem.design[:3] == ("unit[a].size[1,in]", "unit[a].size[2,in]", "unit[b].size[1,in]")
    assert problem.outputs == ("unit[a].miss", "unit[b].miss", "cost")
    assert len(uq.Problem(m, CASES, ["unit[*].size"]).design) == 8
    assert len(uq.Problem(m, CASES, outputs=["unit[*].size", m.unit[:].miss]).outputs) == 11
    assert np.allclose(uq.solve(problem).design, [1.5] * 2 + [3] * 4)


def test_a_stated_size_that_is_far_too_small_gives_way():
    m = model_with(p=1)
    m.x = pyo.Var(initialize=5e6)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 10
    m.cost = pyo.Objective(expr=(m.x / 4e6 - m.p) ** 2)
    samples = uq.validate(uq.solve(uq.Problem(m, CASES)), samples=300)
    assert samples.tiers["Newton steps"] == 300
    assert np.allclose(samples.samples["x"], 4e6 * samples.samples["p"], rtol=1e-7)
