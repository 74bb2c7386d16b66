"""The folder, the platform and the process around uqdesign must not change its answers."""

import ast
import multiprocessing
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from superstructure_models import SUPERSTRUCTURES

import uqdesign as uq
from uqdesign.examples import reactor
from uqdesign.solvers.compiled import _stopping
from uqdesign.solvers.mixed_integer import _scip

PACKAGE = Path(uq.__file__).parent
# These hold patterns for users' text, or write UTF-8 files.
NOT_MESSAGES = {"report", "_cells.py", "_columns.py", "_files.py", "_layout.py", "_summaries.py"}
NOT_MESSAGES |= {"_conditions.py", "_stamps.py"}

FORKING = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import highspy, numpy as np, pyomo.environ as pyo, uqdesign as uq

threaded = highspy.Highs()
threaded.setOptionValue("output_flag", False)
threaded.setOptionValue("threads", 4)
threaded.run()
uses = np.random.default_rng(1).integers(20, 100, (3, 12)).tolist()
m = pyo.ConcreteModel()
m.room = pyo.Param(initialize=300, mutable=True)
m.take = pyo.Var(range(12), domain=pyo.Binary)
totals = [sum(use * take for use, take in zip(row, m.take.values())) for row in uses]
m.fits = pyo.Constraint([0, 1], rule=lambda m, k: totals[k] <= m.room)
m.profit = pyo.Objective(expr=sum(totals), sense=pyo.maximize)
solution = uq.solve(uq.Problem(m, uq.Uncertainty({"room": uq.Uniform(200, 400)})), uq.Nominal())
with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
    pooled = uq.validate(solution, samples=70, executor=pool)
assert pooled.samples.equals(uq.validate(solution, samples=70).samples)
"""


def test_option_files_in_the_working_folder_are_not_read(tmp_path, monkeypatch, capfd):
    problem = SUPERSTRUCTURES["Haverly's pool"].problem()
    for name in ("ipopt.opt", "bonmin.opt"):
        (tmp_path / name).write_text("max_iter 0\nprint_level 5\n")
    (tmp_path / "scip.set").write_text("limits/gap = 10\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("uqdesign.support._progress._DELAY_SECONDS", 1e6)
    assert uq.solve(problem, uq.Nominal(), optimality="global").bound == pytest.approx(
        350, rel=1e-4
    )
    assert uq.validate(uq.solve(reactor.problem, uq.SC51()), samples=20_000).failed == 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_pool_ends_after_highs_has_started_threads():
    subprocess.run([sys.executable, "-c", FORKING], check=True, timeout=120)


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="no signals of the user's own")
@pytest.mark.parametrize("module", [_scip, _stopping], ids=["SCIP", "Ipopt"])
def test_what_a_signal_handler_raises_inside_a_solver_reaches_the_caller(module, monkeypatch):
    def handler(*_):
        raise TimeoutError

    problem = SUPERSTRUCTURES["reactor series"].problem()
    monkeypatch.setattr(module, "show_progress", lambda _: signal.raise_signal(signal.SIGUSR1))
    before = signal.signal(signal.SIGUSR1, handler)
    try:
        with pytest.raises(TimeoutError):
            uq.solve(problem, uq.Nominal())
        assert signal.getsignal(signal.SIGUSR1) is handler
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize("code_page", ["cp1250", "cp1251", "cp1252"])
def test_messages_can_be_written_in_windows_code_pages(code_page):
    for path in PACKAGE.rglob("*.py"):
        if NOT_MESSAGES.isdisjoint(path.relative_to(PACKAGE).parts):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            for node in nodes:
                if isinstance(node, ast.Constant) and id(node) not in docstrings:
                    text = str(node.value)
                    assert text.encode(code_page, "ignore").decode(code_page) == text, path
