"""Every core is used, with the same result, and the kernel can be done without."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import llvmlite.binding
import numpy as np
import pytest
from cases import cascade

import uqdesign as uq
from uqdesign.examples import reactor
from uqdesign.solvers.kernel import _interpreter, _tape
from uqdesign.support import budgeted, on_threads, results_of, thread_count


@pytest.fixture
def cores(monkeypatch):
    def pretend(count):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(count)), raising=False)

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return pretend


@pytest.mark.parametrize(
    ("stated", "expected"), [("", 6), ("2", 2), ("3,1", 3), ("64", 6), ("0", 6), ("many", 6)]
)
def test_the_affinity_and_the_environment_limit_the_threads(cores, monkeypatch, stated, expected):
    cores(6)
    monkeypatch.setenv("OMP_NUM_THREADS", stated)
    assert thread_count() == expected


def test_a_worker_starts_no_threads_of_its_own(cores):
    cores(4)
    assert on_threads(lambda _: thread_count(), range(3)) == [1, 1, 1]
    with ThreadPoolExecutor(2) as pool, budgeted(executor=pool):
        assert results_of([thread_count, thread_count]) == [1, 1]
    assert thread_count() == 4


def test_the_result_is_the_same_to_the_last_bit_on_any_number_of_threads(cores, monkeypatch):
    used, run = set(), _tape.Tape._run
    monkeypatch.setattr(
        _tape.Tape, "_run", lambda *given: used.add(threading.current_thread().name) or run(*given)
    )
    results = []
    for count in (1, 3):
        cores(count)
        solution = uq.solve(cascade(), uq.Sobol(512))
        results.append((solution.policy, uq.validate(solution, samples=5000).samples))
        assert (len(used) > 1) == (count > 1)
    assert all(first.equals(second) for first, second in zip(*results, strict=True))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("uqdesign")]


def test_where_compiling_is_forbidden_the_library_serves_with_a_warning(monkeypatch):
    def forbidden():
        raise OSError("cannot allocate executable memory")

    compiled = uq.validate(uq.solve(reactor.build_problem(), uq.SC51()), samples=40)
    monkeypatch.setattr(llvmlite.binding, "check_jit_execution", forbidden)
    monkeypatch.setattr(_interpreter, "_compiled", _interpreter._compiled.__wrapped__)
    with pytest.warns(uq.UqDesignWarning, match="does not allow compiling at run time"):
        solution = uq.solve(reactor.build_problem(), uq.SC51())
    with pytest.warns(uq.UqDesignWarning, match="does not allow compiling at run time"):
        validation = uq.validate(solution, samples=40)
    assert "Solved by Ipopt" in str(solution) and validation.tiers["library solver"] == 40
    assert np.isclose(validation.objective.value, compiled.objective.value, rtol=1e-6)
