import numpy as np
import pandas as pd
import pytest
from cases import DATA, farmer, newsvendor
from scipy import stats

import uqdesign as uq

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
    with pytest.warns(uq.UqDesignWarning, match="far from the rest.*row 400 = -9999"):
        uq.Uncertainty.from_data(pd.DataFrame({"F": np.r_[running, -9999]}))
