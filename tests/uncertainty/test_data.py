import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DATA, farmer, model_with, newsvendor
from scipy import stats

import uqdesign as uq
from uqdesign.uncertainty._dependence import evident_correlation

CLEAN = [[1.5, 1200.25], [-2.0, 980.0]]


@pytest.mark.parametrize(
    ("probabilities", "message"),
    [
        ([0.5, 0.6], "sum to 1.1"),
        ([1.5, -0.5], "scenario 1 must not be negative"),
        ([1], "each of the 2"),
        ("w", "no column 'w'"),
    ],
)
def test_wrong_probabilities(probabilities, message):
    with pytest.raises(uq.InputError, match=message):
        uq.Scenarios(pd.DataFrame({"a": [1, 2]}), probabilities)


@pytest.mark.parametrize(
    "limit",
    [uq.MaxCVaR("cost", 0.7, -55_000), uq.MinMean("buy[corn]", 40), uq.MaxStd("cost", 30_000)],
)
def test_a_binding_limit_on_scenarios_is_met_exactly(limit):
    validation = uq.validate(uq.solve(farmer(criteria=[limit])))
    assert validation.passed and validation.criteria["value"].iloc[0] == pytest.approx(
        limit.limit, rel=1e-5
    )


def test_probabilities_weigh_the_scenarios():
    cases = uq.Scenarios(pd.DataFrame({"D": [40, 50, 60, 1000]}), [0.7, 0.2, 0.1, 0])
    problem = uq.Problem(newsvendor().model, cases, ["q"])
    solution = uq.solve(problem)
    assert (solution.design["q"], solution.objective) == pytest.approx((50, 1.96))
    assert solution.policy["under"].tolist() == pytest.approx([0, 0, 10, 950])
    assert uq.validate(solution).probability_below("D", 55).value == pytest.approx(0.9)
    sampled = uq.validate(solution, samples=20_000).objective
    assert sampled.low < 1.96 < sampled.high
    with pytest.raises(uq.InputError, match="not a table of scenarios"):
        uq.solve(problem, uq.SC51())


def test_a_discrete_distribution_under_a_sampling_rule():
    demand = stats.poisson(20)
    solution = uq.solve(newsvendor(demand=demand), uq.Sobol(1024))
    assert solution.design["q"] == pytest.approx(demand.ppf(0.7 / 0.88))
    assert (uq.validate(solution, samples=500).samples["D"] % 1 == 0).all()


def test_fitting_recovers_families_and_dependence():
    truth = uq.Uncertainty(
        {
            "n": uq.Normal(300, 4),
            "l": uq.LogNormal(5, 3),
            "u": uq.Uniform(-1, 1),
            "w": stats.weibull_min(0.8),
        },
        {("n", "l"): 0.7, ("u", "w"): -0.4},
    )
    fitted = uq.Uncertainty.from_data(truth.sample(4000))
    assert fitted.fit["family"].tolist() == ["normal", "lognormal", "uniform", "Weibull"]
    assert (abs(fitted.mean - truth.mean) < 0.05 * truth.std).all()
    assert fitted.std.to_numpy() == pytest.approx(truth.std.to_numpy(), rel=0.06)
    assert np.abs(fitted.correlation - truth.correlation).max(axis=None) < 0.05


def test_two_operating_modes_keep_their_shape():
    data = np.random.default_rng(0).normal(np.repeat([10, 20], 500), 1)
    with pytest.warns(uq.UqDesignWarning, match="No standard distribution fits 'T'"):
        fitted = uq.Uncertainty.from_data(pd.DataFrame({"T": data}))
    assert fitted.sample(5000)["T"].between(14, 16).mean() < 0.01
    assert (fitted.mean["T"], fitted.std["T"]) == pytest.approx((data.mean(), data.std()), rel=0.01)


def test_plant_history_and_its_summary():
    fitted = uq.Uncertainty.from_data(DATA / "plant_history.csv")
    assert fitted.names == ("F0", "T0", "Tw1") and (fitted.fit["rows"] == 120).all()
    assert "ks_distance" in str(fitted) and "not taken as parameters: 'time'" in str(fitted)
    with pytest.raises(uq.InputError, match="3 rows are too few"):
        uq.Uncertainty.from_data(DATA / "farmer_scenarios.csv")


def test_shutdowns_keep_their_probability_and_fault_codes_are_named():
    running = np.random.default_rng(0).normal(100, 5, 400)
    with pytest.warns(uq.UqDesignWarning, match="No standard distribution"):
        flow = uq.Uncertainty.from_data(pd.DataFrame({"F": np.r_[running, np.zeros(100)]})).sample(
            50_000
        )["F"]
    assert (flow == 0).mean() == pytest.approx(0.2, abs=0.01) and flow.min() == 0
    with pytest.warns(uq.UqDesignWarning) as caught:
        uq.Uncertainty.from_data(pd.DataFrame({"F": np.r_[running, -9999]}))
    assert any(re.search("far from the rest.*row 400 = -9999", str(w.message)) for w in caught)


def scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


CALM_AND_WILD = np.r_[1.2 * scores(120), 3 * scores(170), 7.5 * scores(180)]


@pytest.mark.filterwarnings("ignore::uqdesign.errors.UqDesignWarning")
@pytest.mark.parametrize(
    "data",
    [
        CALM_AND_WILD,
        stats.t(2.2).rvs(300, random_state=1),
        stats.lognorm(1.5).rvs(60, random_state=2),
        stats.gamma(0.3).rvs(40, random_state=3),
        1e9 + 1e-6 * scores(50),
    ],
)
def test_a_fit_keeps_the_datas_spread(data):
    fitted = uq.Uncertainty.from_data(pd.DataFrame({"x": data}))
    assert fitted.std["x"] == pytest.approx(data.std(ddof=1), rel=0.1)


@pytest.mark.parametrize("memory", [0, 0.9])
def test_chance_correlations_are_left_out_and_a_real_one_kept(memory):
    right = 0
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=(600, 4))
        data = pd.DataFrame(noise, columns=list("abcd")).ewm(alpha=1 - memory).mean()[100:]
        found, notes = evident_correlation(data := data.assign(b=2 * data["a"] + data["b"]))
        right += np.count_nonzero(found) == 6 and "left out" in notes[0]
        assert found.at["a", "b"] == pytest.approx(data["a"].corr(data["b"]), abs=0.05)
    assert right >= 17


def test_a_small_correlation_stays_where_a_sum_depends_on_it():
    a, b = np.random.default_rng(0).normal(size=(2, 200))
    fitted = uq.Uncertainty.from_data(pd.DataFrame({"a": a, "b": b, "both": a + b}))
    assert fitted.correlation.at["a", "b"] == pytest.approx(np.corrcoef(a, b)[0, 1], abs=0.02)


def test_each_fit_is_drawn_over_its_data():
    fitted = uq.Uncertainty.from_data(DATA / "plant_history.csv")
    assert fitted.groups() == [[0], [1, 2]]
    for axes in uq.plot(fitted).axes:
        x, density = axes.lines[0].get_data()
        assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01) and axes.patches


def test_a_solution_saved_with_the_first_releases_fit_opens():
    m = model_with(a=0, b=0)
    m.d = pyo.Var()
    m.cost = pyo.Objective(expr=(m.d - m.a - m.b) ** 2)
    data = pd.DataFrame({"a": CALM_AND_WILD, "b": scores(470)[np.arange(470) * 97 % 470]})
    path = Path(__file__).parents[1] / "fixtures" / "fitted_version_1.json"
    loaded = uq.load(path, uq.Problem(m, uq.Uncertainty.from_data(data), ["d"]))
    assert uq.validate(loaded, samples=1000).objective.value == pytest.approx(43.689796)
    with pytest.raises(uq.InputError, match="another problem"):
        uq.load(path, uq.Problem(m, uq.Uncertainty.from_data(data + 0.1), ["d"]))
