import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from scipy import optimize, stats

import uqdesign as uq

DEMANDS = np.random.default_rng(1).lognormal(4, 0.4, 40)


def ordering(inputs, criteria, sense=pyo.minimize):
    m = model_with(demand=50)
    m.order, m.short = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=m.order + m.short >= m.demand)
    m.cost = pyo.Objective(expr=int(sense) * (m.order + 2 * m.short), sense=sense)
    return uq.Problem(m, inputs, ["order"], criteria)


def blended(costs, weight):
    return (1 - weight) * costs.mean() + weight * np.sort(costs)[-len(costs) // 10 :].mean()


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("weight", [0, 0.4, 1])
def test_against_every_order(sense, weight, tmp_path):
    problem = ordering(
        uq.Scenarios(pd.DataFrame({"demand": DEMANDS})), [uq.RiskAverse(0.1, weight)], sense
    )
    best = min(blended(q + 2 * np.maximum(DEMANDS - q, 0), weight) for q in DEMANDS)
    solution = uq.solve(problem)
    assert int(sense) * solution.objective == pytest.approx(best, rel=1e-9)
    shortfalls = np.maximum(DEMANDS - solution.design["order"], 0)
    assert solution.policy["short"].to_numpy() == pytest.approx(shortfalls, abs=1e-6)
    assert uq.validate(solution).objective.value == pytest.approx(solution.objective)
    assert uq.optimality_gap(solution).value == pytest.approx(0, abs=1e-6)
    solution.save(tmp_path / "saved.json")
    assert uq.load(tmp_path / "saved.json", problem).objective == solution.objective


def test_a_curved_cost_under_the_default_rule():
    m = model_with(p=1)
    m.d = pyo.Var()
    m.cost = pyo.Objective(expr=(m.d - m.p) ** 2 + 10)
    solution = uq.solve(
        uq.Problem(m, uq.Uncertainty({"p": uq.LogNormal(1, 0.3)}), ["d"], [uq.RiskAverse(0.1, 0.5)])
    )
    sigma = np.sqrt(np.log(1.09))
    grid = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2)).ppf((np.arange(10**5) + 0.5) / 10**5)
    best = optimize.minimize_scalar(lambda d: blended((d - grid) ** 2 + 10, 0.5))
    assert solution.objective == pytest.approx(best.fun, rel=1e-3)
    assert solution.design["d"] == pytest.approx(best.x, abs=0.01)
    found = uq.validate(solution, samples=20_000).objective
    assert found.low < best.fun < found.high and "Risk-averse objective" in str(solution)


@pytest.mark.parametrize(("tail", "weight"), [(0, 0.5), (5, 0.5), (0.1, 1.2), (0.1, None)])
def test_bad_arguments(tail, weight):
    with pytest.raises(uq.InputError, match="of RiskAverse"):
        uq.RiskAverse(tail, weight)
