import io
from html.parser import HTMLParser

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import capacity, farmer, newsvendor, shifted, standard_normals
from matplotlib.figure import Figure

import uqdesign as uq
from uqdesign.cli import main
from uqdesign.examples import reactor

RESPONSE = uq.Response(lambda z: np.exp(0.3 * z["z0"]) + 0.2 * z["z1"], standard_normals(2), "duty")
LIMITS = [
    uq.MinQuantile("y", 0.05, 5),
    uq.MaxStd("y", 3),
    uq.MaxCVaR("y", 0.9, 500),
    uq.MinMean("d", 0),
]
RESULTS = {
    "solution": lambda: uq.solve(reactor.problem, uq.SC51()),
    "nominal": lambda: uq.solve(newsvendor(), uq.Nominal()),
    "validation": lambda: uq.validate(uq.solve(shifted(LIMITS), uq.SC51()), samples=5000),
    "exact": lambda: uq.validate(uq.solve(farmer())),
    "inoperable": lambda: uq.validate(uq.solve(capacity(), uq.Nominal()), samples=1, seed=1),
    "sweep": lambda: uq.sweep(lambda x: shifted([uq.MinMean("y", x)]), [1, 10, 50, 500], uq.SC51()),
    "comparison": lambda: uq.compare_rules(RESPONSE, [uq.SC51(), uq.Sobol(16), uq.Sobol(128)]),
    "calibration": lambda: uq.calibrate(shifted(LIMITS[:2]), uq.SC51(), samples=5000),
    "chaos": lambda: uq.PolynomialChaos.fit(RESPONSE, 40),
    "process": lambda: uq.GaussianProcess.fit(RESPONSE, 30),
    "indices": lambda: uq.sobol_indices(RESPONSE, 256),
    "propagation": lambda: uq.propagate(RESPONSE, uq.SC51()),
    "information": lambda: uq.value_of_information(farmer()),
    "gap": lambda: uq.optimality_gap(uq.solve(newsvendor(), uq.SC51()), replications=5),
    "density": lambda: uq.GramCharlier(1, 2, 0.5),
    "inputs": lambda: reactor.inputs,
    "scenarios": lambda: farmer().inputs,
    "points": lambda: uq.SparseGauss(3).points(standard_normals(2)),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_has_a_labelled_plot_and_a_table(kind):
    result = RESULTS[kind]()
    figure = uq.plot(result)
    figure.savefig(io.BytesIO(), format="png")
    assert figure.axes and all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
    own = Figure().subplots()
    assert uq.plot(result, ax=own) is own.figure and len(own.figure.axes) == 1
    assert own.has_data() or own.texts
    assert "<table>" in result._repr_html_() and "object at" not in repr(result)


def test_a_validation_shows_its_curves_limit_and_tail(r6):
    validation = uq.validate(r6, samples=20_000, min_feasibility=0.9)
    axes = uq.plot(validation, show="xA").axes[0]
    handles = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    share = validation.criteria["value"].iloc[0]
    assert {"Monte Carlo", "Gram–Charlier", "normal", "limit 0.9"} < set(handles)
    density, edges, _ = handles[f"past the limit: {share:.2%}"].get_data()
    counted = (validation.samples["xA"] < 0.9).mean()
    assert density @ np.diff(edges) == pytest.approx(counted, abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_samples_that_are_held_on_a_limit_are_not_drawn_past_it(sign):
    m = pyo.ConcreteModel()
    m.z0 = pyo.Param(initialize=0, mutable=True)
    m.size = pyo.Var(bounds=(0, 10), initialize=1)
    m.trim = pyo.Var(bounds=(0, 0.5), initialize=0.1)
    m.y = pyo.Expression(expr=sign * (m.z0 + m.size + m.trim) / 3)
    m.cost = pyo.Objective(expr=m.size + m.trim**2)
    limit = uq.MinQuantile("y", 0.05, 0.1) if sign > 0 else uq.MaxQuantile("y", 0.95, -0.1)
    problem = uq.Problem(m, standard_normals(1), ["size"], [limit])
    validation = uq.calibrate(problem).validation
    margins = sign * validation.samples["y"] - 0.1
    assert (margins.abs() < 1e-6).mean() > 0.02
    handles, labels = uq.plot(validation, show="y").axes[0].get_legend_handles_labels()
    tail = next(h for h, label in zip(handles, labels, strict=True) if "past the limit" in label)
    density, edges, _ = tail.get_data()
    assert density @ np.diff(edges) == pytest.approx((margins < -1e-6).mean(), abs=2e-3)


def test_a_comparison_is_log_log():
    axes = uq.plot(RESULTS["comparison"]()).axes[0]
    assert axes.get_xscale() == axes.get_yscale() == "log"


def test_wrong_input_is_named(r5, r6, tmp_path):
    with pytest.raises(uq.InputError, match="plot takes a result"):
        uq.plot(reactor.problem)
    with pytest.raises(uq.InputError, match="Did you mean 'Fw'"):
        uq.plot(r6, show="fw")
    with pytest.raises(uq.InputError, match="Did you mean 'F0'"):
        uq.plot(reactor.inputs, show="f0")
    with pytest.raises(uq.InputError, match="of another solution"):
        uq.write_report(tmp_path / "a.html", r5, uq.validate(r6, samples=10))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_in_order_and_self_contained(tmp_path):
    assert main(["run", "reactor", "--report", str(tmp_path / "a.html")]) == 0
    page = Page(tmp_path / "a.html")
    order = ["5.12919", "FAILED", "nominal design", "What drives xA", "casadi 3.", "30866"]
    places = [page.text.index(words) for words in order]
    assert places == sorted(places)
    assert len(page.links) > 3 and all(link.startswith("data:") for link in page.links)


@pytest.mark.parametrize("kind", ["exact", "inoperable", "validation"])
def test_reports_of_awkward_validations(kind, tmp_path):
    validation = RESULTS[kind]()
    uq.write_report(tmp_path / "a.html", validation.solution, validation)
    assert str(validation).splitlines()[0] in Page(tmp_path / "a.html").text


def test_users_names_stay_text(tmp_path):
    name = r"<script>$\nosuch{$&amp;"
    m = pyo.ConcreteModel(name)
    m.p = pyo.Param([name], initialize=0, mutable=True)
    m.y = pyo.Var([name])
    m.follow = pyo.Constraint(expr=m.y[name] == m.p[name])
    inputs = uq.Uncertainty({m.p[name].name: uq.Normal(0, 1)})
    problem = uq.Problem(m, inputs, criteria=[uq.MinQuantile(m.y[name], 0.05, -3)])
    validation = uq.validate(uq.solve(problem, uq.SC51()), samples=500)
    uq.write_report(tmp_path / "a.html", validation.solution, validation)
    page = Page(tmp_path / "a.html")
    assert "script" not in page.tags and m.y[name].name in page.text
    for result in (validation, validation.solution, inputs):
        uq.plot(result).savefig(io.BytesIO(), format="png")
        assert "<script>" not in result._repr_html_()
