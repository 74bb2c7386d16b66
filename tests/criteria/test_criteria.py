"""Each criterion against a closed form, through both back ends and in both senses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import shifted, tracking
from scipy import optimize, stats

import uqdesign as uq

Z95 = stats.norm.ppf(0.95)
TAIL = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
senses = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=["min", "max"])


def squared_shortfall(mean):
    """E[(−y)₊²] for y ~ N(mean, 2)."""
    u = mean / 2
    return 4 * ((1 + u**2) * stats.norm.cdf(-u) - u * stats.norm.pdf(u))


@senses
def test_symmetric_loss(sense, solver):
    problem = shifted([uq.NominalIsBest("y", target=10, k=0.25)], sense=sense)
    solution = uq.solve(problem, uq.SC51(), solver=solver)
    assert solution.design["d"] == pytest.approx(8, abs=1e-6)
    assert solution.objective == pytest.approx(sense * (8 + 0.25 * (4 + 4)))
    assert solution.optimality == "global"


@senses
@pytest.mark.parametrize(
    ("loss", "below", "above", "slope"),
    [
        (uq.LargerIsBetter("y", 10, k=3), 3, 0, 1),
        (uq.SmallerIsBetter("y", 10, k=3), 0, 3, -1),
        (uq.NominalIsBest("y", 10, k_below=3, k_above=0.5), 3, 0.5, 1),
    ],
)
def test_one_sided_and_asymmetric_losses(loss, below, above, slope, sense, solver):
    exact = optimize.minimize_scalar(
        lambda d: slope * d + below * squared_shortfall(d - 10) + above * squared_shortfall(10 - d)
    )
    problem = shifted([loss], slope, sense)
    solution = uq.solve(problem, uq.ProductGauss(120), solver=solver)
    assert solution.design["d"] == pytest.approx(exact.x, abs=0.02)
    assert solution.objective == pytest.approx(sense * exact.fun, abs=0.01)
    variables = uq.formulate(problem, uq.SC51()).component_data_objects(pyo.Var)
    assert all(variable.is_continuous() for variable in variables)


@senses
@pytest.mark.parametrize(
    ("limit", "slope", "d"),
    [
        (uq.MinMean("y", 5), 1, 5),
        (uq.MaxMean("y", 5), -1, 5),
        (uq.MinQuantile("y", 0.05, 5), 1, 5 + 2 * Z95),
        (uq.MaxQuantile("y", 0.95, 5), -1, 5 - 2 * Z95),
        (uq.MinQuantile("y", 0.95, 5), 1, 5 - 2 * Z95),
        (uq.MaxQuantile("y", 0.05, 5), -1, 5 + 2 * Z95),
        (uq.MinQuantile("y", 0.05, 5, z=3), 1, 11),
        (uq.MinQuantile("y", 0.5, 5), 1, 5),
    ],
)
def test_limits_that_set_the_design(limit, slope, d, sense, solver):
    solution = uq.solve(shifted([limit], slope, sense), uq.SC51(), solver=solver)
    assert solution.design["d"] == pytest.approx(d, abs=1e-5)
    assert solution.objective == pytest.approx(sense * slope * d, abs=1e-5)
    assert solution.limits["shadow_price"].item() == pytest.approx(sense * slope, abs=1e-5)


@senses
@pytest.mark.parametrize(
    ("limit", "slope", "d"),
    [(uq.MinCVaR("y", 0.1, 5), 1, 5 + 2 * TAIL), (uq.MaxCVaR("y", 0.9, 5), -1, 5 - 2 * TAIL)],
)
def test_cvar(limit, slope, d, sense, linear_solver):
    solution = uq.solve(shifted([limit], slope, sense), uq.Hammersley(1000), solver=linear_solver)
    assert solution.design["d"] == pytest.approx(d, abs=0.005)
    assert solution.optimality == "global"
    row = uq.validate(solution).criteria.iloc[0]
    assert row.low <= solution.design["d"] - (d - 5) <= row.high


@senses
@pytest.mark.parametrize(
    ("limit", "price"), [(uq.MaxStd("x", 0.5), -3), (uq.MaxVariance("x", 0.25), -3)]
)
def test_spread_limits_shrink_the_policy(limit, price, sense, solver):
    solution = uq.solve(tracking([limit], sense), uq.SC51(), solver=solver)
    assert solution.objective == pytest.approx(sense * 1.5**2, abs=1e-6)
    assert solution.limits["shadow_price"].item() == pytest.approx(sense * price, rel=1e-4)
    samples = solution.operate(solution.problem.inputs.sample(4))
    assert samples["x"].to_numpy() == pytest.approx(10 + (samples["p"] - 10) / 4, abs=1e-4)


def test_a_quantile_limit_trades_mean_against_spread(solver):
    # x = μ + σ·u costs (μ − 10)² + (σ − 2)², and must have μ − zσ ≥ 8.
    step = (8 - 10 + 2 * Z95) / (1 + Z95**2)
    solution = uq.solve(tracking([uq.MinQuantile("x", 0.05, 8)]), uq.SC51(), solver=solver)
    samples = solution.operate(solution.problem.inputs.sample(4))
    expected = 10 + step + (2 - Z95 * step) * (samples["p"] - 10) / 2
    assert samples["x"].to_numpy() == pytest.approx(expected, abs=1e-4)
    assert solution.optimality == "global"


def test_several_limits_together(solver):
    limits = [uq.MinMean("x", 11), uq.MaxStd("x", 1), uq.MaxCVaR("x", 0.9, 50), uq.MaxMean("x", 20)]
    solution = uq.solve(tracking(limits), uq.ProductGauss(5), solver=solver)
    assert solution.objective == pytest.approx(2, abs=1e-6)
    assert solution.limits["shadow_price"].to_numpy() == pytest.approx([2, -2, 0, 0], abs=1e-4)


def test_a_cvar_limit_steers_only_the_tail():
    solution = uq.solve(tracking([uq.MaxCVaR("x", 0.9, 12)]), uq.Hammersley(512))
    validation = uq.validate(solution, samples=50_000)
    low = validation.samples.query("p < 10")
    assert np.allclose(low["x"], low["p"], atol=1e-6)
    assert validation.criteria["value"].iloc[0] == pytest.approx(12, abs=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.MinQuantile("y", 5, 1), "strictly between 0 and 1"),
        (lambda: uq.MaxCVaR("y", 1, 1), "strictly between 0 and 1"),
        (lambda: uq.MinQuantile("y", 0.05, 1, z=-1.65), "z of MinQuantile.* must not be negative"),
        (lambda: uq.MaxStd("y", -1), "must be positive"),
        (lambda: uq.MinMean("y", "3"), "limit of MinMean"),
        (lambda: uq.LargerIsBetter("y", 1, -2), "k of LargerIsBetter.* must not be negative"),
        (lambda: uq.NominalIsBest("y", 1), "either k, or both"),
        (lambda: uq.NominalIsBest("y", 1, k=1, k_below=2), "either k, or both"),
        (lambda: uq.MinMean(3, 1), "must name a Var"),
    ],
)
def test_wrong_input_is_named(make, message):
    with pytest.raises(uq.InputError, match=message):
        make()
