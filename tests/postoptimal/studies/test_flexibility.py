"""The two heat exchanger networks are those of Grossmann and Floudas (1987)."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import backed_up, capacity

import uqdesign as uq

NOMINAL = {"T1": 620, "T3": 388, "T5": 583, "T8": 313}


def given(nominal, rows, std=3.0):
    m = pyo.ConcreteModel()
    for name, value in nominal.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.Q = pyo.Var(initialize=15)
    m.f = pyo.Constraint(range(1, len(rows(m)) + 1), rule=lambda m, k: rows(m)[k - 1] <= 0)
    m.cost = pyo.Objective(expr=m.Q)
    inputs = uq.Uncertainty({name: uq.Normal(value, std) for name, value in nominal.items()})
    return uq.solve(uq.Problem(m, inputs), uq.Nominal())


def linear_network(m):
    return [
        -0.67 * m.Q + m.T3 - 350,
        -m.T5 - 0.75 * m.T1 + 0.5 * m.Q - m.T3 + 1388.5,
        -m.T5 - 1.5 * m.T1 + m.Q - 2 * m.T3 + 2044,
        -m.T5 - 1.5 * m.T1 + m.Q - 2 * m.T3 - 2 * m.T8 + 2830,
        m.T5 + 1.5 * m.T1 - m.Q + 2 * m.T3 + 3 * m.T8 - 3153,
    ]


def test_the_published_index_of_a_linear_network():
    solution = given(NOMINAL, linear_network)
    found = uq.flexibility(solution, {name: (x - 10, x + 10) for name, x in NOMINAL.items()})
    assert found.index == pytest.approx(0.5, rel=1e-3)
    # Twice the second row and the fifth leave -T5 + 3 T8 - 376 <= 0, which has 20 to spare.
    assert found.critical[["T5", "T8"]].tolist() == pytest.approx([578, 318], abs=0.05)
    assert found.blocking == ["f[2]", "f[5]"]
    assert uq.flexibility(solution).index == pytest.approx(20 / (3 * 10**0.5), rel=2e-3)


def test_a_worst_point_that_is_no_corner():
    def network(m):
        return [
            -25 + m.Q * (1 / m.F - 0.5) + 10 / m.F,
            -190 + (10 + m.Q) / m.F,
            -270 + (250 + m.Q) / m.F,
            260 - (250 + m.Q) / m.F,
        ]

    found = uq.flexibility(given({"F": 1.0}, network, 0.1), {"F": (1, 1, 1.8)})
    edge = np.roots([130, -360, 240]).min()
    assert found.index == pytest.approx((edge - 1) / 0.8, rel=1e-3)
    assert found.index == pytest.approx(0.148, abs=1e-3)


def hump(*criteria):
    """The load peaks inside the box, at a = 0.3."""
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Param(initialize=0, mutable=True) for _ in range(2))
    m.size, m.help = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 1))
    m.load_met = pyo.Constraint(expr=m.size + m.help >= 5 - 4 * (m.a - 0.3) ** 2 + 2 * m.b)
    m.cost = pyo.Objective(expr=m.size + 0.1 * m.help)
    inputs = uq.Uncertainty({"a": uq.Uniform(-0.1, 0.1), "b": uq.Uniform(-0.1, 0.1)})
    return uq.Problem(m, inputs, ["size"], criteria)


BOX = {"a": (-1, 1), "b": (-1, 1)}


@pytest.mark.parametrize("more", [[], [uq.Chance("help <= 0.5", 0.9)]])
def test_flexible_finds_a_peak_on_a_face(more, tmp_path):
    solution = uq.solve(problem := hump(uq.Flexible(BOX), *more))
    assert solution.design["size"] == pytest.approx(6, rel=1e-3)
    solution.save(tmp_path / "flexible.json")
    found = uq.flexibility(uq.load(tmp_path / "flexible.json", problem), BOX)
    assert found.index == pytest.approx(1, rel=2e-3)
    assert found.critical.tolist() == pytest.approx([0.3, 1], abs=0.02)


def test_the_region_is_drawn_and_reported(tmp_path):
    solution = uq.solve(hump(uq.Flexible(BOX)))
    (axes,) = uq.plot(uq.flexibility(solution, BOX)).axes
    assert "critical" in axes.get_legend_handles_labels()[1]
    uq.write_report(path := tmp_path / "r.html", solution, uq.validate(solution, samples=500))
    assert "Flexibility index 1" in path.read_text("utf-8")


@pytest.mark.parametrize("ranges", [{"c": (0, 1)}, {"a": (1, 2)}, {"a": (0, 0)}, [1, 2]])
def test_bad_ranges(ranges):
    with pytest.raises(uq.InputError, match="range"):
        hump(uq.Flexible(ranges))


def test_validation_judges_the_box():
    problem = hump(uq.Flexible(BOX))
    assert uq.validate(uq.solve(problem), samples=5000).passed
    small = uq.validate(uq.evaluate(problem, {"size": 5.2}), samples=5000)
    assert small.criteria["verdict"].tolist() == ["violated", "met"] and not small.passed
    assert small.criteria.at["flexibility index", "value"] == pytest.approx(0.6, rel=1e-3)
    assert "Flexible is violated" in repr(small)


def test_a_box_and_a_probability_each_set_their_own_part():
    m = pyo.ConcreteModel()
    m.need = pyo.Param([1, 2], initialize=100, mutable=True)
    m.size = pyo.Var([1, 2], bounds=(0, 500))
    m.meet = pyo.Constraint([1, 2], rule=lambda m, i: m.size[i] >= m.need[i])
    m.cost = pyo.Objective(expr=sum(m.size.values()))
    inputs = uq.Uncertainty({"need": dict.fromkeys([1, 2], uq.Normal(100, 10))})
    problem = uq.Problem(
        m, inputs, "size", [uq.Flexible({"need": {1: (80, 180)}}), uq.Operable(0.9)]
    )
    assert uq.solve(problem).design.tolist() == pytest.approx([180, 112.816], rel=1e-3)
    assert uq.evaluate(problem, {"size": {1: 170, 2: 120}}).design.tolist() == [170, 120]


def test_a_nominal_design_has_no_flexibility_and_says_why():
    found = uq.flexibility(uq.solve(capacity(), uq.Nominal()))
    assert (found.index, found.critical["D"], found.blocking) == (0, 50, ["demand", "fits"])


@pytest.mark.parametrize(("ranges", "index"), [(None, 9), ({"demand": (99, 101)}, 90)])
def test_a_far_edge_is_found(ranges, index):
    plant = uq.evaluate(backed_up(), {"capacity": 160}, uq.Sobol(8))
    assert uq.flexibility(plant, ranges).index == pytest.approx(index, rel=1e-4)


def test_a_search_that_finds_no_edge_says_how_far_it_looked():
    ranges = {"demand": (99.9, 100.1)}
    plant = uq.evaluate(backed_up([uq.Flexible(ranges)]), {"capacity": 160}, uq.Sobol(8))
    found = uq.flexibility(plant, ranges)
    assert (found.index, found.reach) == (float("inf"), 256) and "over 256" in str(found)
    assert "no limit up to 256 times" in uq.validate(plant, samples=5000).notes[0]
