"""Records keep their clock. Each is made up, in the layout of some agency's or logger's files."""

import numpy as np
import pandas as pd
import pytest

import uqdesign as uq

# Forty days from late January, with gaps on the second and the thirtieth.
T = pd.date_range("2023-01-25", periods=960, freq="h").delete([*range(30, 35), *range(700, 719)])
DOTTED = "%d.%m.%Y %H:%M"
CLOCKS = {
    "digits": {"station": 7, "MESS_DATUM": T.strftime("%Y%m%d%H")},
    "digits to the second": {"when": T.strftime("%Y%m%d%H%M%S")},
    "digits with a colon": {"time(UTC)": T.strftime("%Y%m%d:%H10")},
    "digits with a T": {"when": T.strftime("%Y%m%dT%H%M")},
    "digits, and an hour from 1": {"YYYYMMDD": T.strftime("%Y%m%d"), "HH": T.hour + 1},
    "digits, and a time": {"when": T.strftime("%Y%m%d %H:%M")},
    "parts": {"Year": T.year, "Month": T.month, "Day": T.day, "Hour": T.hour, "Minute": 30},
    "short parts": {"YY": T.year % 100, "MM": T.month, "DD": T.day, "hh": T.hour, "mm": 50},
    "parts in Spanish": {"año": T.year, "mes": T.month, "día": T.day, "hora": T.hour},
    "parts with no year": {"Month": T.month, "Day": T.day, "Hour": T.hour},
    "day of year": {"YEAR": T.year, "DOY": T.day_of_year, "HHMM": 100 * T.hour},
    "date and hour ending": {"Date": T.strftime("%m/%d/%Y"), "Hour Ending": T.hour + 1},
    "date and 24:00": {"Date": T.strftime("%m/%d/%Y"), "End": [f"{h + 1}:00" for h in T.hour]},
    "date and a range": {
        "Date": T.strftime("%d/%m/%Y"),
        "Hours": T.strftime("%H:00 - ") + (T + pd.Timedelta(hours=1)).strftime("%H:00"),
    },
    "a range": {"MTU": T.strftime(DOTTED + " - ") + (T + pd.Timedelta(hours=1)).strftime(DOTTED)},
    "12 hours": {"when": T.strftime("%m/%d/%y %I:%M:%S %p")},
    "12 hours, bare": {"Date": T.strftime("%b %d, %Y"), "at": T.strftime("%I %p")},
    "a month's name": {"when": T.strftime("%d-%b-%y %H:%M")},
    "a weekday, year last": {"when": T.strftime("%a %b %d %H:%M:%S %Y")},
    "spaces": {"when": T.strftime("%d %m %Y %H:%M")},
    "short year first": {"when": T.strftime("%y/%m/%d %H:%M")},
    "no year": {"Date/Time": T.strftime("%m/%d  %H:%M:%S")},
    "a zone": {"when": T.strftime("%Y-%m-%dT%H:%M:%S.000+01:00")},
    "a day of the year headed Day": {
        "Year": T.year,
        "Day": T.day_of_year,
        "Hour_Minute": 100 * T.hour,
    },
    "a column of months' names": {
        "Year": T.year,
        "Month": T.strftime("%b"),
        "Day": T.day,
        "Hour": T.hour,
    },
    "times of day alone": {"when": T.strftime("%H:%M")},
}


def saved(tmp_path, text):
    path = tmp_path / "record.txt"
    path.write_text(text if isinstance(text, str) else "\n".join(text), "utf-8")
    return path


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_gap_costs_its_own_period_and_no_other(clock, tmp_path):
    path = saved(tmp_path, pd.DataFrame(CLOCKS[clock] | {"x": T.hour + 0.5}).to_csv(index=False))
    with pytest.warns(uq.UqDesignWarning, match="2 periods with a gap"):
        days = uq.Scenarios.from_series(path, 24, columns=["x"]).table
    assert days.shape == (38, 24) and (days.to_numpy() == np.arange(24) + 0.5).all()


@pytest.mark.parametrize("time", ["YYYYMMDD", "HH", ["YYYYMMDD", "HH"]])
def test_the_clock_may_be_named(time):
    table = pd.DataFrame(CLOCKS["digits, and an hour from 1"] | {"x": T.hour})
    with pytest.warns(uq.UqDesignWarning, match="2 periods with a gap"):
        assert len(uq.Scenarios.from_series(table, 24, columns=["x"], time=time).table) == 38


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y", "%Y-%m", "%b-%y", "%B %Y", "%m/%Y", "%YM%m", "%Y%m"]
)
def test_months_are_told_from_days_by_their_even_steps(form, tmp_path):
    months = pd.date_range("1998-01-01", periods=48, freq="MS").delete(14)
    table = pd.DataFrame({"when": months.strftime(form), "x": months.month + 0.5})
    with pytest.warns(uq.UqDesignWarning, match="1 period with a gap"):
        years = uq.Scenarios.from_series(
            saved(tmp_path, table.to_csv(index=False)), 12, columns=["x"]
        ).table
    assert years.index.tolist() == ["1998-01", "2000-01", "2001-01"]
    assert (years.to_numpy() == np.arange(1.5, 13)).all()


@pytest.mark.parametrize("options", [{}, {"header": None}])
def test_an_energyplus_file_is_a_typical_year(options, tmp_path):
    years = [1997, 1984, 2002, 1979, 1991, 1986, 2003, 1994, 1981, 1999, 1989, 1977]
    lines = ["LOCATION,Nowhere,-,X,made up,0,50.0,5.0,1.0,10.0", "DESIGN CONDITIONS" + ",1.5" * 60]
    lines += ["TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0", "HOLIDAYS,No,0,0,0"]
    lines += ["COMMENTS 1,a", "COMMENTS 2,b", "DATA PERIODS,1,1,Data,Monday, 1/ 1,12/31"]
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    lines += [
        f"{years[t.month - 1]},{t.month},{t.day},{t.hour + 1},60,A7?9,{k / 100}" + ",1" * 28
        for k, t in enumerate(hours)
    ]
    column = "column 7" if options else "dry bulb"
    year = uq.Scenarios.from_series(saved(tmp_path, lines), 8760, columns=[column], **options)
    assert year.table.to_numpy()[0] == pytest.approx(np.arange(8760) / 100)
    assert "typical year" in str(year)


@pytest.mark.parametrize("steps", [1, 4])
def test_a_gap_on_the_first_day_shifts_nothing_where_rows_share_a_date(steps):
    times = pd.date_range("2023-01-05", periods=72 * steps, freq=f"{60 // steps}min").delete(10)
    table = pd.DataFrame({"Date": times.strftime("%m/%d/%Y"), "x": times.hour})
    table = table.assign(Hour=times.hour + 1) if steps > 1 else table
    with pytest.warns(uq.UqDesignWarning, match="1 period with a gap"):
        days = uq.Scenarios.from_series(table, 24 * steps, columns=["x"]).table
    assert days.to_numpy().tolist() == 2 * [np.repeat(range(24), steps).tolist()]


@pytest.mark.parametrize(
    ("times", "period", "message"),
    [
        (pd.date_range("2023-01-01 01:00", periods=47, freq="h"), 24, "time of day of the first"),
        (pd.date_range("2020-05-01", periods=24, freq="MS"), 12, "month of the first row"),
        (pd.date_range("2004-01-01", periods=1095), 365, "Leap days"),
    ],
)
def test_periods_that_are_out_of_step_are_reported(times, period, message):
    with pytest.warns(uq.UqDesignWarning, match=message):
        uq.Scenarios.from_series(pd.DataFrame({"t": times, "x": 1.0}), period, columns=["x"])


def test_rounded_serial_dates_do_not_drift():
    table = pd.DataFrame({"time": (44927 + np.arange(8760) / 24).round(5), "x": 1.0})
    assert len(uq.Scenarios.from_series(table, 24, columns=["x"]).table) == 365


def test_real_years_are_not_merged():
    days = pd.date_range("2021-07-01", periods=730)
    table = pd.DataFrame({"when": days, "x": np.arange(730.0)})
    years = uq.Scenarios.from_series(table, 365, columns=["x"])
    assert years.table.index.tolist() == ["2021-07-01", "2022-07-01"]


@pytest.mark.parametrize(
    "head",
    [
        ["quantity,x,y", "height,80,2"],
        [",x,y", ",80,2", "time,,"],
        ["time,x,y", ",-,-"],
        ["# made up", "datetime,x,y", "20d,14n,10s"],
    ],
)
def test_a_second_header_row_is_not_data(head, tmp_path):
    rows = [f"{day:%Y-%m-%d},{k}.5,3" for k, day in enumerate(pd.date_range("2020", periods=6))]
    found = uq.Scenarios(saved(tmp_path, head + rows), columns=["x"])
    assert found.table["x"].tolist() == [0.5, 1.5, 2.5, 3.5, 4.5, 5.5] and "Passed" in str(found)


def test_lines_that_were_saved_whole_in_quotes(tmp_path):
    path = saved(tmp_path, ['"Day,""price"""', '"01.05.2020,""1.5"""', '"02.05.2020,""2.5"""', ""])
    assert uq.Scenarios(path).table["price"].tolist() == [1.5, 2.5]


def test_a_clock_that_is_not_understood_is_reported():
    table = pd.DataFrame({"shift": ["early", "late"] * 2, "x": [1.0, 2, 3, 4]})
    with pytest.warns(uq.UqDesignWarning, match="No column of times was found among 'shift'"):
        uq.Scenarios.from_series(table, 2, columns=["x"])
    table["shift"] = ["2023-01-01", "2023-01-02", "2023-31-31", "2023-01-04"]
    with pytest.raises(uq.InputError, match="'2023-31-31', which cannot be read"):
        uq.Scenarios.from_series(table, 2, columns=["x"])


def test_a_star_takes_the_index():
    record = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]})
    columns = {"a": "demand[north, *]", "b": "hour[*].heat"}
    names = uq.Scenarios.from_series(record, 2, columns=columns, first=1).names
    assert names == ("demand[north,1]", "demand[north,2]", "hour[1].heat", "hour[2].heat")
