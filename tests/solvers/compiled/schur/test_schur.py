"""Schur steps, against Ipopt and against a dense solve of the same Newton system."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import cascade, model_with
from hypothesis import given, settings, strategies as st

import uqdesign as uq
from uqdesign.examples import reactor
from uqdesign.model.scaling import UNSCALED
from uqdesign.problem import Task
from uqdesign.solvers.compiled.batches import KktInput, _barrier
from uqdesign.solvers.compiled.schur import SchurProblem
from uqdesign.solvers.compiled.schur._system import ExtensiveSystem

NONE = np.empty((0, 1))
PROBLEMS = {
    "no limit": lambda: (reactor.build_problem(), uq.Sobol(256)),
    "a spread": lambda: (reactor.build_problem(max_std=0.006), uq.Sobol(1024)),
    "a quantile": lambda: (reactor.build_problem(min_conversion=0.9), uq.SC51()),
    "a large model": lambda: (cascade(), uq.SC51()),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_and_its_prices_are_ipopts(name, monkeypatch):
    ours = uq.solve(*PROBLEMS[name]())
    monkeypatch.setattr(SchurProblem, "_by_schur_steps", lambda *_: None)
    theirs = uq.solve(*PROBLEMS[name]())
    assert "Solved by Schur steps" in str(ours) and "Solved by Ipopt" in str(theirs)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    assert ours.design.to_numpy() == pytest.approx(theirs.design.to_numpy(), rel=1e-5)
    assert ours.limits.to_numpy() == pytest.approx(theirs.limits.to_numpy(), rel=1e-4, nan_ok=True)


def test_steps_that_have_not_converged_are_not_taken_for_an_optimum(monkeypatch):
    best = uq.solve(reactor.build_problem(), uq.SC51())
    monkeypatch.setattr(_barrier, "_MOST_STEPS", 8)
    solution = uq.solve(reactor.build_problem(), uq.SC51())
    assert "Solved by Ipopt" in str(solution)
    assert solution.objective == pytest.approx(best.objective, rel=1e-8)


def test_a_maximum_in_the_design_is_left():
    """(d² − 1)² is stationary at its maximum, d = 0. Only the Schur complement shows that."""
    m = model_with(p=0)
    m.d, m.x = pyo.Var(initialize=0), pyo.Var()
    m.cost = pyo.Objective(expr=(m.d**2 - 1) ** 2 + (m.x - m.p - m.d) ** 2)
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Normal(0, 1)}), ["d"]), uq.Sobol(32))
    assert abs(solution.design["d"]) == pytest.approx(1) and "Schur steps" in str(solution)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 19]))
def test_a_direction_solves_the_dense_system(seed, count):
    """With a wide row, an averaged row and a row on the design. Differences are exact here."""
    random = np.random.default_rng(seed)
    m = model_with(p=0)
    m.d, m.x = pyo.Var(range(2), bounds=(-1, 1)), pyo.Var(range(52), bounds=(None, 2))
    m.wide = pyo.Constraint(expr=sum(m.x.values()) + m.d[0] * m.p == 1)
    m.narrow = pyo.Constraint(expr=m.x[0] * m.d[1] + m.x[1] ** 2 <= m.p)
    m.plot = pyo.Constraint(expr=m.d[0] ** 2 + m.d[1] <= 1)
    m.cost = pyo.Objective(expr=sum((x - m.p) ** 2 for x in m.x.values()) + m.d[0] * m.x[2])
    inputs = uq.Uncertainty({"p": uq.Normal(0, 1)})
    model = Task.of(uq.Problem(m, inputs, ["d"])).model.copy()
    model.require(
        "mean", model.graph.symbol("x[3]") ** 2 - model.graph.symbol("d[0]"), averaged=True
    )
    weights = random.dirichlet(np.ones(count))
    system = ExtensiveSystem(model, UNSCALED, random.normal(size=(count, 1)), weights)
    width, height = system.layout.width, len(system.constraints.sources)
    x = random.normal(size=(width, 1))
    multipliers, residuals = 0.3 * random.normal(size=(2, height, 1))
    diagonal = random.uniform(0, 5, (height, 1)) * (random.random((height, 1)) < 0.7)

    def direction_at(x):
        return system.direction(
            KktInput(x, NONE, multipliers, diagonal, residuals, np.ones((1, 1)))
        )

    def slopes(function):
        steps = np.eye(width)[:, :, None]
        return np.hstack([function(x + step) - function(x - step) for step in steps]) / 2

    jacobian = slopes(lambda x: system.residuals(x, NONE)[0])
    gradient = slopes(lambda x: system.residuals(x, NONE)[1][:, None]).T + jacobian.T @ multipliers
    # Each point adds the shift to the first-stage variables.
    shifts = np.where(np.arange(width) < 2, count, 1)
    hessian = slopes(lambda x: direction_at(x).gradient)
    matrix = hessian + jacobian.T @ (diagonal * jacobian) + np.diag(shifts)
    step = -np.linalg.solve(matrix, gradient + jacobian.T @ (diagonal * residuals))
    found = direction_at(x)
    assert found.gradient == pytest.approx(gradient, abs=1e-8)
    assert found.step == pytest.approx(step, abs=1e-6)
    assert found.change == pytest.approx(jacobian @ step, abs=1e-6)
    assert found.definite[0] == (np.linalg.eigvalsh(matrix).min() > 0)
