import pyomo.environ as pyo
import pytest
from cases import capacity, model_with, newsvendor, tracking
from scipy import stats

import uqdesign as uq
from uqdesign.examples import reactor


@pytest.mark.parametrize("seed", range(4))
def test_the_newsvendor_is_not_left_to_a_cubature(seed):
    solution = uq.solve(newsvendor(), seed=seed)
    assert solution.design["q"] == pytest.approx(56.604, rel=0.005)
    assert abs(solution.objective / 1.99761 - 1) <= solution.integration_error <= 1e-3
    assert f"Sobol(n={len(solution.points)}" in str(solution) and "integration error" in str(
        solution
    )


def test_a_smooth_problem_keeps_its_cubature():
    solution = uq.solve(tracking([uq.MaxStd("x", 1)]))
    assert solution.rule == uq.SC51() and solution.objective == pytest.approx(1)


def test_no_cubature_that_misses_a_variance_is_chosen():
    names = list("abcde")
    m = model_with(**dict.fromkeys(names, 0))
    m.cost = pyo.Objective(expr=sum(m.component(name) for name in names) ** 2)
    solution = uq.solve(uq.Problem(m, uq.Uncertainty(dict.fromkeys(names, uq.Uniform(-1, 1)))))
    assert solution.objective == pytest.approx(5 / 3, rel=1e-3)


def test_the_reactors_true_cost_is_within_a_thousandth_of_the_best():
    problem, common = (
        reactor.build_problem(),
        uq.Sobol(16_384, seed=9).points(reactor.inputs).values,
    )

    def true_cost(solution):
        return (
            solution.operate(common)
            .eval("cost + 6.4e6 * ((0.9 - xA + abs(0.9 - xA)) / 2) ** 2")
            .mean()
        )

    best = uq.solve(problem, uq.Sobol(16_384, seed=1))
    assert [best.objective, *best.design] == pytest.approx([12720, 4.534, 5.90], rel=2e-3)
    assert true_cost(uq.solve(problem)) < 1.001 * true_cost(best)


def test_a_design_set_by_the_most_extreme_point_stops_and_says_so():
    with pytest.warns(uq.UqDesignWarning, match="most extreme point.*'D'.*MinQuantile"):
        solution = uq.solve(capacity())
    assert len(solution.points) == 1024 and "extreme" in str(solution)


def test_a_hard_constraint_on_a_bounded_parameter_converges():
    assert uq.solve(capacity(uq.Uniform(40, 60))).design["V"] == pytest.approx(60, abs=0.03)


def test_a_refinement_that_turns_infeasible_keeps_the_last_design():
    with pytest.warns(uq.UqDesignWarning, match="Refinement stopped at 256 points"):
        uq.solve(
            capacity(most=uq.Sobol(256).points(capacity().inputs).values["D"].max() + 0.01),
            max_points=16384,
        )


def test_the_budget_is_kept_and_reported():
    with pytest.warns(uq.UqDesignWarning, match="budget of 100 points"):
        solution = uq.solve(newsvendor(), max_points=100, tolerance=1e-6)
    assert len(solution.points) == 64 and solution.integration_error > 1e-6


def test_validation_says_when_the_users_rule_mispredicts():
    coarse, fine = (
        uq.validate(uq.solve(newsvendor(), rule)) for rule in (uq.SC51(), uq.Sobol(1024))
    )
    assert not coarse.objective_agrees and "outside the Monte Carlo interval" in " ".join(
        str(coarse).split()
    )
    assert fine.objective_agrees and "outside" not in str(fine)


def test_a_rare_event_that_the_points_miss_is_not_called_converged():
    problem = newsvendor(demand=stats.bernoulli(1e-7))
    with pytest.warns(uq.UqDesignWarning, match="miss the rare values of 'D'"):
        solution = uq.solve(problem, max_points=1024)
    with pytest.warns(uq.UqDesignWarning, match="missed the rare values of 'D'"):
        uq.optimality_gap(solution, replications=2)
