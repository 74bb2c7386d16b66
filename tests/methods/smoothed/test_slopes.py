"""The search's slopes against differences of real trials, and its optima against closed forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmark_models import BATCH_PLANT_OPTIMUM, SharedLoad, batch_plant
from cases import cascade, model_with
from hypothesis import given, strategies as st
from scipy import optimize, stats

import uqdesign as uq
from uqdesign.methods import Options, SmoothedProbability
from uqdesign.methods.smoothed._descent import FAR, descended
from uqdesign.methods.smoothed._landscape import Landscape
from uqdesign.methods.smoothed._position import Coordinates, Position, priced_term
from uqdesign.methods.smoothed._quantiles import slack_by_margins, slack_by_violations
from uqdesign.methods.smoothed._subproblem import quadratic_step
from uqdesign.methods.smoothed._tangents import Cuts
from uqdesign.model import bounds_of
from uqdesign.problem import Task
from uqdesign.rules import WideSobol

NEEDS = uq.Uncertainty({"need": uq.Normal(3, 0.5), "price": uq.Uniform(0.5, 1.5)})


def two_units(*criteria, controls=None, balance=lambda m: m.x + m.y):
    m = model_with(need=3, price=1)
    m.a, m.b = (pyo.Var(bounds=(0.1, 9), initialize=3) for _ in range(2))
    m.x, m.y, m.made = (pyo.Var(bounds=(0, 9), initialize=1) for _ in range(3))
    m.first = pyo.Constraint(expr=m.x**2 <= m.a * m.price)
    m.second = pyo.Constraint(expr=m.y <= m.b)
    m.balance = pyo.Constraint(expr=m.made + 0.02 * m.made**2 == balance(m))
    m.meet = pyo.Constraint(expr=m.made >= m.need)
    m.cost = pyo.Objective(expr=m.a**0.7 + m.b + m.price * m.x**2 / m.a + m.y**2)
    return uq.Problem(m, NEEDS, ["a", "b"], criteria, controls=controls)


def landscape_of(problem, shrink):
    """At a design that is so much smaller than the start's, with a term for each statistic."""
    task = Task.of(problem)
    method = SmoothedProbability(task, Options())
    points = task.points(WideSobol(512))
    search = method._first_search(points)
    trials, limits = search.trials, method.limits
    design = {
        name: value * (shrink if name in task.design else 1)
        for name, value in search._start.design.items()
    }
    terms = {}
    for k, limit in enumerate(limits):
        if isinstance(limit, uq.MaxMean | uq.MaxCVaR) and trials.has_freedom:
            outputs = trials.tried(design, (), limits, points).output_under(k)
            terms[k] = priced_term(trials, k, limit, 0.3, outputs, {})
    bounds = bounds_of(trials.model.first_stage)
    return Landscape(trials, Coordinates(trials, Position(design, terms), bounds), limits, points)


LAWS = {"x": ["need"], "y": ["need", "price"]}


@pytest.mark.parametrize(
    "problem",
    [
        two_units(uq.Operable(0.9)),
        two_units(uq.Chance("meet", 0.9)),
        two_units(uq.Chance(["meet", "y <= 2.2"], 0.8), uq.MaxMean("y", 1.5)),
        two_units(uq.Chance("meet", 0.9), uq.Chance("x <= 1.3", 0.7)),
        two_units(uq.Operable(0.9), uq.MaxCVaR("y", 0.8, 2), uq.LargerIsBetter("made", 3, 1)),
        two_units(uq.Operable(0.9), controls=LAWS),
        two_units(uq.Chance("meet", 0.9), uq.RiskAverse(0.2, 0.5), controls={"x": [], "y": []}),
    ],
    ids=["operable", "priced", "joint", "two", "tail", "laws", "setpoints"],
)
def test_slopes_from_multipliers_match_differences(problem):
    landscape = landscape_of(problem, 0.9)
    x = landscape.coordinates.start
    slopes = landscape.slopes_at(x)
    count = len(landscape.limits)
    differences = []
    for step in 1e-5 * np.eye(len(x)):
        up, down = landscape.at(x + step).figures, landscape.at(x - step).figures
        differences.append(np.r_[up.objective - down.objective, up.slack_gained_on(down)] / 2e-5)
    for found, true in zip(
        [slopes.objective, *slopes.slack[:count]], np.transpose(differences), strict=True
    ):
        assert found == pytest.approx(true, abs=0.02 * np.abs(true).max() + 1e-4)
    assert np.abs(differences).max(axis=0)[:2].min() > 0


@pytest.mark.parametrize("criterion", [uq.Operable(0.95), uq.Chance("demand", 0.95)], ids=repr)
def test_thirty_design_variables_reach_the_exact_optimum(criterion):
    plant = SharedLoad(30)
    solution = uq.solve(plant.problem(criterion))
    assert solution.objective == pytest.approx(plant.optimum(0.95), rel=2e-3)
    assert plant.probability(solution.design.to_numpy()) == pytest.approx(0.95, abs=2e-3)


def test_a_batch_plant_gets_its_best_numbers_of_units():
    solution = uq.solve(batch_plant())
    assert solution.objective == pytest.approx(BATCH_PLANT_OPTIMUM, rel=1e-3)
    assert np.exp(solution.design.filter(like="units")).tolist() == pytest.approx([2, 2, 1])


def test_whole_numbers_far_from_the_start_against_every_choice():
    """Two kinds of unit share a load, and the cheaper for its size is the less sure."""
    m = model_with(need=50, a=1, b=1)
    m.n = pyo.Var("ab", bounds=(0, 30), domain=pyo.Integers)
    m.meet = pyo.Constraint(expr=7 * m.a * m.n["a"] + 4 * m.b * m.n["b"] >= m.need)
    m.cost = pyo.Objective(expr=6 * m.n["a"] + 3.9 * m.n["b"])
    laws = {"need": uq.Normal(50, 3), "a": uq.Normal(1, 0.15), "b": uq.Normal(1, 0.05)}

    def probability(a, b):
        return stats.norm.cdf((7 * a + 4 * b - 50) / np.linalg.norm([3, 1.05 * a, 0.2 * b]))

    choices = itertools.product(range(31), repeat=2)
    least = min(6 * a + 3.9 * b for a, b in choices if probability(a, b) >= 0.95)
    solution = uq.solve(uq.Problem(m, uq.Uncertainty(laws), ["n"], [uq.Operable(0.95)]))
    assert solution.objective == pytest.approx(least)
    # It has slack, and yet a cheaper design misses it.
    assert solution.limits["shadow_price"].item() > 0
    assert "moves in steps" in str(solution)


def test_a_flowsheet_is_calibrated_for_the_probability_itself():
    problem = cascade(criteria=[uq.MaxQuantile("left", 0.95, 0.1)])
    result = uq.calibrate(problem, samples=4000)
    assert result.solution.task.model.is_large and result.validation.passed
    assert "a search over the design" in str(result.solution)
    assert 0.95 < result.validation.criteria["value"].iloc[0] < 0.98


@given(st.floats(0.002, 0.3), st.floats(-0.3, 1.0))
def test_both_smoothed_quantiles_find_a_normal_one(allowed, short):
    scores, weights = WideSobol(4096).nodes(1)
    margins = scores[:, 0] - stats.norm.ppf(allowed) - short
    assert slack_by_margins(margins, allowed, weights).value == pytest.approx(-short, abs=0.03)
    one_sided = slack_by_violations(np.maximum(-margins, 0), allowed, weights)
    assert one_sided.value == pytest.approx(-short, abs=0.01)


@given(st.integers(0, 1000))
def test_a_quadratic_step_agrees_with_slsqp(seed):
    random = np.random.default_rng(seed)
    root, gradient = random.normal(size=(4, 4)), random.normal(size=4)
    hessian = root @ root.T + 0.1 * np.eye(4)
    slopes = random.normal(size=(3, 4))
    slack = random.uniform(0, 1, 3) - slopes @ random.uniform(-1, 1, 4)
    box = np.outer([-1, 1], np.ones(4))
    cuts = Cuts(np.arange(3), slack, slopes, np.zeros(3))
    step = quadratic_step(gradient, hessian, cuts, box, np.ones(3))
    peer = optimize.minimize(
        lambda p: gradient @ p + p @ hessian @ p / 2,
        np.zeros(4),
        method="SLSQP",
        bounds=box.T,
        constraints={"type": "ineq", "fun": lambda p: slack + slopes @ p},
        options={"ftol": 1e-12},
    )
    assert step.change == pytest.approx(peer.x, abs=1e-4)
    is_inside = np.abs(step.change) < 1 - 1e-6
    residual = gradient + hessian @ step.change - step.multipliers @ slopes
    assert residual[is_inside] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("power", [0.6, 1.5])
def test_a_curved_equation_on_the_design_does_not_slow_the_search(power):
    """From a plant that is far too small, each step along the cost's curve leaves that curve."""
    m = model_with(need=10)
    m.size, m.capital = (pyo.Var(bounds=(1, 500), initialize=10) for _ in range(2))
    m.duty = pyo.Var(bounds=(0, 50), initialize=3)
    m.price = pyo.Constraint(expr=m.capital == 2 + 3 * m.size**power)
    m.fits = pyo.Constraint(expr=m.duty <= m.size)
    m.meet = pyo.Constraint(expr=m.duty >= m.need)
    m.cost = pyo.Objective(expr=m.capital + 0.1 * m.duty)
    needs = uq.Uncertainty({"need": uq.Normal(10, 1)})
    problem = uq.Problem(m, needs, ["size", "capital"], [uq.Operable(0.95)])
    found = descended(landscape_of(problem, 0.15), FAR)
    design = found.position.design
    assert not found.notes
    assert design["size"] == pytest.approx(stats.norm.ppf(0.95, 10), rel=0.005)
    assert design["capital"] == pytest.approx(2 + 3 * design["size"] ** power, rel=1e-6)
