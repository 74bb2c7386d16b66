"""A boiler with a backup on ten weighted days, whose optima follow by arithmetic."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with

import uqdesign as uq

DEMANDS = [60, 80, 90, 100, 110, 120, 130, 140, 150, 200]
# The first seven sum to just under 0.9 in floating point.
WEIGHTS = [0.05, 0.1, 0.15, 0.2, 0.2, 0.1, 0.1, 0.05, 0.03, 0.02]
DAYS = uq.Scenarios(pd.DataFrame({"d": DEMANDS}), WEIGHTS)


def boiler(domain=pyo.Integers, most_backup=30):
    m = model_with(d=100)
    m.n = pyo.Var(bounds=(0, 30), domain=domain, initialize=10)
    m.b = pyo.Var(bounds=(0, most_backup), initialize=0)
    m.meet = pyo.Constraint(expr=10 * m.n + m.b >= m.d)
    m.cost = pyo.Objective(expr=10 * m.n + 3 * m.b)
    return m


@pytest.mark.filterwarnings("ignore:The Gram")
def test_a_quantile_on_the_edge_of_a_row_is_calibrated_onto_that_row():
    """Nine days in ten have a demand of at most 130, of which the backup may cover 5."""
    problem = uq.Problem(boiler(pyo.Reals, 200), DAYS, ["n"], [uq.MaxQuantile("b", 0.9, 5)])
    solution = uq.calibrate(problem).solution
    assert solution.design["n"] == pytest.approx(12.5, rel=1e-5)
    assert any("as calibration imposed them" in note for note in solution.notes)


def test_a_law_under_a_chance_does_as_well_as_perfect_information():
    """Eleven units, with a backup of 10 and of 20 on a tenth of the days each, and of 30 after."""
    problem = uq.Problem(boiler(), DAYS, ["n"], [uq.Chance("meet", 0.9)], controls={"b": ["d"]})
    solution = uq.solve(problem)
    assert solution.design["n"] == 11
    assert solution.objective == pytest.approx(110 + 3 * (1 + 2 + 3), rel=1e-6)


def test_a_box_that_a_chance_takes_a_constraint_out_of_is_warned_of():
    criteria = [uq.Chance("meet", 0.9), uq.Flexible({"d": (50, 180)})]
    with pytest.warns(uq.UqDesignWarning, match="Flexible does not cover 'meet'"):
        uq.solve(uq.Problem(boiler(), DAYS, ["n"], criteria))


def test_the_report_does_not_call_a_chance_free_for_want_of_a_shadow_price(tmp_path):
    solution = uq.solve(uq.Problem(boiler(), DAYS, ["n"], [uq.Chance("meet", 0.9)]))
    uq.write_report(tmp_path / "report.html", solution, uq.validate(solution))
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "moves in steps" in page and "costs nothing" not in page


def test_slips_in_a_criterion_are_named():
    with pytest.raises(uq.ModelError, match="with the = sign last"):
        uq.Problem(boiler(), DAYS, ["n"], [uq.Chance("b =< 5", 0.9)])
    with pytest.raises(uq.InputError, match=r"as in Operable\(...\)"):
        uq.Problem(boiler(), DAYS, ["n"], [uq.Operable])
