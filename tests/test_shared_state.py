"""The work is silent, and yet leaves alone the settings that every thread shares."""

import base64
import contextlib
import datetime
import logging
import re
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with, shifted, standard_normals

import uqdesign as uq
from uqdesign.support import held_warnings, unlogged

pytestmark = pytest.mark.filterwarnings("error")
PLANE = uq.Response(lambda z: z["z0"] + 2 * z["z1"], standard_normals(2))


@contextlib.contextmanager
def settings_untouched():
    """Look at the settings each time that our code calls a function."""
    filters, drawing, culprits = list(warnings.filters), dict.copy(matplotlib.rcParams), set()
    shared = warnings.filters

    def look(frame, event, _):
        caller = frame.f_back
        if event != "call" or not caller.f_globals.get("__name__", "").startswith("uqdesign."):
            return
        same = warnings.filters is shared and shared == filters
        if not (same and dict.__eq__(matplotlib.rcParams, drawing)):
            culprits.add(caller.f_code.co_qualname)

    previous = sys.getprofile()
    sys.setprofile(look)
    try:
        yield
    finally:
        sys.setprofile(previous)
    assert not culprits


def watched(work):
    """The results of two runs. The first is not watched, since an import may add a filter."""
    first = work()
    with settings_untouched():
        return first, work()


@pytest.mark.parametrize(
    "work",
    [
        lambda: uq.GaussianProcess.fit(PLANE, 30).predict(PLANE.inputs.sample(50)),
        lambda: uq.PolynomialChaos.fit(PLANE, 30).sobol_indices().table,
        lambda: uq.sobol_indices(PLANE, 100).table,
    ],
    ids=["process", "exact chaos", "indices of no power of two"],
)
def test_surrogates(work):
    first, second = watched(work)
    assert first.equals(second)


@pytest.mark.parametrize(
    "data",
    [
        np.exp(8 * np.random.default_rng(0).normal(size=40)),
        1 + 1e-7 * (np.arange(40) % 5),
    ],
    ids=["vast range", "narrow range"],
)
def test_fitting_distributions(data):
    with held_warnings():
        watched(lambda: uq.Uncertainty.from_data(pd.DataFrame({"x": data})))


def test_threads_that_calibrate_leave_the_warning_filters_alone():
    def calibrated(limit):
        problem = shifted([uq.MinMean("y", limit)])
        return uq.calibrate(problem, uq.Sobol(16), samples=4000).validation.passed

    assert calibrated(0)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(calibrated, range(6)))
    assert warnings.filters == filters


def test_silencing_one_thread_leaves_the_others_heard(caplog):
    def speak(text):
        logging.getLogger("pyomo.test").warning(text)

    logger = logging.getLogger("pyomo")
    logger.addHandler(caplog.handler)
    try:
        with unlogged("pyomo"), ThreadPoolExecutor(1) as pool:
            speak("mine")
            pool.submit(speak, "theirs").result()
    finally:
        logger.removeHandler(caplog.handler)
    assert set(caplog.messages) == {"theirs"}


def test_a_workbook_with_parts_that_openpyxl_cannot_keep(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "data"
    for row in [["when", "a"], [datetime.date(2024, 1, 1), 1.5], [1e12, 2.5]]:
        sheet.append(row)
    sheet["A3"].number_format = "yyyy-mm-dd"
    book.save(tmp_path / "plain.xlsx")
    extension = b'<extLst><ext uri="{78C0D931-6437-407d-A8EE-F0AAD7539E65}"/></extLst></worksheet>'
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "odd.xlsx", "w") as odd,
    ):
        for name in plain.namelist():
            part = plain.read(name).replace(b"</worksheet>", extension)
            part = part.replace(b'name="data"', b'name="' + b"long " * 8 + b'"')
            odd.writestr(name, re.sub(rb"<cellStyles.*</cellStyles>", b"", part))
    table, _ = watched(lambda: uq.Scenarios(tmp_path / "odd.xlsx", columns=["a"]).table)
    assert table["a"].tolist() == [1.5, 2.5]


def test_a_report_repeats_and_keeps_text_that_matplotlib_has_no_font_for(tmp_path):
    m = model_with(p=0)
    m.y = pyo.Var(["温度"])
    m.follow = pyo.Constraint(expr=m.y["温度"] == m.p)
    inputs = uq.Uncertainty({"p": uq.Normal(0, 1)})
    problem = uq.Problem(m, inputs, criteria=[uq.MinQuantile(m.y["温度"], 0.05, -3)])
    validation = uq.validate(uq.solve(problem, uq.SC51()), samples=500)

    def pictures():
        uq.write_report(tmp_path / "a.html", validation.solution, validation)
        found = re.findall(r'base64,([^"]+)', (tmp_path / "a.html").read_text("utf-8"))
        return [base64.b64decode(picture).decode() for picture in found]

    first, second = watched(pictures)
    assert first == second and re.search("<text[^>]*>[^<]*温度", "".join(first))
