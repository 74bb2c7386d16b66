import json
import os
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import farmer, newsvendor

import uqdesign as uq
from uqdesign.examples import reactor, separation

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "reactor_r5_version_1.json"


def r5_problem():
    return reactor.build_problem(max_std=0.006)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (r5_problem, {"rule": uq.SC51(), "fix": {"A": 7}}),
        (lambda: separation.build_problem(max_std=0.5), {"rule": uq.SC51()}),
        (lambda: farmer(criteria=[uq.MaxCVaR("cost", 0.7, -55_000)]), {}),
        (newsvendor, {}),
        (newsvendor, {"rule": uq.Sobol(16), "solver": "highs"}),
    ],
)
def test_a_loaded_solution_is_exactly_as_before(make, options, tmp_path):
    solution = uq.solve(make(), **options)
    solution.save(tmp_path / "a.json")
    loaded = uq.load(tmp_path / "a.json", make())
    assert str(loaded) == str(solution) and loaded.policy.equals(solution.policy)
    size = 30 if "solver" in options else 3000
    before, after = (uq.validate(s, samples=size, min_feasibility=0.5) for s in (solution, loaded))
    assert after.samples.equals(before.samples) and after.criteria.equals(before.criteria)
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "b.json").read_text() == (tmp_path / "a.json").read_text()


def test_a_version_1_file_opens(r5):
    loaded = uq.load(VERSION_1, r5_problem())
    assert loaded.objective == pytest.approx(13580.7, abs=0.06)
    samples = reactor.inputs.sample(50)
    pd.testing.assert_frame_equal(loaded.operate(samples), r5.operate(samples), rtol=1e-5)


def changed(edit):
    problem = r5_problem()
    edit(problem.model)
    return problem


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (newsvendor, "no uncertain parameter"),
        (lambda: reactor.build_problem(max_std=0.007), "criterion '2: MaxStd on xA' differs"),
        (reactor.build_problem, "no criterion '2: MaxStd on xA'"),
        (lambda: changed(lambda m: m.T1.setub(400)), "variable 'T1' differs"),
        (lambda: changed(lambda m: m.hot_approach.deactivate()), "no constraint 'hot_approach'"),
        (
            lambda: changed(lambda m: m.recycle_cools.set_value(m.T1 >= m.T2 + 1)),
            "'recycle_cools' differs",
        ),
        (lambda: changed(lambda m: m.cost.set_value(m.cost.expr + 0.01 * m.V)), "objective"),
        (
            lambda: uq.Problem(
                reactor.build_model(), uq.Uncertainty(reactor.inputs.marginals), ["V", "A"]
            ),
            "uncertain parameter 'T0' differs",
        ),
    ],
)
def test_another_problem_is_refused(make, reason):
    with pytest.raises(uq.InputError, match=f"saved for another problem: .*{reason}"):
        uq.load(VERSION_1, make())


def test_new_initial_values_are_the_same_problem():
    assert uq.load(VERSION_1, changed(lambda m: m.T1.set_value(350))).design["V"] == pytest.approx(
        5.729, abs=1e-3
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:500], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: text.replace('"V": 5.7', '"V": 6.7'), "changed since it was saved"),
        (lambda text: "[1, 2]", "not a solution saved by uqdesign"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "from a newer uqdesign"),
    ],
)
def test_a_spoilt_file_is_refused(spoil, message, tmp_path):
    (tmp_path / "a.json").write_text(spoil(VERSION_1.read_text()))
    with pytest.raises(uq.InputError, match=message):
        uq.load(tmp_path / "a.json", r5_problem())


def test_a_failed_save_leaves_the_old_file(r5, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(uq.InputError, match="No space left"):
        r5.save(tmp_path / "a.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_configured_solver_must_be_passed_again(tmp_path):
    solver = pyo.SolverFactory("highs")
    solver.options["time_limit"] = 60
    uq.solve(newsvendor(), uq.SC51(), solver=solver).save(tmp_path / "a.json")
    with pytest.raises(uq.InputError, match="Pass that solver again"):
        uq.load(tmp_path / "a.json", newsvendor())
    assert uq.load(tmp_path / "a.json", newsvendor(), solver=solver).design["q"] == pytest.approx(
        50
    )
