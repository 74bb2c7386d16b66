from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import capacity, model_with, shifted
from scipy import stats

import uqdesign as uq

# y ~ N(10, 2), at a cost of 10 + (y − 10)₊².
LIMITS = [
    uq.MinMean("y", 0),
    uq.MaxStd("y", 9),
    uq.MinQuantile("y", 0.3, 8),
    uq.MaxCVaR("y", 0.8, 99),
]
TRUTHS = [12, 10, 2, stats.norm.cdf(-1), 10 + 2 * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2]


@pytest.fixture(scope="module")
def solution():
    return uq.solve(shifted([uq.SmallerIsBetter("y", 10, 1), *LIMITS]), uq.SC51(), fix={"d": 10})


def estimates(validation):
    rows = validation.criteria[["value", "low", "high"]].to_numpy()[:-1]
    return np.vstack([list(vars(validation.objective).values()), rows])


def width(estimate):
    return estimate.high - estimate.low


@pytest.mark.parametrize(
    "guess",
    [lambda x: 13 - x["p"] ** 2, lambda x: 10.3 + 0.8 * x["p"] + np.sin(x["p"]) / 3],
    ids=["wrong", "rough"],
)
def test_a_wrong_surrogate_leaves_estimates_unbiased_and_intervals_honest(solution, guess):
    surrogate = {"y": uq.Response(guess, solution.problem.inputs)}
    runs = np.array(
        [
            estimates(uq.validate(solution, samples=500, seed=k, surrogate=surrogate))
            for k in range(60)
        ]
    )
    value, low, high = runs.transpose(2, 0, 1)
    assert (np.abs(value.mean(axis=0) - TRUTHS) < 3.5 * value.std(axis=0) / np.sqrt(60)).all()
    assert (((low <= TRUTHS) & (high >= TRUTHS)).mean(axis=0) > 0.86).all()


def test_a_perfect_surrogate_still_has_binomial_bounds(solution):
    surrogate = {"y": uq.Response(lambda x: 10 + x["p"], solution.problem.inputs)}
    validation = uq.validate(solution, samples=1000, surrogate=surrogate)
    below = validation.probability_below("y", 8)
    assert width(below) > 2 * (1 - 0.025 ** (1 / 1000)) and below.low < TRUTHS[3] < below.high
    assert estimates(validation)[:, 0] == pytest.approx(TRUTHS, rel=1e-3)


def test_inoperable_samples_with_a_surrogate():
    solution = uq.solve(capacity(), uq.Nominal(), fix={"V": 58})
    validation = uq.validate(solution, samples=600, surrogate=uq.PolynomialChaos)
    conditional = 58 + 0.1 * stats.truncnorm(-9, 1, 50, 8).mean()
    assert validation.objective.low < conditional < validation.objective.high
    assert validation.feasibility.low < stats.norm.cdf(1) < validation.feasibility.high


@pytest.mark.parametrize("kind", [uq.PolynomialChaos, uq.GaussianProcess])
def test_r6_needs_far_fewer_true_solves(r6, kind):
    validate = partial(uq.validate, r6, min_feasibility=0.9)
    runs = [validate(samples=2000, seed=seed, surrogate=kind) for seed in range(3)]
    assert all(len(run.samples) == run.tiers.sum() == 2000 for run in runs)
    plain = validate(samples=100_000).objective
    assert np.median([width(run.objective) for run in runs]) < width(plain)
    plain = validate(samples=20_000).probability_below("xA", 0.9)
    assert np.median([width(run.probability_below("xA", 0.9)) for run in runs]) < width(plain)
    assert np.mean([run.objective.value for run in runs]) == pytest.approx(12947, abs=10)


def test_a_surrogate_may_not_check_itself(solution):
    first = uq.validate(solution, samples=100, surrogate=uq.PolynomialChaos)
    fitted = uq.PolynomialChaos.from_runs(first.samples, solution.problem.inputs, "y")
    with pytest.raises(uq.InputError, match="another seed"):
        uq.validate(solution, samples=100, surrogate={"y": fitted})


@pytest.mark.parametrize(
    ("surrogate", "samples", "message"),
    [("chaos", 100, "the class itself"), (uq.PolynomialChaos, 10, "at least 40")],
)
def test_wrong_input_is_named(solution, surrogate, samples, message):
    with pytest.raises(uq.InputError, match=message):
        uq.validate(solution, samples=samples, surrogate=surrogate)


def test_the_default_budget_can_pass_and_advice_counts_every_solve(solution):
    assert uq.validate(solution, surrogate=uq.PolynomialChaos).passed
    short = uq.validate(solution, samples=4000, surrogate=uq.PolynomialChaos)
    needed = int(short.criteria.at["feasibility", "samples_to_decide"])
    assert (
        not short.passed
        and uq.validate(solution, samples=needed, surrogate=uq.PolynomialChaos).passed
    )


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_surrogates_objective_has_the_models_sense(sense):
    """The objective and the loss vary alike, so with one sign dropped they would cancel."""
    m = model_with(p=0)
    m.y = pyo.Expression(expr=m.p)
    m.objective = pyo.Objective(expr=sense * m.p**2, sense=sense)
    problem = uq.Problem(
        m, uq.Uncertainty({"p": uq.Normal(0, 1)}), [], [uq.NominalIsBest("y", 0, 1)]
    )
    solution = uq.solve(problem, uq.SC51())
    found = uq.validate(solution, samples=600, surrogate=uq.PolynomialChaos).objective
    assert found.low < 2 * sense < found.high
    assert width(found) < width(uq.validate(solution, samples=600).objective) / 5
