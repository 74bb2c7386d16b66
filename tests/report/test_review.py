"""What a design review reads: its order, its labels, its costs, and the workbook."""

import html
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import uqdesign as uq
from uqdesign.postoptimal.studies import cost_split, nominal_validation
from uqdesign.report._controls import controls_of
from uqdesign.report._review import Section
from uqdesign.report._style import wrapped
from uqdesign.report._workbook import as_workbook

DEMAND = uq.Uncertainty({"demand": uq.Uniform(np.float64(50), np.float64(150))})


def plant(criteria=(), doc="Plant size"):
    """A unit costs 2, through a costing block, and a unit bought in costs 8."""
    m, u = pyo.ConcreteModel("works"), pyo.units
    m.demand = pyo.Param(initialize=100, mutable=True, units=u.kg / u.s, doc="Demand")
    m.size = pyo.Var(bounds=(0, 500), units=u.m**3, doc=doc)
    m.bought = pyo.Var(bounds=(0, 100), units=u.kg / u.s)
    m.capital, m.total = pyo.Var(), pyo.Var()
    m.serve = pyo.Constraint(expr=m.size + m.bought >= m.demand)
    m.costing = pyo.Constraint(expr=m.capital == 2 * m.size)
    m.adding = pyo.Constraint(expr=m.total == m.capital + 8 * m.bought)
    m.level = pyo.Expression(["a", "b"], range(3), rule=lambda m, k, t: t * m.bought)
    m.cost = pyo.Objective(expr=m.total)
    return uq.Problem(m, DEMAND, ["size"], criteria, ["capital", "level"])


@pytest.fixture(scope="module")
def validation():
    return uq.validate(uq.solve(plant(), uq.Sobol(256)), samples=20_000)


@pytest.fixture(scope="module")
def page(validation, tmp_path_factory):
    path = tmp_path_factory.mktemp("review") / "r.html"
    uq.write_report(path, validation.solution, validation)
    return html.unescape(path.read_text("utf-8"))


def test_it_answers_in_the_order_of_a_review(page):
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "What to build",
        "Does it meet the specification?",
        "What it costs",
        "How to run it",
        "What could go wrong",
        "Method",
    ]
    assert "np.float64" not in page and "Distribution of capital" not in page


def test_names_carry_their_units_and_descriptions(validation, page):
    printed = str(validation.solution)
    assert "m³" in page and "Plant size" in page
    assert "m^3" in printed and "Plant size" in printed
    axes = uq.plot(validation.solution, show="bought").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Demand, demand (kg/s)", "bought (kg/s)")


def test_an_expression_has_a_unit_only_if_its_constants_do():
    m, u = pyo.ConcreteModel(), pyo.units
    m.p, m.V = pyo.Param(initialize=1, mutable=True, units=u.s), pyo.Var(units=u.m**3)
    m.rate, m.cost = pyo.Expression(expr=m.V / m.p), pyo.Objective(expr=50 * m.V)
    m.mass = pyo.Expression(expr=1000 * u.kg / u.m**3 * m.V)
    labels = uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(1, 2)}), outputs=["rate"]).labels
    assert list(map(labels.unit, ["rate", "cost", "mass", "absent"])) == ["m^3/s", "", "kg", ""]


def test_a_long_name_is_broken_at_its_dots():
    name = "fs.desalination.RO.feed_side.properties[0.0,1.0].pressure"
    lines = wrapped(name, 26).split("\n")
    assert "".join(lines) == name and all(line[-1] in ".[," for line in lines[:-1])


def test_the_cost_is_split_through_the_costing_equations(validation):
    """The size is 125, which leaves 25² / 200 to buy on average."""
    expected = {"up front": 250, "in operation": 25, "for quality": 0, "total": 275}
    assert cost_split(validation).to_dict() == pytest.approx(expected, rel=0.03)
    nominal = cost_split(nominal_validation(validation))
    assert nominal.iloc[:2].tolist() == pytest.approx([200, 100], rel=0.05)


def test_losses_and_risk_have_their_own_parts():
    criteria = [uq.SmallerIsBetter("bought", 0, 0.5), uq.RiskAverse(0.1, 0.2)]
    validation = uq.validate(uq.solve(plant(criteria), uq.Sobol(64)), samples=5000)
    split = cost_split(validation)
    assert split["for quality"] == pytest.approx(0.5 * (validation.samples["bought"] ** 2).mean())
    assert split["for risk"] > 0 and split.iloc[:-1].sum() == pytest.approx(split["total"])


def test_a_control_has_its_range_and_its_time_at_a_bound(validation):
    row = controls_of(validation).table.loc["bought"]
    assert row[["least", "most", "% at lower bound"]].tolist() == pytest.approx([0, 25, 75], abs=1)
    assert row["follows"] == "demand"


def test_an_indexed_name_shows_its_bands(validation):
    titles = [axes.get_title() for axes in uq.plot(validation, show=["level"]).axes]
    assert titles == ["The range of level[a,*]", "The range of level[b,*]"]


def test_a_negative_density_is_never_drawn_and_is_marked():
    axes = uq.plot(uq.GramCharlier(0, 1, 2)).axes[0]
    assert min(np.nanmin(line.get_ydata()) for line in axes.lines) >= 0
    assert "not valid" in axes.lines[0].get_label()


def test_a_workbook_keeps_numbers_as_numbers_and_text_as_text(tmp_path):
    solution = uq.solve(plant(doc="=SUM(A1:A9)"), uq.Sobol(16))
    validation = uq.validate(solution, samples=4000)
    uq.write_report(tmp_path / "r.XLSX", solution, validation, title="=1+1\x07")
    book = openpyxl.load_workbook(open(tmp_path / "r.XLSX", "rb"))  # noqa: SIM115
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not any(cell.data_type == "f" for cell in cells)
    rows = {row[0]: row for row in book["Design"].values}
    assert rows["size"][1:4] == (pytest.approx(solution.design["size"]), "m³", "=SUM(A1:A9)")
    assert book.sheetnames[0] == "Design" and book.sheetnames[-1] == "Method"


def test_a_workbook_shows_six_digits_keeps_the_rest_and_cuts_no_text():
    values = [5.130686080639, -0.00735414815, 1.23456789e-7, 12345678.9, 20.0, 0.9999999]
    law = "LogNormal(mean=45.36, std=2.93592)"
    table = pd.DataFrame({"distribution": law, "value": values})
    saved = as_workbook("Plant", [Section("Inputs", "Inputs", [table])])
    sheet = openpyxl.load_workbook(io.BytesIO(saved)).active
    heading, *cells = [cell for cell in sheet["C"] if cell.value is not None]
    assert [cell.value for cell in cells] == values
    shown = ["0.00000", "0.00000000", "0.00000E+00", "#,##0", "0", "0.0000000"]
    assert [cell.number_format for cell in cells] == shown
    assert sheet.column_dimensions["B"].width >= len(law)
    assert heading.font.bold and heading.font.name == cells[0].font.name


def test_another_ending_is_html_with_a_warning(validation, tmp_path):
    with pytest.warns(uq.UqDesignWarning, match="written as HTML"):
        uq.write_report(tmp_path / "r.pdf", validation.solution, validation)
    assert (tmp_path / "r.pdf").read_text("utf-8").startswith("<!DOCTYPE html>")


def test_candidates_differ_by_their_closed_forms(validation, tmp_path):
    candidates = {"best": validation.solution, "=small": uq.evaluate(plant(), {"size": 115})}
    found = uq.compare(candidates, samples=20_000)
    row = found.table.loc["=small"]
    assert row["difference_low"] < 4 < row["difference_high"] and found.best == "best"
    own = found.validations["=small"].objective
    assert row["difference_high"] - row["difference_low"] < (own.high - own.low) / 2
    assert found.table.loc["best"].filter(like="difference").tolist() == [0, 0, 0]
    for name in ("c.html", "c.xlsx"):
        uq.write_report(tmp_path / name, found)
    assert "=small" in (tmp_path / "c.html").read_text("utf-8") and uq.plot(found).axes


def test_an_often_inoperable_candidate_is_warned_of():
    def sized(size):
        problem = plant()
        problem.model.bought.setub(0)
        return uq.evaluate(problem, {"size": size}, uq.Sobol(32))

    with pytest.warns(uq.UqDesignWarning, match=r"'small' is inoperable in (49|50)"):
        found = uq.compare({"large": sized(150), "small": sized(100)}, samples=5000)
    assert found.table["objective"].idxmin() == "small" and found.best == "large"
    assert "looks better than it is" in found.notes[0] and len(uq.plot(found).axes) == 2


def test_a_noisy_sensor_does_not_change_the_samples(validation):
    problem = plant()
    controls = {"bought": [uq.Measured("demand", 1)]}
    blind = uq.Problem(problem.model, DEMAND, ["size"], controls=controls)
    candidates = {"a": validation.solution, "b": uq.solve(blind, uq.Sobol(64), fix={"size": 150})}
    first, second = uq.compare(candidates, samples=500).validations.values()
    assert first.samples["demand"].equals(second.samples["demand"])


def test_candidates_on_a_table_are_exact_and_must_be_alike(validation):
    table = uq.Scenarios(pd.DataFrame({"demand": [80.0, 140.0]}), [0.9, 0.1])
    problem = uq.Problem(plant().model, table, ["size"])
    found = uq.compare({"a": uq.solve(problem), "b": uq.evaluate(problem, {"size": 140})})
    assert found.table.loc["b"].filter(like="difference").tolist() == pytest.approx([72] * 3)
    model = plant().model
    model.other = pyo.Param(initialize=1, mutable=True)
    model.cost.expr += model.other
    inputs = uq.Uncertainty(DEMAND.marginals | {"other": stats.uniform()})
    other = uq.solve(uq.Problem(model, inputs, ["size"]), uq.Sobol(8))
    with pytest.raises(uq.InputError, match="'b' differs in 'other'"):
        uq.compare({"a": validation.solution, "b": other})
