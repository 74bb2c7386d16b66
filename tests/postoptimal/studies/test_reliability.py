from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from rare_problems import CASES, HARDER, any_of, plane
from reliability_designs import capacity_with_backup, youn_and_choi
from scipy import stats

import uqdesign as uq

ONE = uq.Uncertainty({"x": uq.Normal(10, 2)})
X = uq.Response(lambda s: s["x"], ONE, "x")


@pytest.mark.parametrize("name", [*CASES, "plane, 100 inputs", "a count and a normal"])
def test_against_closed_forms_within_the_budget(name):
    case, calls = (CASES | HARDER)[name], []
    counted = case._replace(margin=lambda x: calls.append(len(x)) or case.margin(x))
    found = uq.failure_probability(counted.response(), below=0, samples=5000)
    assert sum(calls) == found.evaluations <= 5000
    assert abs(found.value - case.truth) < 1.5 * (found.high - found.value) < 0.6 * case.truth


def test_regions_are_in_the_users_units():
    found = uq.failure_probability(X, below=1, above=20)
    tails = stats.norm.sf([4.5, 5])
    assert found.beta == pytest.approx(stats.norm.isf(tails.sum()), abs=0.01)
    assert found.regions["x"].tolist() == pytest.approx([1, 20], abs=0.1)
    assert found.regions["share"].tolist() == pytest.approx(tails / tails.sum(), abs=0.01)
    assert isinstance(found, uq.Estimate) and "x < 1 or x > 20" in repr(found)
    assert len(uq.plot(found).axes) == 2
    assert len(uq.failure_probability(any_of(10, [5, 5.1, 5.2]).response(), below=0).regions) == 3


def test_a_seed_fixes_it_whatever_the_executor():
    response = plane(3, 4).response()
    with ThreadPoolExecutor(2) as pool:
        assert uq.failure_probability(response, below=0, executor=pool).value == (
            uq.failure_probability(response, below=0).value
        )


def test_no_failure_gives_only_a_bound():
    bounded = uq.Response(lambda s: np.tanh(s["x"]), ONE)
    with pytest.warns(uq.UqDesignWarning, match="No failure was found"):
        found = uq.failure_probability(bounded, above=2)
    assert found.value == 0 and 1e-4 < found.high < 1e-2 and found.regions.empty
    assert len(uq.plot(found).axes) == 1


def test_uneven_weights_are_owned_up_to():
    case = HARDER["six of ten units out"]
    with pytest.warns(uq.UqDesignWarning, match="too uneven"):
        found = uq.failure_probability(case.response(), below=0)
    assert not found.trusted and found.low <= case.truth <= found.high


def test_a_sample_with_no_value_counts_as_a_failure():
    with pytest.warns(uq.UqDesignWarning, match="no value"):
        found = uq.failure_probability(uq.Response(lambda s: np.sqrt(s["x"]), ONE), above=5)
    assert found.value == pytest.approx(stats.norm.sf(5), rel=0.1)


def test_a_table_is_counted():
    table = uq.Scenarios(pd.DataFrame({"x": [1.0, 2, 3, 4]}))
    found = uq.failure_probability(uq.Response(lambda s: s["x"], table), above=3.5)
    assert (found.low, found.high, found.regions["x"].tolist()) == (0.25, 0.25, [4])


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "Say where"), ({"below": 5, "above": 1}, "swapped"), ({"below": 0, "samples": 9}, "200")],
)
def test_bad_arguments(options, words):
    with pytest.raises(uq.InputError, match=words):
        uq.failure_probability(X, **options)


def test_inoperability_and_its_verdict():
    design = capacity_with_backup(4.5, "Operable")
    for capacity, verdict in ((470, "met"), (420, "violated")):
        solution = uq.evaluate(design.problem, {"capacity": capacity})
        truth = design.failing([capacity])[0]
        validation = uq.validate(solution, samples=5000)
        row = validation.criteria.loc["feasibility"]
        assert (row["verdict"], row["method"]) == (verdict, "importance sampling")
        assert row["beta"] == pytest.approx(stats.norm.isf(truth), abs=0.02)
        assert 1 - validation.feasibility.value == pytest.approx(truth, rel=0.06)
        assert "reliability index" in repr(validation)
    assert uq.failure_probability(solution).value == pytest.approx(truth, rel=0.03)
    with pytest.warns(uq.UqDesignWarning, match="cannot be operated"):
        above = uq.failure_probability(solution, "backup", above=79.9, samples=3000)
    assert above.value == pytest.approx(truth, rel=0.06)


@pytest.mark.parametrize("beta", [2, 5])
def test_calibration_is_safe_and_near_the_optimum(beta):
    design = youn_and_choi(beta)
    result = uq.calibrate(design.problem)
    found = result.solution.design.to_numpy()
    assert result.validation.passed and design.failing(found).max() < stats.norm.sf(beta)
    assert design.cost(found) < 1.006 * design.optimum


def test_solve_reaches_a_rare_chance():
    design = capacity_with_backup(5)
    assert uq.solve(design.problem).objective == pytest.approx(design.optimum, rel=2e-3)


def test_many_ways_to_fail_are_all_found():
    inputs = uq.Uncertainty({f"z{i}": uq.Normal(0, 1) for i in range(24)})
    found = uq.failure_probability(uq.Response(lambda z: z.max(axis=1), inputs), above=5)
    assert found.value == pytest.approx(24 * stats.norm.sf(5), rel=0.15)
