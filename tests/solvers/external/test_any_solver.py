"""solver= with the solvers that pip and Debian provide, through each of Pyomo's interfaces."""

import multiprocessing
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import capacity, model_with, newsvendor, tracking
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

import uqdesign as uq


def needing(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


class Ambiguous(Highs):
    """It answers as Gurobi's presolve does."""

    def solve(self, model, **options):
        results = super().solve(model, **options)
        if results.termination_condition.name in ("provenInfeasible", "unbounded"):
            results.termination_condition = TerminationCondition.infeasibleOrUnbounded
        return results


MAKERS = [
    pytest.param(lambda: "glpk", id="glpk", marks=needing("glpsol")),
    pytest.param(lambda: pyo.SolverFactory("cbc"), id="cbc", marks=needing("cbc")),
    pytest.param(lambda: "scip_direct", id="scip"),
    pytest.param(lambda: NewFactory("scip_persistent"), id="persistent"),
    pytest.param(appsi.solvers.Highs, id="appsi"),
    pytest.param(lambda: pyo.SolverFactory("appsi_highs"), id="appsi, wrapped"),
    pytest.param(Ambiguous, id="ambiguous"),
]


@pytest.mark.parametrize("make", MAKERS)
def test_a_limit_gets_the_built_in_solvers_optimum_and_price(make):
    problem = newsvendor([uq.MinMean("over", 12)])
    ours = uq.solve(problem, uq.Hammersley(6))
    theirs = uq.solve(problem, uq.Hammersley(6), solver=make(), time_limit=59.5)
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-6)
    assert theirs.limits["shadow_price"].item() == pytest.approx(ours.limits["shadow_price"].item())


@pytest.mark.parametrize("make", MAKERS)
def test_an_inoperable_sample_is_infeasible_and_has_blockers(make):
    solution = uq.solve(capacity(), uq.Nominal(), solver=make())
    found = uq.validate(solution, samples=6)
    assert (found.infeasible, found.failed) == ((found.samples["D"] > 50).sum(), 0)
    assert found.infeasible and {"fits", "demand"} <= set(found.blocking.index)


def test_an_ambiguous_answer_is_unbounded_if_the_constraints_can_hold():
    m = model_with(p=1)
    m.d = pyo.Var()
    m.most = pyo.Constraint(expr=m.d <= m.p)
    m.cost = pyo.Objective(expr=m.d)
    problem = uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(0, 2)}), ["d"])
    with pytest.raises(uq.SolveError, match="unbounded"):
        uq.solve(problem, uq.Hammersley(2), solver=Ambiguous())


def test_a_nonlinear_limit_is_priced_for_a_solver_with_no_duals():
    solution = uq.solve(tracking([uq.MaxStd("x", 1)]), uq.SC51(), solver="scip_direct")
    assert solution.objective == pytest.approx(1, rel=1e-5)
    assert solution.limits["shadow_price"].item() == pytest.approx(-2, rel=1e-4)


def knapsack():
    random, items = np.random.default_rng(1), range(25)
    weight = random.integers(20, 100, 25).tolist()
    worth = (weight + random.integers(0, 12, 25)).tolist()
    m = model_with(room=500)
    m.take = pyo.Var(items, domain=pyo.Binary)
    m.fits = pyo.Constraint(expr=sum(weight[i] * m.take[i] for i in items) <= m.room)
    m.profit = pyo.Objective(expr=sum(worth[i] * m.take[i] for i in items), sense=pyo.maximize)
    return uq.Problem(m, uq.Uncertainty({"room": uq.Uniform(300, 700)}))


def test_a_gap_reaches_neither_operation_nor_the_users_solver():
    problem, own = knapsack(), pyo.SolverFactory("highs")
    own.options["presolve"] = "off"
    before = own.config.value()
    solution = uq.solve(problem, uq.Hammersley(3), solver=own, mip_gap=0.3, time_limit=99)
    samples = problem.inputs.sample(8)
    best = uq.solve(problem, uq.Nominal()).operate(samples)["profit"]
    assert solution.operate(samples)["profit"].tolist() == pytest.approx(best.tolist())
    assert own.config.value() == before


def test_a_persistent_solver_keeps_the_users_model():
    own, theirs = appsi.solvers.Highs(), knapsack().model
    own.set_instance(theirs)
    uq.solve(newsvendor(), uq.Hammersley(3), solver=own)
    assert own._model is theirs and own.config.load_solution


@needing("glpsol")
def test_an_executable_of_ones_own_reaches_the_workers(tmp_path):
    calls, script = tmp_path / "calls", tmp_path / "my-glpsol"
    script.write_text(f'#!/bin/sh\necho >> "{calls}"\nexec "{shutil.which("glpsol")}" "$@"\n')
    script.chmod(0o755)
    solver = pyo.SolverFactory("glpk", executable=str(script))
    solution = uq.solve(newsvendor(), uq.Hammersley(3), solver=solver)
    calls.write_text("")
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        uq.validate(solution, samples=70, executor=pool)
    assert len(calls.read_text()) >= 70


@pytest.mark.filterwarnings("ignore::uqdesign.errors.UqDesignWarning")
def test_a_control_law_is_solved_and_exported(tmp_path):
    m = model_with(demand=100)
    m.capacity, m.backup = pyo.Var(bounds=(0, 1000)), pyo.Var(bounds=(0, 400))
    m.meet = pyo.Constraint(expr=m.capacity + m.backup >= m.demand)
    m.cost = pyo.Objective(expr=m.capacity + 3 * m.backup)
    inputs, rule = uq.Uncertainty({"demand": uq.Normal(100, 15)}), uq.Sobol(8)
    problem = uq.Problem(m, inputs, ["capacity"], controls={"backup": ["demand"]})
    exact = uq.solve(uq.Problem(m, inputs, ["capacity"]), rule).objective
    assert uq.solve(problem, rule, solver="pounce").objective == pytest.approx(exact, rel=0.02)
    uq.formulate(problem, rule).write(str(tmp_path / "whole.nl"))
    for name in ("highs", "scip_direct"):
        with pytest.raises(uq.UqDesignError, match="control law"):
            uq.solve(problem, rule, solver=name, time_limit=20)


@pytest.mark.parametrize("name", ["pounce", "scip_direct"])
def test_an_absolute_value_reaches_each_interface(name):
    m = model_with(p=1)
    m.d = pyo.Var(bounds=(2, 5), initialize=4)
    m.cost = pyo.Objective(expr=abs(m.p - m.d))
    problem = uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(0, 1)}), ["d"])
    assert uq.solve(problem, uq.ProductGauss(2), solver=name).objective == pytest.approx(1.5)


def test_a_solver_package_that_cannot_be_imported_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "pyomo_pounce.py").write_text("raise ImportError('a name has gone')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pyomo_pounce", raising=False)
    with pytest.raises(uq.InputError, match="installed, but cannot be imported: a name has gone"):
        uq.solve(newsvendor(), solver="pounce")
