"""Made-up readings, in the layouts of loggers, agencies and spreadsheets."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import uqdesign as uq

DATA = np.random.default_rng(0).normal([20, 60], [3, 9], (40, 2)).round(1)
HEAD = "time,T,RH\n"
LINES = [f"2024-01-01 00:{k:02},{t},{rh}\n" for k, (t, rh) in enumerate(DATA)]
ROWS, BARE = "".join(LINES), "".join(f"{t},{rh}\n" for t, rh in DATA)
NAMED = "day,T,RH\n" + "".join(
    f"{chr(65 + k // 8)}{chr(97 + k % 8)},{t},{rh}\n" for k, (t, rh) in enumerate(DATA)
)


def row(statistic, label=""):
    return label + ",".join(f"{x:.2f}" for x in statistic(DATA, axis=0)) + "\n"


LABELLED = row(np.mean, "Average,") + row(np.min, "Min.,") + row(np.std, "Std dev,")
LAYOUTS = {
    "keys and values": "".join(f"Key {k}:,{k}.5\nName {k}:,x\n" for k in range(60)) + HEAD + ROWS,
    "a site table": "Source,Latitude,Elevation\nsatellite,40.5,2168\n" + HEAD + ROWS,
    "a site table of numbers": "lat,lon\n52.5,13.4\n\nT,RH\n" + BARE,
    "a header in a comment": "# One, two, and three\n#\n" * 300 + "# " + HEAD + ROWS,
    "prose over the header": "# One, two, and three\n" + HEAD + ROWS,
    "rows of units": '"TOA5","mast","CR1000","1234"\n' + HEAD + "TS,Deg C,%\n,Avg,Smp\n" + ROWS,
    "units and no times": "T,RH\n°C,%\n" + BARE,
    "a legend": HEAD + ROWS + "\nT: in air, at 2 m\nSystem losses (%):,14\n(c) Someone, 2024\n",
    "a legend with no space": "T,RH\n" + BARE + "T: air temperature\n",
    "stray delimiters": HEAD + ROWS.replace("\n", ",,\n") + ",,,\n;\n",
    "remarks": "time,T,RH,note\n" + ROWS.replace("\n", ",pump; 3|valve\tshut, again\n"),
    "a remark of two lines": "time,T,RH,note\n" + ROWS.replace("\n", ',"a\nb"\n', 1),
    "logs joined": HEAD + "".join(LINES[:9]) + "# restart, 3\n" + HEAD + "".join(LINES[9:]),
    "summaries for times": HEAD + ROWS + LABELLED + row(np.sum, "Annual total,"),
    "summaries among names": NAMED + "\n" + LABELLED + row(np.sum, "Total,"),
    "a total on top": NAMED.replace("\n", "\n" + row(np.sum, "Total,"), 1),
    "summaries for numbers": "T,RH\n" + BARE + "Mean,61\n",
}


def read(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text, "utf-8")
    return uq.Scenarios(tmp_path / "log.csv", **options)


@pytest.mark.parametrize("columns", [None, ["T", "RH"]])
@pytest.mark.parametrize("european", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout, european, columns):
    text = LAYOUTS[layout]
    text = text.translate(str.maketrans(",.;", ";,:")) if european else text
    found = read(tmp_path, text, columns=columns)
    assert found.names == ("T", "RH") and (found.table.to_numpy() == DATA).all()
    assert layout.startswith(("stray", "remarks", "a remark")) or "assed over" in str(found)


def test_columns_that_spaces_part(tmp_path):
    text = "# A buoy\n#YY  T   RH\n#yr degC  %\n" + "".join(f" 2024 {t:6} {h:6}\n" for t, h in DATA)
    assert (read(tmp_path, text, columns=["T", "RH"]).table.to_numpy() == DATA).all()
    with pytest.raises(uq.InputError, match="Row 44.* short of a value"):
        read(tmp_path, text + "2024      55.0\n", columns=["T"])


def test_a_workbook_with_a_preamble_units_and_totals(tmp_path):
    book = openpyxl.Workbook()
    top = [["Site", "Berlin"], ["Height", 34], [], ["T", "RH"], ["K", "%"]]
    for cells in [*top, *DATA.tolist(), [], DATA.sum(axis=0).tolist(), ["Source: made up"]]:
        book.active.append(cells)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(uq.UqDesignWarning, match="Row 47 .* passed over"):
        assert (uq.Scenarios(tmp_path / "a.xlsx").table.to_numpy() == DATA).all()


@pytest.mark.parametrize(
    "text",
    [
        HEAD + ROWS + row(np.max, ","),
        HEAD + ROWS + row(np.mean, ",") + row(np.min, ",") + row(np.max, ","),
        "T,RH\n" + BARE + row(np.sum),
        "T,RH\n" + BARE + row(np.mean) + row(np.std),
        "T,RH\n" + BARE + "\n" + row(np.min),
    ],
)
def test_summaries_with_no_label(tmp_path, text):
    with pytest.warns(uq.UqDesignWarning, match="passed over"):
        assert (read(tmp_path, text).table.to_numpy() == DATA).all()


def test_a_dataframes_total_and_subtotals():
    table = pd.DataFrame(DATA, columns=["T", "RH"])
    parts = [table[:20], table[:20].sum().to_frame("Subtotal").T, table[20:]]
    whole = pd.concat([*parts, table.sum().to_frame("Total").T])
    assert (uq.Scenarios(whole).table.to_numpy() == DATA).all()


@pytest.mark.parametrize(
    "text",
    [
        "case,a\nmin,1\naverage,2\nmax,3\n",
        "case,a\nlow,1\nhigh,3\naverage,2\n",
        "a,b\n" + "".join(f"{a},{b}\n" for a in range(30) for b in range(30)),
        "time,a,note\n" + "".join(f"2024-01-0{k},{k * k},max load\n" for k in range(1, 10)),
    ],
)
def test_cases_that_only_resemble_summaries(tmp_path, text):
    assert len(read(tmp_path, text).table) == text.count("\n") - 1


@given(st.integers(0, 10**6), st.integers(6, 80), st.integers(2, 4))
def test_no_ordinary_row_is_taken_for_a_summary(seed, rows, columns):
    values = np.random.default_rng(seed).lognormal(3, 0.5, (rows, columns)).round(2)
    assert len(uq.Scenarios(pd.DataFrame(values, columns=list("abcd")[:columns])).table) == rows


@pytest.mark.parametrize("gap", ["", "NA", "-", "Bad Input", "#DIV/0!", "inf"])
def test_gaps_are_an_error_unless_they_are_dropped(tmp_path, gap):
    text = HEAD + f"2023-12-31 23:59,{gap},5\n" + ROWS + f"2024-01-01 00:59,{gap},{gap}\n"
    with pytest.raises(uq.InputError, match="Row 2, column 'T'.*missing='drop'"):
        read(tmp_path, text)
    found = read(tmp_path, text, missing="drop")
    assert (found.table.to_numpy() == DATA).all() and "2 of 42: rows 2, 43" in str(found)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (HEAD + ROWS + "2024-01-01 00:59,<0.5,3\n", {"missing": "drop"}, "holds '<0.5'"),
        (HEAD + ROWS + "\nwhen,P,Q\n" + ROWS, {"missing": "drop"}, "another table"),
        ("a,b\n1,?\n2,?\n", {"missing": "drop"}, "no number at all in 'b'"),
        ("a,b\n1,\n,2\n", {"missing": "drop"}, "Every row"),
        ("name,a\nx,1\ny,oops\nz,3\nw,4\n", {}, "holds 'oops'"),
        ("a\n1\noops\n3\n4\n", {}, "holds 'oops'"),
        (HEAD + ROWS, {"header": 0}, "counted from 1"),
        (HEAD + ROWS, {"header": 99}, "no rows of numbers"),
        (HEAD + ROWS, {"missing": "skip"}, "'error' or 'drop'"),
        ("a," * 60_000 + "\n" + "1," * 60_000, {}, "up to 50,000 columns"),
    ],
    ids=range(10),
)
def test_what_is_still_refused(tmp_path, text, options, words):
    with pytest.raises(uq.InputError, match=words):
        read(tmp_path, text, **options)


def test_header_settles_it(tmp_path):
    assert read(tmp_path, "Years\n2023,2024\n" + BARE, header=2).names == ("2023", "2024")
    found = read(tmp_path, "Title\n" + ROWS, header=None, columns={"column 3": "RH"})
    assert (found.table["RH"] == DATA[:, 1]).all()
    assert len(read(tmp_path, "when,hot,wet\n" + HEAD + ROWS, header=1).table) == 40


@pytest.mark.parametrize("code", [-9999, -99.99, 999.9, 6999, 1e36, -200])
def test_fault_codes_are_warned_of_and_can_be_dropped(code):
    table = pd.DataFrame(np.r_[[[code, 50]] * 4, DATA], columns=["T", "RH"])
    with pytest.warns(uq.UqDesignWarning, match="in 4 of the rows of 'T'.*fault_codes="):
        uq.Scenarios(table)
    options = {"fault_codes": [code], "missing": "drop"}
    assert (uq.Scenarios(table, **options).table.to_numpy() == DATA).all()
    with pytest.warns(uq.UqDesignWarning, match="1 period with a gap"):
        cut = uq.Scenarios.from_series(table, 11, columns=["T"], **options)
    assert (cut.table.to_numpy().ravel() == DATA[7:, 0]).all()


def test_a_label_that_resembles_a_gap_is_kept(tmp_path):
    assert list(read(tmp_path, "region,a\nEU,1\nNA,2\nAsia,4\n").table.index) == [
        "EU",
        "NA",
        "Asia",
    ]
