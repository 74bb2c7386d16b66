"""A new limit is a measure and a bound on it: nothing outside this file knows of this one."""

from dataclasses import dataclass

import numpy as np
import pytest
from cases import tracking
from scipy import optimize

import uqdesign as uq
from uqdesign.criteria import LagrangianTerm, Limit, Measure
from uqdesign.statistics import mean_interval


@dataclass(frozen=True)
class MeanExcess(Measure):
    """The mean of max(output − level, 0)."""

    level: float

    name = "mean excess"

    def of(self, values, weights=None):
        return float(np.average(np.maximum(values - self.level, 0), weights=weights))

    def lagrangian_term(self, output, bound, optimum):
        return LagrangianTerm(output, self.level, above=optimum.price)

    def estimate(self, values, tail=0.025):
        return mean_interval(np.maximum(values - self.level, 0), tail)


@dataclass(frozen=True)
class MaxExcess(Limit):
    level: float
    limit: float

    side = 1

    @property
    def measure(self):
        return MeanExcess(self.level)

    def add_to(self, model, key, scale):
        excess = model.add_excess(f"{key}: excess", model.outputs[self.output] - self.level)
        mean = model.add_statistic(f"{key}: mean", excess / scale.size, 0.0)
        model.require(key, mean - model.add_setting(f"{key}: bound", self.limit / scale.size))

    def when_certain(self):
        return self.level + self.limit


@pytest.fixture(scope="module")
def problem():
    return tracking([MaxExcess("x", level=11, limit=0.1)])


def best_policy(p, price):
    """The x that minimises (x − p)² + price·max(x − 11, 0)."""
    return np.maximum(np.minimum(p, 11), p - price / 2)


def test_it_is_solved_priced_and_operated(problem, solver):
    solution = uq.solve(problem, uq.Sobol(64), solver=solver)
    p = solution.policy["p"].to_numpy()
    price = optimize.brentq(lambda c: np.maximum(best_policy(p, c) - 11, 0).mean() - 0.1, 0, 20)
    row = solution.limits.loc["mean excess of x <= 0.1"]
    assert (row.reached, row.shadow_price) == pytest.approx((0.1, -price), rel=1e-4)
    operated = solution.operate(problem.inputs.sample(20))
    assert np.allclose(operated["x"], best_policy(operated["p"], price), atol=1e-4)


def test_it_is_calibrated_saved_loaded_and_drawn(problem, tmp_path):
    calibration = uq.calibrate(problem, uq.Sobol(128), samples=20_000)
    assert calibration.validation.passed
    assert 0.08 < calibration.validation.criteria["value"].iloc[0] < 0.1
    calibration.solution.save(tmp_path / "saved.json")
    loaded = uq.load(tmp_path / "saved.json", problem)
    validation = uq.validate(loaded, samples=20_000)
    assert validation.criteria.equals(calibration.validation.criteria)
    assert uq.plot(validation).axes[0].get_title() == "mean excess of x <= 0.1: met"
    assert len(uq.plot(calibration).axes) == 2
    uq.write_report(tmp_path / "page.html", loaded, validation)
    assert "mean excess of x &lt;= 0.1 binds" in (tmp_path / "page.html").read_text("utf-8")
    assisted = uq.validate(loaded, samples=400, surrogate=uq.PolynomialChaos).criteria.iloc[0]
    assert assisted.low < validation.criteria["value"].iloc[0] < assisted.high
    with pytest.raises(uq.InputError, match="criterion '1: MaxExcess on x' differs"):
        uq.load(tmp_path / "saved.json", tracking([MaxExcess("x", level=12, limit=0.1)]))
