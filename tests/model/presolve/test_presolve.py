"""Presolve changes no answer, and no user sees it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import model_with
from hypothesis import given, settings, strategies as st

import uqdesign as uq
from uqdesign.model import names_of
from uqdesign.model.presolve import Presolve
from uqdesign.model.scaling import Sizes
from uqdesign.problem import Task

INPUTS = uq.Uncertainty({"p": uq.Uniform(1, 3)})


def presolved(m, design=()):
    original = Task.of(uq.Problem(m, INPUTS, design)).model
    return original, Presolve(original)


def streams():
    """A feed passes through three streams in other units. The last holds it to at most 2.5."""
    m = model_with(p=2)
    m.size = pyo.Var(bounds=(0, 10), initialize=3)
    m.feed, m.tonnes, m.gauge = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Var(bounds=(-6, None))
    m.loss, m.waste = pyo.Var(), pyo.Var()
    m.convert = pyo.Constraint(expr=1000 * m.tonnes == m.feed)
    m.read = pyo.Constraint(expr=m.gauge == -1 - 2000 * m.tonnes)
    m.set_loss = pyo.Constraint(expr=4 * m.loss == 1)
    m.wasted = pyo.Constraint(expr=m.waste == m.loss * m.feed)
    m.fits = pyo.Constraint(expr=m.feed <= m.size)
    m.need = pyo.Constraint(expr=m.feed**2 >= m.p**2)
    m.cost = pyo.Objective(expr=m.size + m.waste**2)
    return m


def test_aliases_and_what_they_make_linear_are_taken_out():
    _, presolve = presolved(streams(), ["size"])
    (feed,) = presolve.model.operating
    assert (feed.name, feed.lower, feed.upper) == ("feed", 0, pytest.approx(2.5))
    assert names_of(presolve.model.rows) == ["fits", "need"]
    restored = presolve.restored({"feed": np.array([2.0])})
    expected = {"feed": 2, "tonnes": 0.002, "gauge": -5, "loss": 0.25, "waste": 0.5}
    assert {name: value.item() for name, value in restored.items()} == pytest.approx(expected)


def test_results_blockers_and_saved_files_have_the_users_names(tmp_path):
    problem = uq.Problem(streams(), INPUTS, ["size"])
    solution = uq.solve(problem, uq.Nominal(), fix={"size": 4})
    solution.save(tmp_path / "saved.json")
    for each in (solution, uq.load(tmp_path / "saved.json", problem)):
        assert each.policy[["tonnes", "gauge", "loss"]].iloc[0].tolist() == pytest.approx(
            [0.002, -5, 0.25]
        )
        validation = uq.validate(each, samples=400)
        operated = validation.samples.query("status == 'optimal'")
        assert operated["gauge"].to_numpy() == pytest.approx(-1 - 2 * operated["p"].to_numpy())
        assert validation.infeasible == (validation.samples["p"] > 2.5).sum() > 50
        assert {"need", "lower bound of gauge"} <= set(validation.blocking.index)


def test_an_equation_that_breaks_a_bound_stays_to_be_diagnosed():
    m = streams()
    m.loss.setlb(0.5)
    m.feed.value = m.waste.value = 1
    assert "set_loss" in names_of(presolved(m, ["size"])[1].model.rows)
    with pytest.raises(uq.InfeasibleError, match="set_loss"):
        uq.solve(uq.Problem(m, INPUTS, ["size"]), uq.Nominal())


def test_a_root_is_held_to_the_tolerance_of_its_smallest_alias():
    _, presolve = presolved(streams(), ["size"])
    sizes = Sizes({"feed": 100.0, "tonnes": 1.0, "gauge": 4.0, "waste": 50.0}, {}, 1.0)
    assert presolve.sizes(sizes).variables["feed"] == pytest.approx(2)


def test_a_derivative_goes_unless_it_has_a_bound():
    m = model_with(p=2)
    m.x, m.rate = pyo.Var(range(4), initialize=1), pyo.Var(range(1, 4))
    m.rate[2].setub(5)
    m.step = pyo.Constraint(range(1, 4), rule=lambda m, t: m.rate[t] == (m.x[t] - m.x[t - 1]) / 0.1)
    m.decay = pyo.Constraint(range(1, 4), rule=lambda m, t: m.rate[t] == -m.p * m.x[t] ** 2)
    m.cost = pyo.Objective(expr=sum((x - 1) ** 2 for x in m.x.values()))
    names = names_of(presolved(m)[1].model.operating)
    assert "rate[2]" in names and "rate[3]" not in names and len(names) == 5


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_reduced_model_is_the_original_at_the_restored_values(seed):
    """Random equations of one to four terms, with cycles and repeats, that all hold at a point."""
    random = np.random.default_rng(seed)
    point = random.normal(size=12)
    m = model_with(p=2)
    m.x = pyo.Var(range(12))
    for j in random.permutation(12)[:5].tolist():
        m.x[j].bounds = point[j] - random.random(), point[j] + random.random()
    m.rows = pyo.ConstraintList()
    for length in random.choice([1, 2, 2, 2, 3, 4], 8):
        terms = [
            (float(random.choice([-2, -1, 0.5, 1])), j) for j in random.permutation(12)[:length]
        ]
        m.rows.add(sum(a * m.x[j] for a, j in terms) == sum(a * point[j] for a, j in terms))
    m.cost = pyo.Objective(expr=sum(pyo.cosh(x - m.p) for x in m.x.values()))
    original, presolve = presolved(m)
    reduced = presolve.model
    assert len(reduced.operating) < 12
    at_point = {v.name: point[[int(v.name[2:-1])]] for v in reduced.operating}
    restored = presolve.restored(at_point)
    assert np.concatenate([restored[f"x[{j}]"] for j in range(12)]) == pytest.approx(point)

    moved = {
        v.name: np.clip(at_point[v.name] + random.normal(size=5), v.lower, v.upper)
        for v in reduced.operating
    } | {"p": np.full(5, 2.0)}
    full, weights = presolve.restored(moved), np.ones(5)
    assert original.evaluate([original.cost], full, 5) == pytest.approx(
        reduced.evaluate([reduced.cost], moved, 5)
    )
    assert original.violations(full, weights).sum(axis=0) == pytest.approx(
        reduced.violations(moved, weights).sum(axis=0), abs=1e-9
    )
