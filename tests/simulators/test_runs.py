"""Runs that fail, hang or die, and the log that keeps them all."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import uqdesign as uq
from uqdesign.simulators import _calls

INPUTS = uq.Uncertainty({"load": uq.Normal(10, 1)})
FIXTURE = Path(__file__).parents[1] / "fixtures" / "runs-version-1.jsonl"


def beam(given):
    return {"cost": given["size"] ** 1.5, "spare": given["size"] - given["load"]}


def problem_of(function=beam, probability=0.95, **options):
    simulator = uq.Simulator(function, {"size": (5, 20)}, objective="cost", **options)
    return uq.Problem(simulator, INPUTS, ["size"], [uq.Chance("spare >= 0", probability)])


class Counted:
    def __init__(self, dies_at=None):
        self.calls, self._dies_at = [], dies_at

    def __call__(self, given):
        if len(self.calls) == self._dies_at:
            raise KeyboardInterrupt
        self.calls.append(given)
        return beam(given)


@pytest.mark.parametrize("dies_at", [1, 3, 9, 14])
def test_a_study_resumes_to_the_same_result_and_pays_for_nothing_twice(tmp_path, dies_at):
    whole, first, second = Counted(), Counted(dies_at), Counted()
    expected = uq.solve(problem_of(whole), runs=20)
    with pytest.raises(KeyboardInterrupt):
        uq.solve(problem_of(first, log=tmp_path / "log"), runs=20)
    resumed = uq.solve(problem_of(second, log=tmp_path / "log"), runs=20)
    assert first.calls + second.calls == whole.calls
    assert str(resumed) == str(expected)


def test_a_validation_resumes_too_and_its_runs_stay_out_of_the_fit(tmp_path):
    again = Counted()
    first = uq.validate(uq.solve(problem_of(log=tmp_path / "log"), runs=20), samples=50)
    second = uq.validate(uq.solve(problem_of(again, log=tmp_path / "log"), runs=20), samples=50)
    assert str(first) == str(second) and not again.calls


def test_a_process_that_is_killed_resumes(tmp_path):
    script = f"""
import os, signal, sys, uqdesign as uq
calls = []
def beam(given):
    calls.append(1)
    if len(calls) == int(sys.argv[1]):
        os.kill(os.getpid(), {int(getattr(signal, "SIGKILL", signal.SIGTERM))})
    return {{"cost": given["size"] ** 1.5, "spare": given["size"] - given["load"]}}
simulator = uq.Simulator(beam, {{"size": (5, 20)}}, objective="cost", log="log")
inputs = uq.Uncertainty({{"load": uq.Normal(10, 1)}})
uq.solve(uq.Problem(simulator, inputs, ["size"], [uq.Chance("spare >= 0", 0.95)]), runs=20)
"""
    assert subprocess.run([sys.executable, "-c", script, "11"], cwd=tmp_path).returncode
    problem = problem_of(log=tmp_path / "log")
    assert len(problem.model.runs) == 10
    assert str(uq.solve(problem, runs=20)) == str(uq.solve(problem_of(), runs=20))


def test_a_log_that_is_torn_anywhere_loses_only_that_line(tmp_path):
    whole, torn = tmp_path / "whole", tmp_path / "torn"
    uq.solve(problem_of(log=whole), runs=8)
    text = whole.read_bytes()
    for end in range(0, len(text), 23):
        torn.write_bytes(text[:end])
        problem = problem_of(log=torn)
        kept = len(problem.model.runs)
        assert kept >= text[:end].count(b"\n") - 1
        problem.model.import_runs(pd.DataFrame([{"size": 7, "load": 1} | beam_at(7, 1)]), INPUTS)
        assert len(problem_of(log=torn).model.runs) == kept + 1


def beam_at(size, load):
    return beam({"size": size, "load": load})


def test_a_log_of_other_names_or_another_kind_is_refused_and_left_alone(tmp_path):
    log, other = tmp_path / "log", tmp_path / "other"
    uq.solve(problem_of(log=log), runs=8)
    before = log.read_bytes()
    with pytest.raises(uq.InputError, match="is of the variables 'size'"):
        uq.Simulator(beam, {"width": (5, 20)}, objective="cost", log=log)
    simulator = uq.Simulator(beam, {"size": (5, 20)}, objective="cost", log=log)
    with pytest.raises(uq.InputError, match="parameters 'load', and these are 'wind'"):
        uq.Problem(simulator, uq.Uncertainty({"wind": uq.Normal(0, 1)}), ["size"])
    assert log.read_bytes() == before
    for text in (
        b"size,load\n1,2\n",
        b'{"format": "uqdesign solution"}',
        b"\nnotes\n",
        b"\xff\x00",
    ):
        other.write_bytes(text)
        with pytest.raises(uq.InputError, match="is not a log of runs"):
            problem_of(log=other)
        assert other.read_bytes() == text
    other.write_bytes(before.replace(b'"version": 1', b'"version": 99'))
    with pytest.raises(uq.InputError, match="newer uqdesign"):
        problem_of(log=other)
    with pytest.raises(uq.InputError, match="Cannot write the log"):
        problem_of(log=tmp_path / "no folder" / "log")


def test_a_log_of_version_1_opens_whole(tmp_path):
    counted = Counted()
    problem = problem_of(counted, log=shutil.copy(FIXTURE, tmp_path))
    lines = [json.loads(line) for line in FIXTURE.read_text().splitlines()[1:]]
    runs = problem.model.runs
    assert runs["load"].tolist() == [line["inputs"]["load"] for line in lines]
    assert set(runs["purpose"]) == {"imported", "design", "operation"}
    assert runs["error"].notna().sum() == 1
    assert uq.solve(problem, runs=20, seed=5).design["size"] == pytest.approx(11.645, rel=0.01)
    assert not counted.calls


def test_two_studies_share_a_log_at_once_and_a_third_builds_on_it(tmp_path):
    def study(probability):
        return uq.solve(problem_of(beam, probability, log=tmp_path / "log"), runs=20)

    with ThreadPoolExecutor(2) as pool:
        sizes = [solution.design["size"] for solution in pool.map(study, [0.9, 0.99])]
    assert sizes == pytest.approx([11.282, 12.326], abs=0.02)
    counted = Counted()
    third = problem_of(counted, log=tmp_path / "log")
    solution = uq.solve(third, runs=12)
    assert solution.design["size"] == pytest.approx(11.645, abs=0.05) and not counted.calls
    assert "earlier runs more than runs= allows" in solution.notes[0]


def test_imported_runs_count_and_are_used(tmp_path):
    counted, random = Counted(), np.random.default_rng(0)
    table = pd.DataFrame({"size": random.uniform(5, 20, 15), "load": random.normal(10, 2, 15)})
    table = table.assign(**beam(table))
    table.to_csv(tmp_path / "runs.csv", index=False)
    problem = problem_of(counted)
    problem.model.import_runs(tmp_path / "runs.csv", INPUTS)
    assert uq.solve(problem, runs=19).design["size"] == pytest.approx(11.645, abs=0.02)
    assert len(counted.calls) <= 4
    copy = problem_of().model
    copy.import_runs(problem.model.runs, ["load"])
    assert copy.runs[["size", "spare"]].equals(problem.model.runs[["size", "spare"]])
    with pytest.raises(uq.InputError, match="no column 'load'"):
        copy.import_runs(table.drop(columns="load"), INPUTS)


def treacherous(given):
    load = given["load"]
    if load == 20:
        raise RuntimeError("no convergence")
    if load == 21:
        return {"cost": np.nan, "spare": 1}
    if load == 22:
        time.sleep(60)
    if load == 23:
        os._exit(3)
    if load == 24:
        return {"cost": 1}
    return beam(given)


def test_each_way_to_fail_is_recorded_and_counts_as_inoperable():
    problem = problem_of(treacherous, timeout=1)
    rows = uq.solve(problem, runs=8).operate(pd.DataFrame({"load": [20, 21, 22, 23, 24, 10]}))
    assert rows["status"].tolist() == 5 * ["infeasible"] + ["optimal"]
    errors = problem.model.runs["error"].dropna()
    words = "RuntimeError: no convergence", "NaN", "timeout of 1 s", "status 3", "no 'spare'"
    assert all(word in error for word, error in zip(words, errors, strict=True))


def test_a_fresh_interpreter_stands_in_for_a_fork():
    def nested(given):
        return os._exit(3) if given["n"] else {"y": [1, 2]}

    caller = _calls.Caller(nested, frozenset("n"), None, is_isolated=False)
    assert _calls._in_an_interpreter(caller, {"n": 0.0}).outputs == {"y[0]": 1, "y[1]": 2}
    assert "status 3" in _calls._in_an_interpreter(caller, {"n": 1.0}).error


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_workers_give_the_same_result_and_outlive_a_run_that_dies(kind):
    def dying(given):
        return (
            os._exit(1)
            if given["load"] == 23
            else {"cost": given["size"] ** 1.5, "spare": given["size"] - given["load"]}
        )

    if kind == "dask":
        from distributed import Client

        pool = Client(n_workers=1, threads_per_worker=2, dashboard_address=None)
    else:
        pool = ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))
    with pool:
        solution = uq.solve(problem_of(dying), runs=12, executor=pool)
        rows = solution.operate(pd.DataFrame({"load": [23, 10, 9]}), executor=pool)
        solution.response("spare")(pd.DataFrame({"load": [8.5]}), executor=pool)
    assert rows["status"].tolist() == ["infeasible", "optimal", "optimal"]
    assert solution.problem.model.runs["load"].iloc[-1] == 8.5
    assert str(solution) == str(uq.solve(problem_of(), runs=12))


def test_a_function_that_never_works_shows_its_traceback_and_may_be_mended(tmp_path):
    def mistaken(given):
        return {"cost": given["sise"]}

    problem = problem_of(mistaken, log=tmp_path / "log")
    with pytest.raises(uq.EvaluationError, match=r"(?s)in mistaken.*given\[\"sise\"\].*KeyError"):
        uq.solve(problem)
    assert len(problem.model.runs) == 2
    assert uq.solve(problem_of(log=tmp_path / "log"), runs=20).record.plan.crashed == 0


def test_an_array_whose_length_varies_is_refused_and_not_taken_for_a_crash(tmp_path):
    def trays(given):
        return beam(given) | {"profile": np.ones(round(given["size"]))}

    for _ in range(2):
        with pytest.raises(uq.InputError, match="length differs.*'profile'"):
            uq.solve(problem_of(trays, log=tmp_path / "log"), runs=20)
