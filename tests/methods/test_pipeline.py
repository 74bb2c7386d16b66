"""What every method gets from the pipeline: the wrappers, the final check, and the arguments."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import backed_up, days, in_one_line, model_with, shifted
from scipy.stats import norm

import uqdesign as uq
from uqdesign.methods import Options, solve_task
from uqdesign.methods.extensive import ExtensiveForm
from uqdesign.problem import Task, assemble

DAYS = days(np.linspace(80, 120, 20))
BOX = uq.Flexible({"demand": (50, 180)})
UNIFORM = uq.Uncertainty({"demand": uq.Uniform(80, 120)})


def dishonest(**changes):
    """A method that alters the optimum's values, and still claims a global optimum."""

    class Dishonest(ExtensiveForm):
        def solve(self, limits, rule, points, patient):
            candidate = super().solve(limits, rule, points, patient)
            record = candidate.draft.record
            record = replace(record, values=record.values | changes)
            return replace(candidate, draft=assemble(self.task, rule, points, record))

    return Options(methods=[Dishonest])


def test_a_design_that_breaks_its_own_constraint_is_never_returned():
    task = Task.of(backed_up(demand=DAYS, land=110))
    with pytest.raises(uq.InfeasibleError, match="satisfies 'land'.*misses it by 5"):
        solve_task(task, dishonest(capacity=115.0))


@pytest.mark.parametrize(
    ("criteria", "changes", "doubt"),
    [
        ([], {"capacity": 90.0}, "'meet' is missed by"),
        ([uq.MaxMean("backup", 1)], {"backup": np.full(20, 25.0)}, "mean of backup <= 1 is missed"),
    ],
)
def test_a_claim_that_does_not_hold_is_unproven_and_says_why(criteria, changes, doubt):
    solution = solve_task(Task.of(backed_up(criteria, DAYS)), dishonest(**changes))
    assert (solution.optimality, solution.bound) == ("unproven", None)
    assert doubt in solution.notes[0] and "not shown to be feasible" in in_one_line(solution)


def test_if_every_method_refuses_the_error_has_each_reason():
    with pytest.raises(uq.InputError) as error:
        uq.solve(backed_up([uq.Chance("meet", 0.9)]), uq.SC51())
    assert str(error.value).startswith("SC51() cannot count a probability")
    assert "needs a table" in str(error.value) and "extensive form" in str(error.value)


@pytest.mark.parametrize("demand", [DAYS, UNIFORM], ids=["table", "distribution"])
@pytest.mark.parametrize("other", [uq.Chance("backup <= 25", 0.9), uq.Operable(0.9)], ids=repr)
def test_flexible_holds_under_every_method(demand, other, tmp_path):
    """The box reaches 180 and the backup 30, so the capacity is 150."""
    problem = backed_up([BOX, other], demand)
    solution = uq.solve(problem)
    assert solution.design["capacity"] == pytest.approx(150, rel=1e-4)
    solution.save(tmp_path / "saved.json")
    assert uq.load(tmp_path / "saved.json", problem).objective == solution.objective


def test_the_studies_keep_flexible():
    problem, rule = backed_up([BOX], UNIFORM), uq.Sobol(32)
    model = uq.formulate(problem, rule)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.objective) == pytest.approx(150)
    gap = uq.optimality_gap(uq.solve(problem, rule), replications=2)
    assert gap.value == pytest.approx(0, abs=1e-6)
    # A fixed backup must be 30 to reach 180 with that capacity, or the capacity must be 180.
    assert uq.value_of_information(problem, rule, setpoints=["backup"]).setpoint_price == (
        pytest.approx(30)
    )


def rated(criteria):
    """A rating of at most 353 must cover Normal(350, 2), which it can on Φ(1.5) of the days."""
    m = model_with(temperature=350)
    m.rating = pyo.Var(bounds=(0, 1000))
    m.material = pyo.Constraint(expr=m.rating <= 353)
    m.covers = pyo.Constraint(expr=m.rating >= m.temperature)
    m.cost = pyo.Objective(expr=m.rating)
    return uq.Problem(m, uq.Uncertainty({"temperature": uq.Normal(350, 2)}), ["rating"], criteria)


@pytest.mark.parametrize(
    ("verb", "criteria"), [(uq.solve, [uq.Chance("covers", 0.99)]), (uq.calibrate, [])]
)
def test_the_search_never_trades_a_hard_constraint_for_a_probability(verb, criteria):
    with pytest.raises(uq.InfeasibleError, match="highest probability") as error:
        verb(rated(criteria))
    highest = float(str(error.value).split("can be had is ")[1][:5])
    assert highest == pytest.approx(norm.cdf(1.5), abs=1e-3)


def test_the_search_keeps_an_equation_on_the_design():
    m = model_with(demand=100)
    m.a, m.b = pyo.Var(bounds=(0, 200)), pyo.Var(bounds=(0, 200))
    m.ratio = pyo.Constraint(expr=m.a**2 == 50 * m.b)
    m.meet = pyo.Constraint(expr=m.a + m.b >= m.demand)
    m.cost = pyo.Objective(expr=m.a + 2 * m.b)
    inputs = uq.Uncertainty({"demand": uq.Normal(100, 10)})
    a, b = uq.solve(uq.Problem(m, inputs, ["a", "b"], [uq.Chance("meet", 0.9)])).design
    assert a**2 == pytest.approx(50 * b, rel=1e-6)
    assert a + b == pytest.approx(norm.ppf(0.9, 100, 10), rel=1e-3)


@pytest.mark.parametrize("criterion", [uq.Chance("meet", 0.9), uq.Operable(0.9)], ids=repr)
def test_an_integer_design_is_calibrated_for_a_probability(criterion):
    """The 90 % quantile of the demand is 119.2. Calibration's margin may add a unit."""
    m = model_with(demand=100)
    m.units = pyo.Var(bounds=(0, 100), domain=pyo.Integers)
    m.meet = pyo.Constraint(expr=10 * m.units >= m.demand)
    m.cost = pyo.Objective(expr=m.units)
    problem = uq.Problem(m, uq.Uncertainty({"demand": uq.Normal(100, 15)}), ["units"], [criterion])
    calibration = uq.calibrate(problem)
    assert calibration.solution.design["units"] == 12 and calibration.validation.passed


def test_a_chance_on_a_table_keeps_its_bound_at_a_gap():
    m = pyo.ConcreteModel()
    m.share = pyo.Param(range(4), initialize=1, mutable=True)
    m.size = pyo.Var(range(4), bounds=(0, 100))
    m.meet = pyo.Constraint(expr=sum(m.share[k] * m.size[k] for k in range(4)) >= 10)
    m.cost = pyo.Objective(expr=sum(m.size.values()))
    shares = np.random.default_rng(1).uniform(0.2, 2, (40, 4))
    table = uq.Scenarios(pd.DataFrame(shares, columns=[f"share[{k}]" for k in range(4)]))
    problem = uq.Problem(m, table, ["size"], [uq.Chance("meet", 0.8)])
    rough = uq.solve(problem, mip_gap=0.4)
    assert rough.optimality == "unproven"
    assert 0.6 * rough.objective <= rough.bound <= uq.solve(problem).objective


def test_max_points_and_tolerance_hold_under_a_chance():
    problem = backed_up([uq.Chance("meet", 0.9)])
    assert len(uq.solve(problem, max_points=512).points) == 512
    with pytest.warns(uq.UqDesignWarning, match="budget of 512 points was reached"):
        uq.solve(problem, tolerance=1e-6, max_points=512)
    with pytest.warns(uq.UqDesignWarning, match="no effect with a rule"):
        uq.solve(problem, uq.Sobol(256), tolerance=0.1)
    with pytest.raises(uq.InputError, match="more than max_points"):
        uq.solve(backed_up([uq.Chance("meet", 0.9)], DAYS), max_points=8)


def test_an_argument_that_could_not_be_used_is_in_the_notes(tmp_path):
    problem = shifted([uq.MinQuantile("y", 0.05, 0)])
    with ThreadPoolExecutor(1) as pool:
        assert not uq.solve(problem, executor=pool).notes
        unused = uq.solve(problem, uq.Sobol(16), seed=3, executor=pool)
    assert "executor was not used" in unused.notes[0] and "seed did not move" in unused.notes[1]
    unused.save(tmp_path / "saved.json")
    assert uq.load(tmp_path / "saved.json", problem).notes == unused.notes
    assert "SC51() was not used" in in_one_line(uq.calibrate(problem, uq.SC51(), samples=20_000))


@pytest.mark.parametrize("has_second_balance", [True, False])
def test_a_lost_equation_shows_in_the_printed_solution(has_second_balance):
    m = model_with(k=2)
    m.volume = pyo.Var(bounds=(1, 100), initialize=10)
    m.middle, m.outlet = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.first = pyo.Constraint(expr=10 * (1 - m.middle) == m.k * m.volume * m.middle)
    if has_second_balance:
        m.second = pyo.Constraint(expr=10 * (m.middle - m.outlet) == m.k * m.volume * m.outlet)
    m.cost = pyo.Objective(expr=m.volume + 100 * m.outlet)
    problem = uq.Problem(m, uq.Uncertainty({"k": uq.Uniform(1, 3)}), ["volume"])
    text = in_one_line(uq.solve(problem, uq.Sobol(8)))
    if has_second_balance:
        assert "no degrees of freedom" in text
    else:
        assert "1 degree of freedom. The optimiser sets 'outlet' freely" in text
