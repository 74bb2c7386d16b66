import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import uqdesign as uq
from uqdesign.examples import site

COLUMNS = {"Load (kW)": "power"}


def record(times):
    """The load is the hour of the day, plus 100 for each day of the month."""
    return pd.DataFrame({"Time": times, "Load (kW)": times.hour + 100.0 * times.day})


def days(table, **options):
    return uq.Scenarios.from_series(table, 24, columns=COLUMNS, **options)


def in_step(scenarios, numbers):
    return (scenarios.table.to_numpy() == np.add.outer(100 * np.array(numbers), range(24))).all()


JANUARY = pd.date_range("2025-01-10", periods=96, freq="h")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %H:%M",
        "%d.%m.%Y %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d",
    ],
)
@pytest.mark.parametrize("start", [0, 72])
def test_a_file_is_cut_into_days(form, start, tmp_path):
    times = JANUARY + pd.Timedelta(hours=start)
    record(times).to_csv(tmp_path / "load.csv", index=False, date_format=form)
    found = days(tmp_path / "load.csv", first=1)
    assert found.names == tuple(f"power[{k}]" for k in range(1, 25))
    assert in_step(found, times.day.unique()) and found.table.index[1] == f"{times[24]:%Y-%m-%d}"


@pytest.mark.parametrize(
    "timed",
    [
        lambda t: t,
        lambda t: t.set_index("Time"),
        lambda t: t.assign(Time=t["Time"].dt.date, Hour=t["Time"].dt.strftime("%H:%M")),
        lambda t: t.assign(Time=t.index),
        lambda t: t.assign(Time=t["Time"].dt.strftime("%Y-%m-%d")),
    ],
    ids=["column", "index", "date and hour", "counter", "dates alone"],
)
def test_a_gap_does_not_shift_the_days_after_it(timed):
    with pytest.warns(uq.UqDesignWarning, match="has 20 of its 24 rows.*1 period with a gap"):
        found = days(timed(record(JANUARY).drop([30, 31]).head(90)))
    assert in_step(found, [10, 12]) and "left out" in str(found)


@pytest.mark.parametrize("aware", [False, True])
@pytest.mark.parametrize(
    ("start", "end", "what"), [("03-29", "03-31", "interpolated"), ("10-25", "10-27", "averaged")]
)
def test_clock_changes_keep_the_hours_of_the_day(start, end, what, aware):
    times = pd.date_range(f"2025-{start}", f"2025-{end} 23:00", freq="h", tz="Europe/Berlin")
    with pytest.warns(uq.UqDesignWarning, match=f"clocks changed at .* 02:00: .* {what}"):
        assert in_step(
            days(record(times if aware else times.tz_localize(None))), times.day.unique()
        )


def test_what_else_is_said_or_refused():
    with pytest.warns(uq.UqDesignWarning, match="put in order"):
        assert in_step(days(record(JANUARY[::-1])), [10, 11, 12, 13])
    with pytest.warns(uq.UqDesignWarning, match="starts at the time of day"):
        days(record(JANUARY + pd.Timedelta(hours=7)))
    holed = record(JANUARY).drop([5, 30, 50, 80])
    with pytest.raises(uq.InputError, match="no whole period.*time=False"):
        days(holed)
    assert len(days(holed.head(72), time=False).table) == 3
    assert "No column of times" in str(days(record(JANUARY).drop(columns="Time")))


def test_reduced_days_keep_the_extremes_the_means_and_nearly_the_design():
    year = site.periods(site.made_up_record(200))
    few = year.reduced(40, seed=1)
    assert len(few.table) == 40 and few.table.equals(year.table.loc[few.table.index])
    assert few.table.equals(
        year.reduced(40, seed=1).table
    ) and few.probabilities.sum() == pytest.approx(1)
    assert few.table.to_numpy().max() == year.table.to_numpy().max()
    assert year.table.filter(like="sun").sum(axis=1).idxmin() in few.table.index
    for series in ("demand", "sun"):
        assert few.mean.filter(like=series).sum() == pytest.approx(
            year.mean.filter(like=series).sum(), rel=2e-3
        )
    whole, rough = (uq.solve(uq.Problem(site.build_model(), s, ["size"])) for s in (year, few))
    assert uq.validate(rough, inputs=year).objective.value < 1.02 * whole.objective
    assert [len(year.reduced(n).table) for n in (1, 4, 500)] == [1, 4, 200]


def test_indexed_inputs_and_outputs():
    m = pyo.ConcreteModel()
    keys = [("a", 1), ("b c", 2)]
    m.need, m.size = pyo.Param(keys, initialize=1, mutable=True), pyo.Var(keys)
    m.spare = pyo.Expression(keys, rule=lambda m, *k: m.size[k] - m.need[k])
    m.cost = pyo.Objective(expr=sum(m.size.values()))
    inputs = uq.Uncertainty({"need": {keys[0]: uq.Normal(5, 1), keys[1]: uq.Normal(9, 2)}})
    assert inputs.names == tuple(need.name for need in m.need.values())
    solution = uq.solve(
        uq.Problem(m, inputs, ["size"], [uq.MinQuantile(m.spare, 0.05, 0, z=2)]), uq.SC51()
    )
    assert solution.design.tolist() == pytest.approx([7, 13]) and len(solution.limits) == 2
    with pytest.raises(uq.InputError, match="two distributions"):
        uq.Uncertainty({"p[0]": uq.Normal(0, 1), "p": {0: uq.Normal(0, 1)}})


def test_a_column_that_never_varies_is_a_constant():
    data = pd.DataFrame({"night": 2.0, "noon": np.random.default_rng(0).normal(5, 1, 200)})
    inputs = uq.Uncertainty.from_data(data)
    assert inputs.fit.at["night", "family"] == "constant" and (inputs.sample(9)["night"] == 2).all()
    response = uq.Response(lambda t: t["night"] * t["noon"], inputs)
    for rule in (uq.SC51(), uq.ProductGauss(3), uq.SparseGauss(2)):
        assert uq.propagate(response, rule).std == pytest.approx(2 * inputs.std["noon"])
    chaos = uq.PolynomialChaos.fit(response)
    assert (chaos.mean, chaos.std) == pytest.approx(
        (2 * inputs.mean["noon"], 2 * inputs.std["noon"])
    )
    assert chaos.sobol_indices().table["total"].tolist() == pytest.approx([0, 1])
