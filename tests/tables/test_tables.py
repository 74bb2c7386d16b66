import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import DATA, farmer
from hypothesis import given, strategies as st

import uqdesign as uq

CLEAN = [[1.5, 1200.25], [-2.0, 980.0]]


def read(tmp_path, content, encoding="utf-8", options=None):
    (tmp_path / "cases.csv").write_bytes(content.encode(encoding))
    return uq.Scenarios(tmp_path / "cases.csv", **options or {})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,1200.25\n-2,980\n",
        "a;b\r\n1,5;1.200,25\r\n-2;980\r\n",
        "sep=;\na;b;\n1,5;1 200,25;\n-2,0;980;\n;;\n",
        "Prüfstand 3, März\n\n a \t b \n\n 1.5 \t1,200.25\n-2e0\t\xa0980\n\n",
        "Plant history\ntime,a,b\n,[K],[kg/h]\n"
        '2024-01-01 06:00,1.5,"1,200.25"\n2024-01-02 06:00,-2,980',
        "Datum;a;b\r01.02.2024;1,5;1200,25\r02.02.2024;-2;980",
        "time,a,b\n45658.25,1.5,1200.25\n45659.25,-2,980",
        ",a,b\n0,150%,1200.25\n# checked\n1,-2,980",
    ],
)
def test_files_as_people_save_them(tmp_path, content, encoding):
    table = read(tmp_path, content, encoding).table
    assert list(table.columns) == ["a", "b"] and table.to_numpy().tolist() == CLEAN


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "Forecast\nD\n1,5\n2\n2,25").table["D"].tolist() == [1.5, 2, 2.25]


@pytest.mark.filterwarnings("ignore:What looks like a fault code")
@given(
    st.lists(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=2), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_whatever_pandas_writes_is_read_exactly(tmp_path, rows, marks):
    table = pd.DataFrame([*rows, [0.5, 0.25]], columns=["a", "b"])
    assert (
        read(tmp_path, table.to_csv(sep=marks[0], decimal=marks[1])).table.to_numpy().tolist()
        == table.to_numpy().tolist()
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3,oops\n", "Row 4, column 'b' .* holds 'oops'"),
        ("a,b\nn/a,n/a\n1,2\n3,4\n", "Row 2, column 'a' .* in all: 2"),
        ("a,b\n1,2\n3\n", "Row 3, column 'b' .* is empty"),
        ("a,b\n1,2 kg\n3,4 kg\n", "Row 2, column 'b' .* holds '2 kg'"),
        ("a,b\n1,#N/A\n3,#N/A\n", "holds '#N/A'"),
        ("a,b\n1,inf\n3,4\n", "holds 'inf'"),
        ("a;b\n1,5;2,5\n3.5;4,5\n", "Row 3, column 'a' .* with ',' as the decimal mark"),
        ("a;b\n1.234;2\n5.678;4\n", "could be 1.234 or 1234.* decimal="),
        ("a\tb\n1,234\t2\n", "could be 1234 or 1.234"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "Row 4 .* column 3, which has no heading"),
        ("a,a\n1,2\n", "two columns named 'a'"),
        ("1,2\n3,4\n", "No header"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\nhot,cold\n1,2\n", "Rows 1 and 2 .* could each be the header"),
        ("name,a\nx,1\ny,2\nTotal,4\n", "Row 4 .* summary"),
        ('name,a,b\n"x,1,2\ny",3,4\n', "quotation mark in row 2"),
        ("a,probability\n1,0.5\n2,0.5\n", "Pass probabilities='probability'"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, content, message):
    with pytest.raises(uq.InputError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    options = {"decimal": ",", "columns": {"Расход": "flow"}, "encoding": "cp1251"}
    (tmp_path / "a.csv").write_bytes("Расход;b\n1.234;?\n".encode("cp1251"))
    assert uq.Scenarios(tmp_path / "a.csv", **options).table.to_dict("list") == {"flow": [1234]}
    with pytest.warns(uq.UqDesignWarning, match="Windows-1252"):
        assert read(tmp_path, "Größe\n1\n", "cp1252").names == ("Größe",)


def test_workbooks(tmp_path):
    day = datetime.datetime(2024, 1, 1)
    rows = [
        ["Trial 7"],
        [],
        [None, "when", " a", "b"],
        [None, day, *CLEAN[0]],
        [],
        [None, day, "-2", 980],
    ]
    path = workbook(tmp_path / "a.xlsx", notes=[["read me"]], data=rows)
    assert uq.Scenarios(path).table.to_numpy().tolist() == CLEAN
    path = workbook(path, first=rows, second=[["a"], [1], ["=A2*2"], ["x"]])
    with pytest.raises(uq.InputError, match="sheets 'first', 'second'. Name one"):
        uq.Scenarios(path)
    with pytest.raises(uq.InputError, match="Row 3, column 'a'"):
        uq.Scenarios(path, sheet="second")


def test_dataframes():
    table = pd.DataFrame(
        {"when": pd.date_range("2024", periods=2), " a ": ["1,5", "-2"], "b": [1200.25, 980]}
    )
    assert uq.Scenarios(table).table.to_numpy().tolist() == CLEAN
    with pytest.raises(uq.InputError, match="Row 1, column 'b' of the table is empty"):
        uq.Scenarios(table.assign(b=[1, np.nan]))


def test_the_farmer_from_a_spreadsheet(tmp_path, linear_solver):
    table = pd.read_csv(DATA / "farmer_scenarios.csv").assign(chance=0.333)
    path = workbook(
        tmp_path / "farm.xlsx",
        yields=[["Yields, t/acre"], [], list(table), *table.to_numpy().tolist()],
    )
    solution = uq.solve(farmer(uq.Scenarios(path, probabilities="chance")), solver=linear_solver)
    assert solution.design.tolist() == pytest.approx([170, 80, 250])
    assert solution.objective == pytest.approx(-108390)
    validation = uq.validate(solution)
    assert list(vars(validation.objective).values()) == pytest.approx([-108390] * 3)
    assert validation.passed and list(validation.samples.index) == ["poor", "fair", "good"]


def test_a_merged_range_shows_only_its_first_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "b"], [1, 2], [3, 4]]:
        book.active.append(row)
    # Unlike `merge_cells`, this keeps the covered value in the file, as LibreOffice can.
    book.active.merged_cells.add("A3:B3")
    book.save(tmp_path / "a.xlsx")
    assert uq.Scenarios(tmp_path / "a.xlsx", columns=["a"]).table["a"].tolist() == [1, 3]
    with pytest.raises(uq.InputError, match="Row 3, column 'b'"):
        uq.Scenarios(tmp_path / "a.xlsx")
