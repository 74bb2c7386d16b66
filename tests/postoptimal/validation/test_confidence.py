"""How far the data can be trusted: against exact posteriors, and on every kind of plant."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import staged_models
from few_data_models import LOGNORMAL, history, tank
from scipy import signal, stats

import uqdesign as uq

pytestmark = pytest.mark.filterwarnings("ignore:Distributions fitted to")


def normal_rows(count, columns="a", seed=0):
    """About zero, so that the normal is the only family."""
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    random = np.random.default_rng(seed)
    return pd.DataFrame({name: random.permutation(scores / scores.std(ddof=1)) for name in columns})


def cover(inputs, criteria, **options):
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(-50, 50), initialize=0)
    names = uq.Response(len, inputs).inputs.names
    for name in names:
        m.add_component(name, pyo.Param(initialize=0, mutable=True))
    m.spare = pyo.Expression(expr=m.size - sum(m.component(name) for name in names))
    m.cost = pyo.Objective(expr=m.size)
    return uq.Problem(m, inputs, ["size"], criteria, **options)


def confidence_of(problem, size):
    solution = uq.solve(problem, uq.Nominal(), fix={"size": size})
    return uq.validate(solution).criteria["confidence"].iloc[0]


@pytest.mark.parametrize(("rows", "size"), [(12, 2.4), (20, 1.7), (20, 2.2), (2000, 1.68)])
def test_a_quantile_has_the_confidence_of_a_normal_tolerance_limit(rows, size):
    problem = cover(uq.Uncertainty.from_data(normal_rows(rows)), [uq.MinQuantile("spare", 0.05, 0)])
    exact = stats.nct.cdf(size * rows**0.5, rows - 1, 1.645 * rows**0.5)
    assert confidence_of(problem, size) == pytest.approx(exact, abs=0.06)


def test_a_mean_has_the_confidence_of_students_t():
    problem = cover(uq.Uncertainty.from_data(normal_rows(15)), [uq.MinMean("spare", 0)])
    assert confidence_of(problem, 0.3) == pytest.approx(stats.t.cdf(0.3 * 15**0.5, 14), abs=0.04)


def test_the_doubt_covers_a_correlation():
    """A sum is one normal column, so its tolerance limit is that of one."""
    data = normal_rows(30, "abc")
    data["b"] = 0.8 * data["a"] + 0.6 * data["b"]
    problem = cover(uq.Uncertainty.from_data(data), [uq.MinQuantile("spare", 0.05, 0)])
    total = data.sum(axis=1)
    exact = stats.nct.cdf(2.0 * 30**0.5, 29, 1.645 * 30**0.5)
    assert confidence_of(problem, total.mean() + 2 * total.std()) == pytest.approx(exact, abs=0.07)


def test_rows_that_resemble_their_neighbours_count_for_less():
    noise = np.random.default_rng(0).standard_normal(300)
    data = pd.DataFrame({"a": stats.zscore(signal.lfilter([1], [1, -0.8], noise))})
    found = []
    for rows in (data, data.sample(frac=1, random_state=0)):
        problem = cover(uq.Uncertainty.from_data(rows), [uq.MinMean("spare", 0)])
        found.append(uq.validate(uq.solve(problem, uq.Nominal(), fix={"size": 0.12})))
    in_order, shuffled = (each.criteria["confidence"].iloc[0] for each in found)
    assert shuffled > 0.95 and in_order == pytest.approx(stats.norm.cdf(0.12 * 33**0.5), abs=0.08)
    assert "resemble their neighbours" in str(found[0])


def test_passed_keeps_its_meaning_unless_confidence_is_required(tmp_path):
    result = uq.calibrate(tank(history(LOGNORMAL, 12, 0, 37)))
    validation = result.validation
    assert validation.passed and 0.3 < validation.criteria["confidence"].iloc[0] < 0.7
    assert "12 rows" in str(validation).split("\n\n")[0]
    uq.write_report(tmp_path / "r.html", result.solution, validation)
    assert "12 rows" in (tmp_path / "r.html").read_text("utf-8")
    strict = uq.validate(result.solution, confidence=0.9)
    assert strict.criteria["verdict"].iloc[0] == "undecided" and not strict.passed
    assert "too close" not in str(strict)


@pytest.mark.parametrize(
    ("limit", "size"),
    [
        (uq.MinQuantile("spare", 0.05, 0), 2.208),
        (uq.Chance("spare >= 0", 0.95), 2.208),
        (uq.MinMean("spare", 0), 1.328 / 20**0.5),
    ],
    ids=repr,
)
def test_calibration_reaches_the_tolerance_limit(limit, size, tmp_path):
    problem = cover(uq.Uncertainty.from_data(normal_rows(20)), [limit])
    result = uq.calibrate(problem, confidence=0.9)
    assert result.validation.passed and result.validation.criteria["confidence"].iloc[0] < 0.93
    assert result.solution.design["size"] == pytest.approx(size, abs=0.12)
    assert result.solution.limits.index[0] == result.validation.criteria.index[0]
    result.solution.save(tmp_path / "s.json")
    assert uq.validate(uq.load(tmp_path / "s.json", problem), confidence=0.9).passed


def test_a_hard_constraint_is_designed_for_with_confidence():
    inputs = uq.Uncertainty.from_data(normal_rows(30))
    m = cover(inputs, [uq.MinMean("spare", 0)]).model
    m.enough = pyo.Constraint(expr=m.spare >= 0)
    problem = uq.Problem(m, inputs, ["size"])
    result = uq.calibrate(problem, confidence=0.9, min_feasibility=0.99)
    assert result.validation.passed
    assert result.solution.design["size"] == pytest.approx(2.884, abs=0.3)


def test_one_in_a_million_from_twelve_rows_rests_on_the_tail():
    problem = cover(uq.Uncertainty.from_data(normal_rows(12)), [uq.MinQuantile("spare", 1e-6, 0)])
    validation = uq.validate(uq.solve(problem, uq.Nominal(), fix={"size": 5.5}))
    assert "assumed tail" in " ".join(validation.notes)
    assert 0.3 < validation.criteria["confidence"].iloc[0] < 0.75


def test_data_with_a_point_mass_and_a_fit_beside_other_inputs():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.where(random.random(200) < 0.4, 0, random.gamma(9, 0.1, 200))})
    with pytest.warns(uq.UqDesignWarning, match="own quantiles"):
        fitted = uq.Uncertainty.from_data(data)
    inputs = [uq.Scenarios(pd.DataFrame({"b": [0.0, 1.0]})), fitted]
    problem = cover(inputs, [uq.MinMean("spare", 0)])
    size = 0.5 + fitted.mean["a"] + data["a"].sem()
    solution = uq.solve(problem, uq.Sobol(256), fix={"size": size})
    assert uq.validate(solution).criteria["confidence"].iloc[0] == pytest.approx(0.84, abs=0.1)


def test_a_simulator_takes_no_runs_for_it():
    def run(x):
        return {"cost": x["size"], "spare": x["size"] - x["a"]}

    simulator = uq.Simulator(run, {"size": (0, 6)}, objective="cost")
    inputs = uq.Uncertainty.from_data(normal_rows(20))
    problem = uq.Problem(simulator, inputs, ["size"], [uq.MinQuantile("spare", 0.05, 0)])
    result = uq.calibrate(problem, runs=30, confidence=0.9)
    assert result.validation.passed and len(simulator.runs) <= 230
    assert result.solution.design["size"] == pytest.approx(2.208, abs=0.2)


def test_a_plant_in_stages_gets_a_confidence():
    data = 20 * normal_rows(40, ["demand[1]", "demand[2]"]) + [100, 160]
    problem = staged_models.capacity([uq.MaxMean("late", 2)], inputs=uq.Uncertainty.from_data(data))
    validation = uq.validate(uq.solve(problem, uq.Sobol(32)), samples=4000)
    assert 0.2 < validation.criteria["confidence"].iloc[0] < 0.7


def test_confidence_is_refused_where_it_means_nothing():
    problem = cover(uq.Uncertainty({"a": uq.Normal(0, 1)}), [uq.MinMean("spare", 0)])
    assert "confidence" not in uq.validate(uq.solve(problem), samples=100).criteria
    with pytest.raises(uq.InputError, match="from_data"):
        uq.calibrate(problem, confidence=0.9)
    with pytest.raises(uq.InputError, match=r"write 0\.9"):
        uq.calibrate(problem, confidence=90)
