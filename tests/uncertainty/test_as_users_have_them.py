"""Estimates, mixed inputs, reduced records, and scipy's newer variables."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import uqdesign as uq
from uqdesign.uncertainty import as_first_reduced

COVARIANCE = pd.DataFrame([[4.0, -1.2], [-1.2, 1.0]], list("ab"), list("ab"))
PEAKS = uq.Scenarios(pd.DataFrame({"peak": [100.0, 200.0]}))
GROWTH = uq.Uncertainty({"growth": uq.Uniform(1, 2)})


def supply(inputs, criteria=(), **options):
    m = pyo.ConcreteModel()
    m.peak = pyo.Param(initialize=150, mutable=True, within=pyo.PositiveReals)
    m.growth = pyo.Param(initialize=1.5, mutable=True)
    m.size, m.short = pyo.Var(bounds=(0, 1000)), pyo.Var(bounds=(0, None))
    m.serve = pyo.Constraint(expr=m.size + m.short >= m.growth * m.peak)
    m.spare = pyo.Expression(expr=m.size - m.growth * m.peak)
    m.cost = pyo.Objective(expr=m.size + 4 * m.short)
    return uq.Problem(m, inputs, ["size"], criteria, **options)


@pytest.mark.parametrize("matrix", [COVARIANCE.iloc[::-1, ::-1], COVARIANCE.to_numpy()])
def test_a_covariance_is_reproduced(matrix):
    inputs = uq.Uncertainty.from_covariance(pd.Series({"a": 1.0, "b": 2.0}), matrix)
    assert inputs.mean.tolist() == [1, 2] and inputs.std.tolist() == [2, 1]
    assert inputs.correlation.at["a", "b"] == pytest.approx(-0.6)


def test_degrees_of_freedom_give_students_interval():
    inputs = uq.Uncertainty.from_covariance({"a": 1, "b": 2}, COVARIANCE, dof=5)
    upper = inputs.marginals["a"].from_scores(stats.norm.ppf([0.975]))
    assert upper == pytest.approx(1 + 2 * 2.570582)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.Uncertainty(dict.fromkeys("ab", uq.Normal(0, 1)), COVARIANCE), "from_covar"),
        (lambda: uq.Uncertainty(dict.fromkeys("ab", uq.Normal(0, 1)), COVARIANCE / 9), "from_cov"),
        (lambda: uq.Uncertainty.from_covariance({"a": 1, "c": 2}, COVARIANCE), "column for 'c'"),
        (lambda: uq.Uncertainty.from_covariance({"a": 1, "b": 2}, -COVARIANCE), "negative"),
        (lambda: uq.Uncertainty.from_covariance({"a": 1, "b": 2}, [[1, 0], [1, 1]]), "symmetric"),
        (lambda: uq.Uncertainty.from_covariance({"a": 1, "b": 2}, [1, 2]), "2 by 2"),
        (lambda: uq.Uncertainty.from_covariance({"a": 1, "b": 2}, COVARIANCE, dof=2), "dof"),
        (lambda: supply([PEAKS, GROWTH, PEAKS]), "in two of the inputs"),
        (lambda: supply([]), "or a list of those"),
        (lambda: PEAKS.reduced(1, keep=["winter"]), "not there"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(uq.InputError, match=message):
        make()


@pytest.mark.parametrize("inputs", [[PEAKS, GROWTH], (GROWTH, PEAKS)])
def test_a_record_beside_a_distribution(inputs, tmp_path):
    """The size is the load's 75 % quantile."""
    solution = uq.solve(supply(inputs))
    assert solution.design["size"] == pytest.approx(300, rel=0.01)
    solution.save(tmp_path / "s.json")
    validation = uq.validate(uq.load(tmp_path / "s.json", supply(inputs)), inputs=inputs[::-1])
    assert validation.objective.value == pytest.approx(350, rel=0.005)
    uq.write_report(tmp_path / "r.html", solution, uq.validate(solution, samples=4000))
    assert uq.propagate(uq.Response(lambda x: x.prod(axis=1), inputs), uq.Sobol(256)).mean == (
        pytest.approx(225, rel=1e-3)
    )


def test_mixed_inputs_take_a_probability_and_stages():
    result = uq.calibrate(supply([PEAKS, GROWTH], [uq.Chance("spare >= 0", 0.95)]))
    assert result.validation.passed and 380 < result.solution.design["size"] < 384
    stages = [uq.Stage("growth"), uq.Stage("peak", "short")]
    staged = uq.solve(supply([PEAKS, GROWTH], stages=stages), uq.Sobol(256))
    assert uq.validate(staged, samples=4000).objective.value == pytest.approx(350, rel=0.02)


def test_two_tables_are_crossed_and_stay_exact():
    growth = uq.Scenarios(pd.DataFrame({"growth": [1.0, 2.0]}), [0.8, 0.2])
    solution = uq.solve(supply([growth, PEAKS]))
    assert solution.objective == pytest.approx(200 + 4 * 0.1 * 200) and len(solution.points) == 4


def record(form):
    random, scales = np.random.default_rng(0), {"power": 500.0, "heat": 2.0, "water": 0.1}
    return pd.DataFrame(
        {
            form.format(name=name, k=k, h=h): scale * random.gamma(4, 0.25, 200)
            for k, (name, scale) in enumerate(scales.items())
            for h in range(24)
        }
    )


@pytest.mark.parametrize(
    "form", ["hour[{h}].{name}", "use[{name},{h}]", "use[{h},{k}]", "{name}_{h}", "{name}[h{h}]"]
)
def test_a_reduction_does_not_depend_on_how_the_series_are_named(form):
    few, plain = (uq.Scenarios(record(each)).reduced(20) for each in (form, "{name}[{h}]"))
    assert few.table.index.equals(plain.table.index)
    peaks = [
        table.to_numpy().reshape(-1, 3, 24).max(axis=(0, 2)) for table in (few.table, record(form))
    ]
    assert (peaks[0] == peaks[1]).all()


def test_stress_rows_are_kept_and_every_row_has_a_stand_in():
    table = pd.DataFrame({"a": np.r_[np.random.default_rng(0).normal(10, 1, 99), 30]})
    few = uq.Scenarios(table, np.r_[np.full(99, 1 / 99), 0]).reduced(10, keep=[7])
    probabilities = pd.Series(few.probabilities, few.table.index)
    assert len(few.table) == 10 and probabilities[[7, 99]].tolist() == pytest.approx([1 / 99, 0])
    assert sorted(row for rows in few.stands_for.values() for row in rows) == list(range(100))
    assert all(kept in rows for kept, rows in few.stands_for.items())
    with pytest.warns(uq.UqDesignWarning, match="largest value of every series"):
        uq.Scenarios(record("{name}[{h}]")).reduced(3)


def test_a_solution_on_an_earlier_reduction_still_opens(tmp_path):
    def problem(inputs):
        m = pyo.ConcreteModel()
        m.use = pyo.Param(["power", "heat", "water"], range(24), initialize=1, mutable=True)
        m.size = pyo.Var()
        m.covers = pyo.Constraint(expr=m.size >= sum(m.use.values()))
        m.cost = pyo.Objective(expr=m.size)
        return uq.Problem(m, inputs, ["size"])

    few = uq.Scenarios(record("use[{name},{h}]")).reduced(12)
    earlier = as_first_reduced(few)
    assert not earlier.table.index.equals(few.table.index)
    uq.solve(problem(earlier)).save(tmp_path / "s.json")
    loaded = uq.load(tmp_path / "s.json", problem(few))
    assert loaded.problem.inputs.table.equals(earlier.table)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.truncate(stats.Normal(mu=10, sigma=2), lb=8, ub=15),
        lambda: stats.exp(stats.Normal(mu=0, sigma=0.3)),
        lambda: stats.make_distribution(stats.triang)(c=0.3),
        lambda: 2 * stats.make_distribution(stats.gamma)(a=3) + 1,
        lambda: stats.Mixture([stats.Normal(mu=1, sigma=1), stats.Normal(mu=5, sigma=1)]),
        lambda: stats.Binomial(n=10, p=0.3),
    ],
)
def test_scipys_newer_variables(make):
    variable = make()
    inputs = uq.Uncertainty({"p": variable})
    found = uq.propagate(uq.Response(lambda x: x["p"], inputs), uq.Sobol(1024))
    assert found.mean == pytest.approx(variable.mean(), rel=0.003)
    assert np.isfinite(inputs.ranges()).all()
    assert inputs.marginals["p"].discrete == isinstance(variable, stats.Binomial)
