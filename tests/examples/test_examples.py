"""The paper's six cases, against an independent implementation's values."""

import numpy as np
import pandas as pd
import pytest

import uqdesign as uq
from uqdesign.examples import reactor, separation

SEPARATION = {
    "R1 column": ({"one_sided": False}, 0, (1490.86, 0, 4.6345, 0.00112, 0.70002, 0.00219)),
    "R1": ({"one_sided": False}, 1, (1505.74, 2.8318, 4.3666, 0.00220, 0.70014, 0.00334)),
    "R2": ({}, 1, (1565.24, 3.0149, 4.3883, 0.00197, 0.79369, 0.03823)),
    "R3": ({"max_std": 0.5}, 1, (1522.96, 3.1940, 4.8490, 0.00175, 0.77080, 0.00961)),
}
REACTOR = {
    "R4": ({}, (12741.4, 4.5049, 5.9799, 0.90120, 0.00819, -0.2236)),
    "R5": ({"max_std": 0.006}, (13580.7, 5.7290, 6.4160, 0.92011, 0.00600, -0.6420)),
    "R6": ({"min_conversion": 0.9}, (12952.9, 5.1292, 6.1143, 0.91216, 0.00737, -0.2298)),
}


@pytest.mark.parametrize("case", SEPARATION)
def test_separation(case, solver):
    options, flash, (profit, d_flash, d_column, *spreads) = SEPARATION[case]
    # pounce has no integers.
    fix = {"yF": flash, "yC": 1} if solver or not flash else None
    solution = uq.solve(separation.build_problem(**options), uq.SC51(), fix=fix, solver=solver)
    found = solution.moments
    assert solution.objective == pytest.approx(profit, abs=0.006)
    assert list(solution.design[["yF", "yC"]]) == [flash, 1]
    assert list(solution.design[["dF", "dC"]]) == pytest.approx([d_flash**2, d_column**2], abs=1e-3)
    assert [found.at["xA", "std"], *found.loc["xB", ["mean", "std"]]] == pytest.approx(
        spreads, abs=6e-6
    )
    assert solution.optimality == "global"


@pytest.mark.parametrize(
    ("k", "profit", "column"),
    [(1, 1731.50, 0), (4, 1602.15, 0), (8, 1540.52, 1), (1024, 1500.52, 1)],
)
def test_the_structure_changes_with_the_loss(k, profit, column):
    solution = uq.solve(separation.build_problem(k, one_sided=False), uq.SC51())
    assert solution.objective == pytest.approx(profit, abs=0.006)
    assert list(solution.design[["yF", "yC"]]) == [1, column]


@pytest.mark.parametrize("case", REACTOR)
def test_reactor(case, solver):
    options, (cost, volume, area, mean, std, skewness) = REACTOR[case]
    solution = uq.solve(reactor.build_problem(**options), uq.SC51(), solver=solver)
    assert solution.objective == pytest.approx(cost, abs=0.06)
    assert list(solution.design) == pytest.approx([volume, area], abs=1e-4)
    assert list(solution.moments.loc["xA"])[:2] == pytest.approx([mean, std], abs=6e-6)
    assert solution.moments.at["xA", "skewness"] == pytest.approx(skewness, abs=1e-4)
    assert solution.optimality == "local"


def test_the_papers_own_design_gives_its_moments():
    solution = uq.solve(reactor.build_problem(), uq.SC51(), fix={"V": 4.497, "A": 7.760})
    assert solution.objective == pytest.approx(13088.1, abs=0.06)
    assert list(solution.moments.loc["xA"])[:2] == pytest.approx([0.9007, 0.0082], abs=2e-4)


@pytest.mark.parametrize(("limit", "probability"), [(0.90, 0.0562), (0.93, 0.0567), (0.96, 0.0571)])
def test_equation_17(limit, probability):
    solution = uq.solve(reactor.build_problem(min_conversion=limit), uq.SC51())
    assert solution.gram_charlier("xA").cdf(limit) == pytest.approx(probability, abs=6e-5)


def test_r5_keeps_its_spread_under_the_implied_policy(r5):
    validation = uq.validate(r5, samples=200_000)
    assert validation.moments.at["xA", "std"] == pytest.approx(0.0061, abs=4e-5)
    assert validation.objective.low <= 13545 <= validation.objective.high
    below = validation.probability_below("xA", 0.9)
    assert below.low <= 0.0028 <= below.high
    assert validation.criteria["verdict"].tolist() == ["violated", "met"]


def test_r6_misses_its_limit(r6):
    validation = uq.validate(r6)
    row = validation.criteria.iloc[0]
    assert row.low <= 0.0553 <= row.high
    assert (row.required, round(row.predicted, 4), row.verdict) == (0.05, 0.0562, "violated")
    assert not validation.passed
    assert validation.infeasible == 1 and "upper bound of T1" in validation.blocking


def test_the_policy_returns_the_solved_points(r5):
    replayed = r5.operate(r5.points.values)
    pd.testing.assert_frame_equal(replayed.drop(columns="status"), r5.policy, rtol=1e-5)


def test_both_back_ends_operate_alike(r5):
    other = uq.solve(r5.problem, uq.SC51(), solver="pounce")
    samples = reactor.inputs.sample(10)
    pd.testing.assert_frame_equal(other.operate(samples), r5.operate(samples), rtol=1e-4)


def test_operation_crosses_equal_approach_temperatures(r6):
    validation = uq.validate(r6, samples=20_000, min_feasibility=0.9)
    gap = validation.samples.eval("(T1 - Tw2) - (T2 - Tw1)")
    assert gap.min() < 0 < gap.max() and np.abs(gap).min() < 0.05
    assert validation.failed == 0
