"""Policies that are the solution's, and errors that cover all that is reported."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from pyomo.gdp import Disjunction
from scipy import stats

import uqdesign as uq

DEMAND = uq.Uncertainty({"demand": uq.Normal(100, 20)})


def test_the_price_of_a_flag_is_searched_for():
    m = model_with(demand=100)
    m.capacity, m.run, m.miss = (
        pyo.Var(bounds=(0, 999)),
        pyo.Var(bounds=(0, None)),
        pyo.Var(domain=pyo.Binary),
    )
    m.rows = pyo.ConstraintList(rule=[m.run >= m.demand * (1 - m.miss), m.run <= m.capacity])
    m.cost = pyo.Objective(expr=m.capacity + 0.5 * m.run)
    cases = uq.Scenarios(pd.DataFrame({"demand": np.arange(81.0, 121)}))
    solution = uq.solve(uq.Problem(m, cases, ["capacity"], [uq.MaxMean("miss", 0.1)]))
    assert solution.objective == pytest.approx(160.325) and uq.validate(solution).passed
    assert solution.limits["shadow_price"].iloc[0] == pytest.approx(-58, rel=2e-3)
    assert solution.operate(pd.DataFrame({"demand": [85.5, 115.5, 116.5]}))["miss"].tolist() == [
        0,
        0,
        1,
    ]


@pytest.mark.filterwarnings("ignore:The Gram")
def test_a_limit_binds_if_relaxing_it_saves_a_unit():
    m = model_with(k=1)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 200), initialize=10)
    m.output, m.cost = pyo.Expression(expr=m.n * m.k), pyo.Objective(expr=m.n)
    inputs = uq.Uncertainty({"k": uq.LogNormal(1, 0.45)})
    problem = uq.Problem(
        m, inputs, ["n"], [uq.MinQuantile("output", 0.05, 10), uq.MaxMean("output", 99)]
    )
    solution = uq.solve(problem, uq.Sobol(256))
    assert (solution.limits["shadow_price"] != 0).tolist() == [True, False]
    assert "probably more expensive" in uq.validate(solution).notes[0]
    calibrated = uq.calibrate(problem, uq.Sobol(256))
    assert calibrated.solution.design["n"] == 23 and not calibrated.validation.notes


@pytest.mark.parametrize("through_a_variable", [False, True])
def test_a_large_given_cost_does_not_hide_a_wrong_design(through_a_variable):
    m = model_with(demand=100, price=10)
    m.q, m.short, m.bill = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, None)), pyo.Var()
    m.rows = pyo.ConstraintList(rule=[m.short >= m.demand - m.q, m.bill == 1e4 * m.price])
    m.cost = pyo.Objective(
        expr=m.q + 5 * m.short + (m.bill if through_a_variable else 1e4 * m.price)
    )
    inputs = uq.Uncertainty({"demand": uq.Normal(100, 20), "price": uq.Normal(10, 2)})
    order = uq.solve(uq.Problem(m, inputs, ["q"])).design["q"]
    assert order == pytest.approx(stats.norm(100, 20).ppf(0.8), rel=0.01)


def test_every_output_and_the_evpi_are_checked():
    m = model_with(demand=100)
    m.d = pyo.Var()
    m.cost = pyo.Objective(expr=(m.d - m.demand) ** 2)
    m.over = pyo.Expression(expr=pyo.Expr_if(m.demand >= 135, m.demand - 135, 0))
    found = uq.solve(uq.Problem(m, DEMAND, ["d"], outputs=["over"])).moments.at["over", "mean"]
    assert found == pytest.approx(0.3235, rel=0.1)
    m = model_with(demand=100)
    m.build = pyo.Var(domain=pyo.Binary)
    m.gain = pyo.Objective(expr=m.build * (m.demand - 65), sense=pyo.maximize)
    assert uq.value_of_information(uq.Problem(m, DEMAND, ["build"])).evpi == pytest.approx(
        0.3235, rel=0.1
    )


def shortfall(criteria, demand=DEMAND):
    m = model_with(demand=100)
    m.cap, m.short = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, None))
    m.spare = pyo.Expression(expr=m.cap - m.demand)
    m.supply = pyo.Constraint(expr=m.short >= m.demand - m.cap)
    m.cost = pyo.Objective(expr=m.cap + 0.01 * m.short)
    return uq.Problem(m, demand, ["cap"], criteria)


def test_the_gap_of_an_overbuilt_design():
    solution = uq.solve(shortfall([uq.MinMean("spare", 0)]), uq.MonteCarlo(4, seed=4))
    with pytest.warns(uq.UqDesignWarning, match="statistical limits"):
        gap = uq.optimality_gap(solution, replications=5)
    assert gap.value == pytest.approx(solution.design["cap"] - 100, rel=0.01)


@pytest.mark.parametrize(
    ("demand", "limit", "verdicts"),
    [
        (uq.Normal(100, 20), 4e-4, {"undecided", "violated"}),
        (uq.Normal(100, 20), 0.5, {"met"}),
        (uq.Uniform(0, 160), 0, {"met"}),
    ],
)
def test_a_rare_shortfall_is_undecided_only_where_samples_cannot_tell(demand, limit, verdicts):
    """The normal demand's mean shortfall is 0.00117."""
    problem = shortfall([uq.MaxMean("short", limit)], uq.Uncertainty({"demand": demand}))
    solution = uq.solve(problem, uq.Sobol(16), fix={"cap": 170})
    assert {
        uq.validate(solution, samples=4000, seed=k).criteria["verdict"].iloc[0] for k in range(8)
    } <= verdicts


def test_gauss_nodes_on_a_wide_lognormal_are_warned_of_where_they_fail():
    wide, narrow = (uq.Uncertainty({"k": uq.LogNormal(500, std)}) for std in (270, 100))
    m = model_with(k=500)
    m.V = pyo.Var(bounds=(1, 1e4), initialize=500)
    m.tau, m.cost = pyo.Expression(expr=5e5 / (m.k * m.V)), pyo.Objective(expr=m.V)
    with pytest.warns(uq.UqDesignWarning, match="small values of 'k', where 'tau'"):
        uq.solve(uq.Problem(m, wide, ["V"], [uq.MaxStd("tau", 1)]), uq.ProductGauss(5))
    with pytest.warns(uq.UqDesignWarning, match="small values of 'k'"):
        uq.propagate(uq.Response(lambda t: 1 / t["k"], wide), uq.SC51())
    assert uq.propagate(uq.Response(lambda t: 2 * t["k"], wide), uq.SC51()).std == pytest.approx(
        540
    )
    found = uq.propagate(uq.Response(lambda t: 500 / t["k"], narrow), uq.ProductGauss(5)).std
    assert found == pytest.approx(0.2 * 1.04, rel=0.01)


def test_runs_of_one_parameter_at_a_time_give_no_certain_shares():
    inputs = uq.Uncertainty({name: uq.Uniform(-1, 1) for name in "ab"})
    line = np.linspace(-1, 1, 20)
    runs = pd.DataFrame({"a": np.r_[line, 0 * line], "b": np.r_[0 * line, line]})
    chaos = uq.PolynomialChaos.from_runs(runs.assign(y=runs["a"] + 0.3 * runs["b"]), inputs, "y")
    with pytest.warns(uq.UqDesignWarning, match="could not have shown an interaction"):
        assert chaos.sobol_indices().table["total_high"].min() == 1


def test_load_takes_keys_in_any_order_and_no_other_inputs(tmp_path):
    def problem(table, threshold=150):
        m = model_with(z=1, a=1)
        m.d = pyo.Var()
        m.cost = pyo.Objective(expr=(m.d - m.z * m.a) ** 2 + pyo.Expr_if(m.z > 47, threshold, 0))
        return uq.Problem(m, uq.Scenarios(table), ["d"])

    table = pd.DataFrame({"z": np.arange(50.0), "a": np.arange(50.0) % 7})
    solution, path = uq.solve(problem(table), uq.LatinHypercube(4)), tmp_path / "saved.json"
    solution.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert uq.load(path, problem(table)).objective == solution.objective
    for row in range(0, 48, 7):
        swapped = table.copy()
        swapped.loc[[row, row + 1], "a"] = table.loc[[row + 1, row], "a"].to_numpy()
        with pytest.raises(uq.InputError, match="another problem"):
            uq.load(path, problem(swapped))


def disjunctive():
    m = model_with(need=5)
    m.size, m.x, m.c = (
        pyo.Var(bounds=(0, 50)),
        pyo.Var(bounds=(0, 2 * m.need)),
        pyo.Var(bounds=(0, 999)),
    )
    m.room = pyo.Constraint(expr=m.x <= m.size)
    m.choice = Disjunction(
        expr=[[m.x >= m.need, m.c == 3 * m.x], [m.x <= 0, m.c >= 20 + m.need**2 / 9]]
    )
    m.cost = pyo.Objective(expr=m.c + 0.2 * m.size)
    return uq.Problem(m, uq.Uncertainty({"need": uq.Uniform(2, 9)}), ["size"])


def test_a_disjunctive_solution_of_the_first_release_loads():
    solution = uq.load(
        Path(__file__).parents[1] / "fixtures" / "disjunctive_version_1.json", disjunctive()
    )
    assert solution.objective == pytest.approx(uq.solve(disjunctive(), uq.Sobol(8)).objective)
