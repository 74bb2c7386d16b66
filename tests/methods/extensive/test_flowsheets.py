"""Models that are large, or hard to start."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import cascade, model_with
from scipy import optimize

import uqdesign as uq
from uqdesign.estimators import _sample_sizes, default_samples
from uqdesign.operation import Operator, Tier


@pytest.fixture(scope="module")
def solution():
    return uq.solve(cascade(), uq.SC51())


def test_a_large_model_agrees_with_another_solver(solution):
    other = uq.solve(cascade(), uq.SC51(), solver="pounce")
    assert solution.objective == pytest.approx(other.objective, rel=1e-7)
    assert solution.design.item() == pytest.approx(other.design.item(), rel=1e-5)


def test_the_batches_agree_with_the_library(solution):
    class LibraryOnly(Operator):
        in_batches = False

    policy, samples = solution.operating_policy, solution.problem.inputs.sample(60).to_numpy()
    fast = policy.operator.operate(samples)
    library = LibraryOnly(policy.operator.model, policy.solver, policy.solved).operate(samples)
    assert np.array_equal(fast.status, library.status) and (fast.tier == Tier.NEWTON).mean() > 0.9
    assert fast.values == pytest.approx(library.values, abs=2e-5, nan_ok=True)


@pytest.mark.parametrize(
    "limit",
    [uq.MaxQuantile("left", 0.95, 0.9), uq.MinQuantile("left", 0.05, 0), uq.MaxStd("left", 1)],
    ids=repr,
)
def test_a_limit_that_does_not_bind_changes_nothing(solution, limit):
    limited = uq.solve(cascade(criteria=[limit]), uq.SC51())
    assert limited.objective == pytest.approx(solution.objective, rel=1e-7)


def test_points_that_no_design_operates_are_named():
    problem = cascade(most=2)
    cases = uq.Scenarios(pd.DataFrame({"feed": 1.0, "k": [5, 5, 1]}, index=["a", "b", "cold"]))
    with pytest.raises(
        uq.InfeasibleError, match=r"(?s)one at a time.*point cold .*'clean'.*Quantile"
    ):
        uq.solve(uq.Problem(problem.model, cases, ["volume"]))


def test_a_design_follows_a_reactor_onto_its_ignited_branch():
    """Past a Damköhler number of about 0.06, only the hot root is left."""
    m = model_with(Da=0.04)
    m.x = pyo.Var(bounds=(0, 1), initialize=0.05)
    m.d = pyo.Var(bounds=(0, 5))
    m.balance = pyo.Constraint(expr=m.x == m.Da * (1 - m.x) * pyo.exp(8 * m.x))
    m.cost = pyo.Objective(expr=(m.d - m.x) ** 2)
    numbers = [0.02, 0.03, 0.04, 0.07]
    solution = uq.solve(uq.Problem(m, uq.Scenarios(pd.DataFrame({"Da": numbers})), ["d"]))
    hot = optimize.brentq(lambda x: x - 0.07 * (1 - x) * np.exp(8 * x), 0.5, 1)
    assert solution.policy["x"].iloc[-1] == pytest.approx(hot)
    assert solution.design["d"] == pytest.approx(solution.policy["x"].mean())


@pytest.mark.parametrize("miss", [1.5e-7, 6e-7, 1e-5])
@pytest.mark.parametrize("both", [True, False], ids=["all fixed", "one free"])
def test_a_fixed_design_that_narrowly_misses_an_equality(miss, both):
    m = model_with(p=2)
    m.share, m.y = pyo.Var([1, 2], bounds=(0, None), initialize=1), pyo.Var()
    m.whole = pyo.Constraint(expr=m.share[1] + m.share[2] == 1)
    m.cost = pyo.Objective(expr=(m.y - m.p * m.share[1]) ** 2 + m.share[2] ** 2)
    problem = uq.Problem(m, uq.Uncertainty({"p": uq.Normal(2, 0.5)}), ["share"])
    with pytest.raises(uq.InfeasibleError, match="'whole'"):
        uq.solve(problem, uq.SC51(), fix={"share[1]": 1 + miss} | ({"share[2]": 0} if both else {}))


def test_the_defaults_shrink_with_the_cost_of_a_sample(monkeypatch):
    short, long = (uq.solve(cascade(n), uq.Nominal(), fix={"volume": 4}) for n in (60, 600))
    monkeypatch.setattr(_sample_sizes, "_SECONDS", 0.2)
    monkeypatch.setattr(_sample_sizes, "_MOST_SECONDS", 0.2)
    many, few = (default_samples(s.operating_policy, s.problem.inputs, ()) for s in (short, long))
    assert few < many / 3
    first, second = (uq.validate(long, min_feasibility=0) for _ in range(2))
    assert first.samples.equals(second.samples) and len(first.samples) < 4000
    assert f"it took {len(first.samples):,} samples" in first.notes[0]


def test_the_better_of_two_valleys_is_operated_in():
    """The model starts in the valley at x = 1, and the one at −1 is deeper by about 0.6."""
    m = model_with(p=0.3)
    m.x = pyo.Var(bounds=(-2, 2), initialize=1)
    m.cost = pyo.Objective(expr=5 * (m.x**2 - 1) ** 2 + m.p * m.x)
    problem = uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(0.29, 0.31)}))
    validation = uq.validate(uq.solve(problem, uq.Sobol(8)), samples=500)
    assert (validation.samples["x"] < 0).all() and not validation.notes
