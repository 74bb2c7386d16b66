import numpy as np
import pyomo.environ as pyo
import pytest
from cases import farmer, model_with, shifted, short_column, tracking
from scipy import stats

import uqdesign as uq
from uqdesign.examples import reactor

pytestmark = pytest.mark.filterwarnings("ignore:The Gram")


def conversions(solution):
    return solution.operate(uq.Sobol(2**18, seed=77).points(reactor.inputs).values)["xA"]


def test_r6_ends_just_inside_its_limit():
    calibration = uq.calibrate(reactor.problem, uq.SC51(), samples=1_000_000)
    assert 0.048 < (~(conversions(calibration.solution) >= 0.9)).mean() < 0.05
    assert calibration.validation.passed and len(calibration.validation.samples) == 1_000_000
    assert calibration.solution.problem is reactor.problem
    assert calibration.validation.criteria["required"].iloc[0] == 0.05
    assert calibration.solution.limits["z"].item() > 1.65


def test_r5_ends_truly_under_its_limit():
    calibration = uq.calibrate(reactor.build_problem(max_std=0.006), uq.SC51(), samples=1_000_000)
    assert (
        0.00595 < conversions(calibration.solution).std() < 0.006 and calibration.validation.passed
    )


def test_the_short_column():
    calibration = uq.calibrate(short_column(), uq.SC51(), samples=1_000_000)
    assert 8.648 < calibration.solution.design["b"] < 1.01 * 8.648 and calibration.validation.passed


def test_a_limit_that_is_too_cautious_is_relaxed():
    problem = shifted([uq.MinQuantile("y", 0.05, 0, z=4)])
    calibration = uq.calibrate(problem, samples=100_000)
    aimed = 0.05 - 5 * np.sqrt(0.0467 * 0.9533 / 100_000)
    assert calibration.solution.design["d"] == pytest.approx(-2 * stats.norm.ppf(aimed), abs=0.005)
    assert (
        calibration.history["objective"].iloc[0] == pytest.approx(8)
        and calibration.validation.passed
    )


def test_several_limits_at_once_and_saved(tmp_path):
    limits = [
        uq.MinMean("x", 11),
        uq.MaxStd("x", 1),
        uq.MaxCVaR("x", 0.9, 12.5),
        uq.MaxMean("x", 50),
    ]
    calibration = uq.calibrate(tracking(limits), uq.Sobol(128), samples=50_000)
    assert calibration.validation.passed and calibration.solution.limits["imposed"].iloc[3] == 50
    assert calibration.history[["margin 1", "margin 3"]].iloc[-1].tolist() == pytest.approx(
        [5, 5], abs=0.3
    )
    calibration.solution.save(tmp_path / "a.json")
    assert uq.load(tmp_path / "a.json", tracking(limits)).limits.equals(calibration.solution.limits)


def test_the_verdict_comes_from_one_set_of_fresh_samples():
    calibration = uq.calibrate(shifted([uq.MinMean("y", 0)]), samples=5000, seed=3)
    assert calibration.validation.samples.equals(
        uq.validate(calibration.solution, samples=5000, seed=3).samples
    )


def test_scenarios_are_calibrated_exactly():
    calibration = uq.calibrate(farmer(criteria=[uq.MaxQuantile("cost", 0.9, -56_000)]))
    assert calibration.validation.passed
    assert calibration.validation.samples["cost"].max() == pytest.approx(-56_000, rel=1e-4)


def test_it_says_when_it_cannot_get_there():
    problem = shifted([uq.MinQuantile("y", 0.05, 97.5, z=1)])
    with pytest.warns(
        uq.UqDesignWarning, match="could not show .* is violated.*nearest one can get"
    ):
        calibration = uq.calibrate(problem, uq.SC51(), samples=10_000)
    assert not calibration.validation.passed and "Not calibrated" in str(calibration)


def test_a_quantile_whose_approximation_peaks_too_early():
    m = model_with(D=100)
    m.q, m.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(None, m.D))
    m.stock = pyo.Constraint(expr=m.sold <= m.q)
    m.profit = pyo.Objective(expr=5 * m.sold - 2 * m.q, sense=pyo.maximize)
    problem = uq.Problem(
        m, uq.Uncertainty({"D": uq.Normal(100, 20)}), ["q"], [uq.MinQuantile("profit", 0.05, 180)]
    )
    assert uq.calibrate(problem, uq.Sobol(128)).validation.passed


def test_a_limit_that_only_its_approximation_puts_out_of_reach():
    problem = shifted([uq.MinQuantile("y", 0.05, 54)], noise=uq.Uniform(-50, 50))
    with pytest.raises(uq.InfeasibleError, match="taken as mean .* std"):
        uq.solve(problem, uq.SC51())
    calibration = uq.calibrate(problem)
    assert calibration.validation.passed and 99 < calibration.solution.design["d"] < 99.5


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_of_the_safe_rounds_the_cheapest_is_chosen(sense):
    """The first round, at z = 4, is safe too, but dearer."""
    calibration = uq.calibrate(shifted([uq.MinQuantile("y", 0.05, 0, z=4)], sense=sense), uq.SC51())
    assert calibration.history["margin 1"].iloc[0] > 5
    assert calibration.solution.design["d"] == pytest.approx(3.357, abs=0.01)
