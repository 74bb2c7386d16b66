"""Time limits, progress and Ctrl-C. Where it can be, the clock is the test's own."""

import json
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import (
    backed_up,
    capacity,
    cascade,
    days,
    in_one_line,
    market_split,
    model_with,
    newsvendor,
    shifted,
    tracking,
)

import uqdesign as uq
from uqdesign.estimators import ConstraintEstimator
from uqdesign.methods.extensive import ExtensiveForm
from uqdesign.methods.scenarios._subsets import Table
from uqdesign.methods.smoothed._search import DesignSearch
from uqdesign.operation import ModelPolicy
from uqdesign.solvers import Optimiser, Status
from uqdesign.support import _budget, _progress, held_warnings


@pytest.mark.parametrize(
    ("curved", "solver"),
    [(False, None), (False, "highs"), (True, None)],
    ids=["HiGHS", "Pyomo", "SCIP"],
)
def test_a_search_cut_short_returns_its_best_design(curved, solver, tmp_path):
    problem = market_split(curved)
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(problem, solver=solver, time_limit=4)
    assert solution.optimality == "unproven" and "no proven optimum" in str(solution)
    assert solution.design.isin([0, 1]).all()
    assert uq.validate(solution).objective.value == pytest.approx(solution.objective, 1e-6, 1e-5)
    if not (curved or solver):
        assert -1e-6 <= solution.bound < solution.objective
    solution.save(tmp_path / "saved.json")
    assert json.loads((tmp_path / "saved.json").read_text())["version"] == 2
    loaded = uq.load(tmp_path / "saved.json", problem)
    assert (loaded.optimality, loaded.bound) == ("unproven", solution.bound)


def test_a_design_cut_short_is_given_its_best_operation(monkeypatch):
    """The solver stops with one unit too many at each point, which the limit would allow."""
    m = model_with(p=0)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.cover = pyo.Constraint(expr=m.n >= m.p)
    m.cost = pyo.Objective(expr=m.n)
    real = Optimiser.solve

    def stopped(*given, **options):
        found = real(*given, **options)
        values = found.values | {"n": found.values["n"] + 1}
        return replace(found, status=Status.CUT_SHORT, values=values, gap=1.0)

    monkeypatch.setattr(Optimiser, "solve", stopped)
    cases = uq.Scenarios(pd.DataFrame({"p": [0.5, 2.5]}))
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(uq.Problem(m, cases, criteria=[uq.MaxMean("n", 6)]))
    assert (solution.objective, solution.bound) == (2, 2) and uq.validate(solution).passed


def test_a_limit_that_is_not_reached_changes_nothing():
    problem = tracking([uq.MaxStd("x", 1)])
    timed, plain = uq.solve(problem, uq.SC51(), time_limit=600), uq.solve(problem, uq.SC51())
    assert timed.policy.equals(plain.policy) and timed.bound == timed.objective
    with pytest.raises(uq.InputError, match="time_limit must be positive"):
        uq.solve(problem, time_limit=0)


def test_with_no_time_after_the_nominal_case_its_design_is_offered_if_it_is_feasible(time_ends):
    time_ends(Optimiser, "solve", 1)
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(cascade(), uq.Sobol(4), time_limit=9)
    assert (solution.optimality, solution.bound) == ("unproven", None)
    assert (solution.policy["c[59]"] <= 0.15 + 1e-8).all()
    assert solution.objective >= uq.solve(cascade(), uq.Sobol(4)).objective - 1e-8


def test_no_design_is_offered_that_misses_a_limit(time_ends):
    time_ends(Optimiser, "solve", 1)
    with pytest.raises(uq.SolveError, match="time limit passed before a feasible design"):
        uq.solve(cascade(criteria=[uq.MaxQuantile("left", 0.95, 0.11)]), uq.SC51(), time_limit=9)


def test_refinement_keeps_its_last_design(time_ends):
    time_ends(ExtensiveForm, "solve", 2)
    with pytest.warns(uq.UqDesignWarning):
        solution = uq.solve(capacity(), time_limit=9)
    assert solution.optimality == "unproven" and "time limit passed" in " ".join(
        str(solution).split()
    )


@pytest.mark.parametrize("workers", [0, 2])
def test_a_validation_cut_short_has_the_first_samples(time_ends, workers):
    solution = uq.solve(tracking([]), uq.SC51())
    whole = uq.validate(solution, samples=200_000)
    time_ends(ModelPolicy, "run_chunk", 2)
    with ThreadPoolExecutor(2) as pool:
        cut = uq.validate(
            solution, samples=200_000, time_limit=9, executor=pool if workers else None
        )
    done = len(cut.samples)
    assert 0 < done < 200_000 and cut.samples.equals(whole.samples.head(done))
    assert f"after the first {done:,} of 200,000" in cut.notes[0]
    assert cut.feasibility.low < whole.feasibility.low


def test_a_pool_does_not_keep_the_time_limit_that_it_was_started_under():
    solution = uq.solve(newsvendor(), uq.Sobol(8), solver="highs")
    with ProcessPoolExecutor(1) as pool:
        uq.validate(solution, samples=3, time_limit=1e-3, executor=pool)
        assert len(uq.validate(solution, samples=3, executor=pool).samples) == 3


def test_scenarios_cut_short_decide_nothing(time_ends):
    m = model_with(p=0)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 200))
    m.cover = pyo.Constraint(expr=m.n >= m.p)
    m.cost = pyo.Objective(expr=m.n)
    cases = uq.Scenarios(pd.DataFrame({"p": np.arange(100) + 0.5}))
    solution = uq.solve(uq.Problem(m, cases, criteria=[uq.MaxMean("n", 60)]))
    time_ends(ModelPolicy, "run_chunk", 1)
    cut = uq.validate(solution, time_limit=9)
    assert len(cut.samples) == 32 and (cut.criteria["verdict"] == "undecided").all()
    assert (cut.feasibility.low, cut.feasibility.high) == pytest.approx((0.32, 1))


@pytest.mark.parametrize(
    ("kind", "method", "calls"), [(ExtensiveForm, "solve", 2), (ConstraintEstimator, "estimate", 1)]
)
def test_a_calibration_cut_short_says_so(time_ends, kind, method, calls):
    time_ends(kind, method, calls)
    problem = shifted([uq.MinQuantile("y", 0.05, 0, z=1)])
    with pytest.warns(uq.UqDesignWarning):
        calibration = uq.calibrate(problem, uq.SC51(), time_limit=9)
    assert calibration.solution.optimality == "unproven" and not calibration.validation.passed
    assert "The time limit ended the tuning" in " ".join(str(calibration).split())


def test_a_long_solve_shows_its_stage_and_progress(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0.01)
    monkeypatch.setattr(_progress, "_LINE_SECONDS", 0.3)
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        uq.solve(market_split(), time_limit=2)
    shown = capsys.readouterr()
    assert all(line.isprintable() for line in shown.err.split("\n"))
    assert "Solving on 1 point: " in shown.err and "nodes, best" in shown.err and not shown.out


def test_progress_between_named_stages_still_says_something():
    with _progress.stage(""):
        assert _progress._status.get()._text().startswith("Working [")


INTERRUPTED = """
import os, signal, threading
import uqdesign as uq
from cases import backed_up, days, in_one_line, market_split
small, large = market_split({0}, 3), market_split({0})
before = uq.solve(small).objective
for _ in range(2):
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        uq.solve(large)
    except KeyboardInterrupt:
        print("interrupted")
print(uq.solve(small).objective == before)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("curved", [False, True], ids=["HiGHS", "SCIP"])
def test_ctrl_c_stops_a_search_and_leaves_the_process_usable(curved):
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED.format(curved)],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.stdout, done.stderr) == ("interrupted\ninterrupted\nTrue\n", "")


class NoWorkers(Executor):
    """As a cluster whose workers have not started: it takes work, and never does it."""

    def submit(self, function, /, *arguments):
        return Future()


@pytest.mark.parametrize("demand", [None, days([90, 100, 110])], ids=["samples", "scenarios"])
def test_an_executor_with_no_workers_cannot_hold_a_validation_up(demand, tmp_path):
    criteria = [uq.MaxMean("backup", 5), uq.MaxQuantile("backup", 0.9, 20)]
    solution = uq.solve(
        backed_up([*criteria, uq.Flexible({"demand": (90, 110)})], demand), uq.Sobol(8)
    )
    with held_warnings():
        validation = uq.validate(solution, executor=NoWorkers(), time_limit=0.3)
    assert validation.samples.empty and (validation.criteria["verdict"] == "undecided").all()
    assert "check that it has workers" in in_one_line(validation)
    assert "search the box of Flexible" in " ".join(validation.notes)
    uq.write_report(tmp_path / "page.html", solution, validation)


def test_an_executor_with_no_workers_cannot_hold_a_solve_up():
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(newsvendor(), executor=NoWorkers(), time_limit=2)
    assert solution.optimality == "unproven" and solution.integration_error is None
    assert "before the integration error could be checked" in solution.notes[0]


def test_a_time_limit_holds_where_integer_operation_is_hard(monkeypatch):
    """With no limit, operating one point of this would take hours."""
    monkeypatch.setattr(_budget, "_OVERTIME_SECONDS", 0.5)
    split = market_split()
    problem = uq.Problem(split.model, split.inputs, criteria=[uq.MaxMean("cost", 1e4)])
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(problem, time_limit=2)
    assert solution.optimality == "unproven" and "leave its limits undecided" in solution.notes[0]
    validation = uq.validate(solution, time_limit=0.1)
    assert validation.samples.empty and validation.failed == 0 and not validation.passed


def test_a_search_for_a_probability_that_was_not_checked_is_not_called_feasible(time_ends):
    time_ends(DesignSearch, "best", 1)
    time_ends(ModelPolicy, "run_chunk", 1)
    with pytest.warns(uq.UqDesignWarning, match="not shown to be feasible"):
        solution = uq.solve(backed_up([uq.Chance("meet", 0.9)]), time_limit=9)
    assert solution.optimality == "unproven" and "A feasible design" not in str(solution)
    assert "could be checked on independent points" in solution.notes[0]
    assert solution.objective == pytest.approx(uq.solve(solution.problem).objective, rel=0.01)


def test_operable_on_a_table_that_is_cut_short_says_how_far_it_came(time_ends):
    time_ends(Table, "solved", 3)
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(backed_up([uq.Operable(0.5)], days(range(80, 180, 10))), time_limit=9)
    assert solution.optimality == "unproven" and "of the 0.5 that Operable" in solution.notes[0]
    assert uq.validate(solution).passed
