"""The worth of an experiment, against the newsvendor's closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from few_data_models import LOGNORMAL, history, tank
from scipy import stats

import uqdesign as uq

# A unit costs 1 and a unit short 4, so a normal demand costs its mean and this many deviations.
PER_DEVIATION = 4 * stats.norm.pdf(stats.norm.ppf(0.75))
NORMALS = {"a": uq.Normal(50, 8), "b": uq.Normal(50, 6), "idle": uq.Normal(0, 1)}


def newsvendor(inputs, criteria=()):
    m = pyo.ConcreteModel()
    m.a, m.b, m.idle = (pyo.Param(initialize=50, mutable=True) for _ in range(3))
    m.size, m.short = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, None))
    m.serve = pyo.Constraint(expr=m.size + m.short >= m.a + m.b)
    m.spare = pyo.Expression(expr=m.size - m.a - m.b)
    m.cost = pyo.Objective(expr=m.size + 4 * m.short + m.idle)
    return uq.Problem(m, inputs, ["size"], criteria)


def test_exact_and_noisy_experiments_match_the_closed_form():
    learn = ["a", ["a", "b"], uq.Measured("a", noise=8), "idle", ["b", uq.Measured("a", 8)]]
    found = uq.value_of_information(newsvendor(uq.Uncertainty(NORMALS)), uq.Sobol(512), learn=learn)
    left = np.sqrt([36, 0, 32 + 36, 100, 32])
    misses = np.abs(found.experiments - PER_DEVIATION * (10 - left))
    assert (misses <= 1.5 * found.experiment_errors + 0.02 * found.experiments + 1e-6).all()
    assert found.experiment_errors.max() < 0.05 * found.evpi
    assert found.experiments.index[:3].tolist() == ["a", "a and b", "a ± 8"]
    assert uq.plot(found).axes[0].get_title() == "Experiments before the design"


def test_a_correlated_parameter_is_learnt_in_part():
    inputs = uq.Uncertainty(NORMALS, {("idle", "a"): 0.9})
    found = uq.value_of_information(newsvendor(inputs), uq.Sobol(64), learn="idle")
    worth = PER_DEVIATION * (10 - np.sqrt(36 + 64 * 0.19))
    assert found.experiments["idle"] == pytest.approx(worth, rel=0.05)


@pytest.mark.filterwarnings("ignore:Statistical limits", "ignore:Each way", "ignore:With hind")
@pytest.mark.filterwarnings("ignore:Convexity", "ignore:The nominal design")
@pytest.mark.parametrize(
    "limit", [uq.MinQuantile("spare", 0.05, 0), uq.Chance("spare >= 0", 0.95)], ids=repr
)
def test_the_design_after_an_experiment_meets_the_limit(limit):
    found = uq.value_of_information(newsvendor(uq.Uncertainty(NORMALS), [limit]), learn=["a"])
    per_deviation = 1.645 + 4 * (stats.norm.pdf(1.645) - 1.645 * 0.05)
    assert found.experiments["a"] == pytest.approx(4 * per_deviation, rel=0.08)


def test_a_table_is_exact_and_noise_takes_from_the_worth():
    table = pd.DataFrame({"a": [40, 40, 60, 60], "b": [45, 55, 45, 55], "idle": 0})
    learn = ["a", uq.Measured("a", 0.1), uq.Measured("a", 20), ["a", "b"]]
    found = uq.value_of_information(newsvendor(uq.Scenarios(table)), learn=learn)
    exact, sharp, blurred, everything = found.experiments
    assert (exact, sharp, everything) == pytest.approx((10, 10, found.evpi))
    assert 0 < blurred < 5 and found.experiment_errors.iloc[0] == 0


def test_beside_a_table_only_distributions_are_learnt():
    days = uq.Scenarios(pd.DataFrame({"b": [50.0, 50.0], "idle": [0.0, 1.0]}))
    problem = newsvendor([days, uq.Uncertainty({"a": NORMALS["a"]})])
    found = uq.value_of_information(problem, uq.Sobol(64), learn=["a"])
    assert found.experiments["a"] == pytest.approx(8 * PER_DEVIATION, rel=0.03)
    with pytest.raises(uq.InputError, match="only the parameters that have distributions"):
        uq.value_of_information(problem, learn=["b"])
    with pytest.raises(uq.InputError, match="no uncertain parameter"):
        uq.value_of_information(problem, learn=["size"])


def test_more_rows_save_the_regret_of_an_estimated_quantile():
    """That is f·4·Var(estimate)/2, with the variance of a normal's mean and deviation."""
    rows = pd.DataFrame({"a": stats.norm(50, 8).ppf((np.arange(40) + 0.5) / 40)})
    fitted = uq.Uncertainty.from_data(rows.sample(frac=1, random_state=0))
    found = uq.value_of_information(newsvendor(fitted), uq.Sobol(128))
    regret = PER_DEVIATION * 8 * (1 + 0.6745**2 / 2) / 40 / 2
    assert found.more_rows.index.tolist() == [80, 160, 400]
    assert found.more_rows[400] == pytest.approx(0.9 * regret, rel=0.5)


@pytest.mark.filterwarnings("ignore::uqdesign.UqDesignWarning")
def test_more_rows_save_some_of_the_margin_for_confidence():
    found = uq.value_of_information(tank(history(LOGNORMAL, 20, 0, 1)), uq.Sobol(64))
    assert found.more_rows.is_monotonic_increasing and "confidence of 0.9" in str(found)
    assert 0.02 < found.more_rows[80] / found.solution.objective < 0.08
