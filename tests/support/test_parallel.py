import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from cases import newsvendor

import uqdesign as uq

SAMPLES = 50_000


@pytest.fixture(scope="module")
def serial(r5):
    return uq.validate(r5, samples=SAMPLES, seed=4)


def assert_same(validation, serial):
    assert validation.samples.equals(serial.samples)
    assert validation.criteria.equals(serial.criteria) and validation.tiers.equals(serial.tiers)


def processes(workers):
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


@pytest.mark.parametrize(
    ("make", "workers"), [(ThreadPoolExecutor, 3), (processes, 1), (processes, 2)]
)
def test_a_seed_gives_one_result_on_any_executor(r5, serial, make, workers):
    with make(workers) as executor:
        assert_same(uq.validate(r5, samples=SAMPLES, seed=4, executor=executor), serial)


def test_a_pyomo_solver_runs_on_workers():
    import pyomo.environ as pyo

    solution = uq.solve(newsvendor(), uq.Hammersley(9), solver=pyo.SolverFactory("highs"))
    with processes(2) as executor:
        parallel = uq.validate(solution, samples=70, executor=executor)
    assert_same(parallel, uq.validate(solution, samples=70))


def test_a_broken_pool_loses_no_sample(r5, serial):
    with processes(1) as executor, pytest.warns(uq.UqDesignWarning, match="run locally"):
        executor.submit(os._exit, 1)
        assert_same(uq.validate(r5, samples=SAMPLES, seed=4, executor=executor), serial)


def test_a_dask_worker_lost_mid_run_loses_no_sample(r5, serial, tmp_path):
    from distributed import Client, LocalCluster, WorkerPlugin

    marker = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not marker.exists():
                marker.touch()
                os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(DieOnce())
        assert_same(
            uq.validate(r5, samples=SAMPLES, seed=4, executor=client.get_executor()), serial
        )
        assert marker.exists()
        assert_same(uq.validate(r5, samples=SAMPLES, seed=4, executor=client), serial)


INTERRUPTED = """
from concurrent.futures import ThreadPoolExecutor
import uqdesign as uq
from uqdesign.examples import reactor
solution = uq.solve(reactor.problem, uq.Sobol(8))
pool = ThreadPoolExecutor(1)
try:
    print("started", flush=True)
    {}
    print("finished")
except KeyboardInterrupt:
    print("interrupted")
pool.shutdown()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "work",
    [
        "uq.validate(solution, samples=5_000_000, executor=pool)",
        "type(solution.operating_policy.operator).in_batches = False\n    "
        "uq.validate(solution, samples=1_000_000)",
        "[uq.solve(reactor.problem, uq.Sobol(180)) for _ in range(10_000)]",
    ],
    ids=["executor", "library solver", "design solve"],
)
def test_ctrl_c_stops_the_work(work):
    def default_signals():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-c", INTERRUPTED.format(work)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, preexec_fn=default_signals
    ) as run:
        try:
            assert run.stdout.readline() == "started\n"
            time.sleep(1)
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            run.kill()
