"""What is compiled, and how often; and answers that the back end must not take for optima."""

import pyomo.environ as pyo
import pytest
from cases import model_with, tracking

import uqdesign as uq
from uqdesign.solvers import Effort
from uqdesign.solvers.compiled import _ipopt, _translation
from uqdesign.solvers.compiled.batches import _barrier
from uqdesign.solvers.kernel import Tape


def counted(monkeypatch, kind):
    made, real = [], kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *given: made.append(1) or real(*given))
    return made


@pytest.mark.filterwarnings("ignore:The Gram")
def test_calibration_compiles_nothing_after_its_first_round(monkeypatch):
    made = counted(monkeypatch, _translation.Translation), counted(monkeypatch, Tape)
    problem = tracking([uq.MaxQuantile("x", 0.95, 12, z=1.6)])
    uq.validate(uq.solve(problem, uq.Sobol(32)), samples=2000)
    once = [len(kind) for kind in made]
    assert len(uq.calibrate(problem, uq.Sobol(32), samples=5000).history) > 1
    assert all(len(kind) <= 2 * count for kind, count in zip(made, once, strict=True))


def test_a_sweep_over_bounds_translates_once(monkeypatch):
    made = counted(monkeypatch, _translation.Translation)
    uq.solve(tracking([uq.MaxStd("x", 1)]), uq.SC51())
    once = len(made)
    table = uq.sweep(lambda s: tracking([uq.MaxStd("x", s)]), [0.5, 1, 1.5], uq.SC51()).table
    assert table["objective"].tolist() == pytest.approx([2.25, 1, 0.25], abs=1e-6)
    assert len(made) == 2 * once


def test_an_iteration_limit_is_not_an_optimum(monkeypatch):
    """Every iterate is feasible here, so only the solver's status shows that it is not done."""
    monkeypatch.setattr(_barrier, "_MOST_STEPS", 1)
    for effort, options in _ipopt._BY_EFFORT.items():
        monkeypatch.setitem(_ipopt._BY_EFFORT, effort, options | {"max_iter": 1})
    m = model_with(p=1)
    m.x = pyo.Var(initialize=9)
    m.cost = pyo.Objective(expr=pyo.cosh(m.x - m.p))
    with pytest.raises(uq.SolveError, match="maximum iterations exceeded"):
        uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Normal(1, 0.1)}), ["x"]), uq.SC51())


def test_a_retry_gets_past_an_expr_if(monkeypatch):
    """The retry looks for roots in every expression, conditions included."""
    monkeypatch.setattr(_barrier, "_MOST_STEPS", 0)
    monkeypatch.setitem(_ipopt._BY_EFFORT, Effort.NEAR, {"max_iter": 0})
    m = model_with(p=1)
    m.d = pyo.Var(bounds=(0, 5), initialize=2)
    m.cost = pyo.Objective(expr=m.d**0.6 + pyo.Expr_if(m.d <= m.p, m.p, m.d))
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(1, 2)}), ["d"]), uq.Sobol(8))
    assert solution.design["d"] == pytest.approx(0, abs=1e-9)
