import numpy as np
import pytest
from cases import backed_up, capacity, days, farmer, newsvendor, shifted, standard_normals, tracking
from scipy import stats

import uqdesign as uq
from uqdesign.examples import reactor, separation


def newsvendor_cost(q):
    u = (q - 50) / 8
    return 0.18 * (q - 50) + 0.88 * 8 * (stats.norm.pdf(u) - u * stats.norm.sf(u))


def test_rules_compared_on_a_problem():
    rules = [uq.ProductGauss(3), uq.ProductGauss(5), uq.MonteCarlo(50), uq.SC51, uq.AllScenarios()]
    with pytest.raises(uq.InputError, match="must be a rule"):
        uq.compare_rules(newsvendor(), rules)
    comparison = uq.compare_rules(newsvendor(), rules[:3] + rules[4:], reference_points=1024)
    table, reference = comparison.table, comparison.reference
    assert (
        abs(reference.at["design q", "value"] - 56.604) < reference.at["design q", "error"] < 0.05
    )
    assert table["points"].tolist()[:3] == [3, 5, 50] and (table["seconds"].iloc[:3] > 0).all()
    assert table["design_error"].tolist()[:2] == pytest.approx(
        [6.604 / 56.604, 4.241 / 56.604], rel=0.02
    )
    true = newsvendor_cost(np.array([50, 60.845]))
    assert table["true_objective"].tolist()[:2] == pytest.approx(true, rel=1e-3)
    assert table["regret"].tolist()[:2] == pytest.approx(true - 1.99761, rel=0.01)
    assert "needs Scenarios" in table["note"].iloc[3] and "needs Scenarios" in str(comparison)


def test_rules_compared_on_a_response():
    response = uq.Response(lambda z: 10 + z.sum(axis=1), standard_normals(4))
    table = uq.compare_rules(response, [uq.SC51(), uq.MonteCarlo(100)], replicates=400).table
    assert table["mean_error"].iloc[0] < 1e-4
    assert table["mean_error"].iloc[1] == pytest.approx(2 / 10 / 10, rel=0.1)


def test_the_farmers_value_of_information(linear_solver):
    found = uq.value_of_information(farmer(), solver=linear_solver)
    assert (found.vss, found.evpi) == pytest.approx((1150, 7015.56), abs=0.01)
    assert not found.notes and np.isnan(found.setpoint_price)


def test_the_price_of_a_fixed_setpoint():
    found = uq.value_of_information(tracking([]), uq.SC51(), setpoints=["x"])
    assert (found.vss, found.evpi, found.setpoint_price) == pytest.approx((0, 0, 4), abs=1e-6)
    with pytest.raises(uq.InputError, match="'q', which is not an operating variable"):
        uq.value_of_information(newsvendor(), setpoints=["q"])


def test_an_inoperable_nominal_design():
    with pytest.warns(uq.UqDesignWarning, match="nominal design cannot be operated"):
        found = uq.value_of_information(capacity(), uq.SC51())
    assert found.vss == np.inf and found.evpi == pytest.approx(8 * 3**0.5)


@pytest.mark.parametrize(
    ("problem", "note"), [(reactor.problem, "local optima"), (separation.problem, "upper bound")]
)
def test_failed_assumptions_are_stated(problem, note):
    with pytest.warns(uq.UqDesignWarning):
        found = uq.value_of_information(problem, uq.SC51())
    assert found.evpi > 0 and found.vss > 0
    assert note in " ".join(found.notes) and "Statistical limits" in str(found)


def test_the_gap_of_a_poor_design_and_of_a_good_one():
    poor, good = (
        uq.optimality_gap(uq.solve(newsvendor(), rule)) for rule in (uq.SC51(), uq.Sobol(512))
    )
    true = newsvendor_cost(50) - 1.99761
    assert poor.value == pytest.approx(true, rel=0.01) and poor.high > 0.999 * true
    assert good.low == 0 and good.high < 1e-3


def test_the_gap_on_scenarios_is_exact():
    gap = uq.optimality_gap(uq.solve(farmer(), uq.Nominal()))
    assert (gap.low, gap.value, gap.high) == pytest.approx([1150] * 3)


def test_the_gap_states_its_failed_assumptions(r6):
    with pytest.warns(uq.UqDesignWarning):
        gap = uq.optimality_gap(r6, replications=3, points=60)
        lossy = uq.optimality_gap(uq.solve(capacity(), uq.Nominal()), replications=2, points=20)
    assert "statistical limits" in repr(gap) and "local optima" in repr(gap) and gap.high < 100
    assert "operated at 20 of the points" in repr(lossy)


def test_a_sweep_marks_what_it_cannot_solve():
    found = uq.sweep(
        lambda limit: shifted([uq.MinMean("y", limit)]), [1, 500, 3, np.nan], uq.SC51()
    )
    assert found.table["status"].tolist() == ["optimal", "infeasible", "optimal", "invalid"]
    assert found.table["d"].tolist() == pytest.approx([1, np.nan, 3, np.nan], nan_ok=True)
    assert (
        found.solutions[1] is None and "nearest one can get is 100" in found.table["message"][500]
    )
    with pytest.raises(uq.ModelError, match="no 'why'"):
        uq.sweep(lambda limit: shifted([uq.MinMean("why", limit)]), [1, 2])


def test_the_gap_of_a_pinned_design_is_to_the_free_optimum():
    pinned = uq.solve(newsvendor(), uq.SC51(), fix={"q": 70})
    assert uq.optimality_gap(pinned).value == pytest.approx(newsvendor_cost(70) - 1.99761, rel=0.01)
    assert uq.optimality_gap(pinned, keep_fixed=True).high < 1e-9


def test_rules_are_compared_on_a_table_with_a_noisy_sensor():
    plain = backed_up(demand=days(np.linspace(80, 120, 20)))
    controls = {"backup": [uq.Measured("demand", 0.5)]}
    problem = uq.Problem(plain.model, plain.inputs, ["capacity"], controls=controls)
    found = uq.compare_rules(problem, [uq.Sobol(32)], replicates=1, reference_points=32)
    ratio = uq.solve(problem, uq.Sobol(32)).objective / found.reference.at["objective", "value"]
    assert found.table["objective_error"].iloc[0] == pytest.approx(abs(ratio - 1))


def test_the_gap_of_a_reduced_table_says_which_rows_it_holds_for():
    solution = uq.solve(backed_up(demand=days(np.linspace(80, 120, 50)).reduced(6)))
    with pytest.warns(uq.UqDesignWarning, match="the 6 scenarios that were kept.*not for the 50"):
        assert uq.optimality_gap(solution).notes


HUGE = 10**10


@pytest.mark.parametrize(
    "request_",
    [
        lambda s: uq.solve(s.problem, max_points=HUGE),
        lambda s: uq.calibrate(s.problem, samples=HUGE),
        lambda s: uq.validate(s, samples=1e300),
        lambda s: uq.failure_probability(s, samples=HUGE),
        lambda s: uq.optimality_gap(s, replications=HUGE),
        lambda s: uq.optimality_gap(s, points=HUGE),
        lambda s: uq.compare_rules(s.problem, [uq.Sobol(8)], replicates=HUGE),
        lambda s: uq.compare_rules(s.problem, [uq.Sobol(8)], reference_points=HUGE),
        lambda s: uq.sweep(lambda value: s.problem, range(HUGE)),
        lambda s: uq.sobol_indices(s.response("backup"), HUGE),
        lambda s: uq.shapley_effects(s.response("backup"), HUGE),
    ],
)
def test_every_count_has_a_ceiling(request_):
    with pytest.raises(uq.InputError, match="the limit of"):
        request_(uq.solve(backed_up(), uq.Sobol(8)))
