"""Times and labels as they come: each gets the right answer, or an error that names the cause."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from nmhsic import NmhsicWarning, conditional_test, dependence_map, independence_test
from nmhsic._data.timeline import Timeline, Times

N = 240
STEPS = np.arange(N)
BERLIN = pd.date_range("2021-10-26", periods=N, freq="h", tz="Europe/Berlin")


@pytest.fixture
def table(rng):
    shocks = rng.normal(size=(2, N))
    shocks[1, 1:] += shocks[0, :-1]
    return pd.DataFrame({"x": shocks[0].cumsum(), "y": shocks[1].cumsum()})


@pytest.mark.parametrize("frequency", ["min", "h", "D", "B", "W", "MS", "ME", "QS"])
def test_regular_dates_in_any_order_are_consecutive_steps(rng, table, frequency):
    table["date"] = pd.date_range("1950-01-01", periods=N, freq=frequency)
    result = independence_test(table.sample(frac=1, random_state=rng), time="date", rng=0)
    assert (result.names, result.lag, result.n) == (("x", "y"), 1, N)
    assert result.pvalue < 1e-6
    assert independence_test(table.set_index("date"), time="date", rng=0).lag == 1


def test_a_missing_value_is_a_gap(table):
    is_gap, table["z"] = STEPS % 40 == 7, table.x[::-1].to_numpy()
    by_times = independence_test(table[~is_gap], time=STEPS[~is_gap], rng=0)
    by_values = independence_test(
        table.assign(z=table.z.mask(is_gap)), time=True, nan_policy="omit", rng=0
    )
    assert by_values.log_pvalue == pytest.approx(by_times.log_pvalue)
    assert by_values.n_dropped == 6


def test_no_lag_reaches_across_a_gap_or_into_another_series():
    times = Times("time", np.array([0.0, 1, 2, 5, 6, 0, 1, 2]))
    timeline = Timeline.of(times, np.array([0, 0, 0, 0, 0, 1, 1, 1]), 2)
    assert timeline.rows.tolist() == [0, 1, 2, -1, -1, 3, 4, -1, -1, 5, 6, 7]
    timeline = Timeline.of(times, np.array([0, 0, 0, 0, 0, 1, 1, 1]), 0)
    assert timeline.rows[-4:].tolist() == [-1, 5, 6, 7]


@pytest.mark.parametrize("call", [independence_test, dependence_map, conditional_test])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": STEPS // 2}, "time 0 is repeated.*pass `clusters`"),
        ({"time": STEPS // 2, "clusters": STEPS // 20}, "repeated.*within a cluster"),
        ({"time": [*np.datetime_as_string(STEPS[1:].astype("M8[D]")), "Total"]}, "also 'Total'"),
        ({"time": pd.MultiIndex.from_arrays([STEPS // 8, STEPS % 8])}, "level that holds the"),
        ({"time": BERLIN.tz_localize(None)}, "2021-10-31T02:00 is repeated.*a clock change"),
        ({"time": np.where(STEPS == 3, np.nan, STEPS)}, "missing: 'time' in 1 of"),
        ({"time": np.char.add("day ", STEPS.astype(str))}, "`time` holds text"),
        ({"time": "date"}, "`time` 'date' is not among the columns"),
        ({"time": STEPS[1:]}, "239"),
        ({"clusters": np.where(STEPS == 3, np.nan, STEPS // 8)}, "missing: 'clusters' in 1 of"),
        ({"clusters": STEPS % 7}, "7 clusters.*at least 8"),
        ({"clusters": True}, "a column or its name"),
        ({"clusters": STEPS, "time": True}, "single row"),
        ({"lags": 2}, "`lags` needs `time`"),
        ({"time": True, "lags": -1}, "whole number"),
        ({"time": True, "lags": 1.5}, "whole number"),
        ({"time": True, "lags": 200}, "more than half"),
    ],
)
def test_refusals(table, call, options, message):
    with pytest.raises(ValueError, match=message):
        call(table, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": True, "null": "shift"}, "Choose one"),
        ({"time": True, "estimator": "exact"}, "a test of its own"),
    ],
)
def test_other_tests_cannot_be_combined(table, options, message):
    with pytest.raises(ValueError, match=message):
        independence_test(table, **options)


def test_rows_without_a_label_can_be_left_out(table):
    labels = np.where(STEPS < 8, None, np.char.add("site ", (STEPS // 8).astype(str)))
    result = independence_test(table, clusters=labels, nan_policy="omit", rng=0)
    assert (result.n, result.n_dropped, result.n_clusters) == (N - 8, 8, 29)
    assert result.pvalue == independence_test(table[8:], clusters=labels[8:], rng=0).pvalue


def test_a_series_with_nothing_new_is_named(table):
    table["count"] = 3.0 * STEPS
    with pytest.warns(NmhsicWarning, match="'count' is determined by its own past"):
        assert independence_test(table[["x", "count"]], time=True).pvalue == 1
    with pytest.warns(NmhsicWarning, match="Skipped what cannot be tested: 'count'"):
        assert dependence_map(table, time=True).skipped == {"count": "determined by its own past"}


def test_the_result_states_its_hypothesis_and_can_be_stored(table):
    result = independence_test(table, time=True, lags=2, clusters=STEPS // 20, rng=0)
    assert "innovations are independent, up to 2 steps apart, within 12 clusters" in repr(result)
    assert pickle.loads(pickle.dumps(result)) == result
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["lag"] == 1


@pytest.mark.parametrize(
    "rows", [{"time": True}, {"clusters": STEPS // 5}], ids=["time", "clusters"]
)
@pytest.mark.parametrize("call", [independence_test, dependence_map, conditional_test])
def test_an_indefinite_kernel_is_refused(table, call, rows):
    given = {"given": np.sin(STEPS)} if call is conditional_test else {}
    with pytest.raises(ValueError, match="'x' is far from positive definite"):
        call(table, kernel=lambda a, b: -abs(a[:, None] - b), **rows, **given)


def test_a_duration_is_not_written_as_a_date(table):
    hours = pd.to_timedelta(STEPS.clip(2), "h")
    with pytest.raises(ValueError, match="The time 2:00:00 is repeated"):
        independence_test(table, time=hours)


@pytest.mark.parametrize(
    "convert",
    [
        pd.Series,
        pl.Series,
        lambda times: times.to_frame(index=False),
        lambda times: pd.Series(times).astype("timestamp[ns, tz=Europe/Berlin][pyarrow]"),
        lambda times: xr.Dataset(coords={"t": times}).t,
        lambda times: list(times.to_pydatetime()),
        lambda times: [time.isoformat() for time in times],
        lambda times: pd.Series(times).astype(str),
    ],
)
def test_the_local_clock_is_read_from_any_column_with_a_zone(rng, convert):
    x, y = 50 * (BERLIN.hour == 8) + rng.normal(size=(2, N))
    expected = independence_test(x, y, time=BERLIN, rng=0)
    assert expected.correlation != independence_test(x, y, time=BERLIN.tz_convert(None)).correlation
    assert independence_test(x, y, time=convert(BERLIN), rng=0) == expected


def test_readings_every_two_local_hours_are_even(table):
    local = pd.date_range("2021-03-20 01:00", periods=N, freq="2h").tz_localize("Europe/Berlin")
    assert independence_test(table, time=local, rng=0).lag == 1


@pytest.mark.parametrize(
    ("frequency", "form"),
    [("MS", "%Y%m"), ("D", "%Y%m%d"), ("h", "%Y%m%d%H"), ("W-MON", "%G%V"), ("min", "%Y%m%d%H%M")],
)
def test_dates_in_digits_are_dates(table, frequency, form):
    dates = pd.date_range("2003-12-25", periods=N, freq=frequency)
    found = independence_test(table, time=dates.strftime(form).astype(int), rng=0)
    assert found == independence_test(table, time=dates, rng=0)
    assert independence_test(table, time=200_301 + STEPS, rng=0) == independence_test(
        table, time=True, rng=0
    )


def test_an_index_of_dates_gives_the_order(rng, table):
    dated = table.set_axis(pd.date_range("2001-01-01", periods=N, name="date"))
    expected = independence_test(dated, time="date", rng=0)
    as_others = [
        dated.to_period(),
        *(dated.set_axis(i) for i in (dated.index.date, dated.index.astype(str))),
    ]
    for rows in (dated.sample(frac=1, random_state=rng), *(other[::-1] for other in as_others)):
        assert independence_test(rows, time=True, rng=0) == expected
        assert independence_test(rows.x, rows.y, time=True, rng=0) == expected
    for time in (True, "date"):
        for other in (dd.from_pandas(dated, npartitions=3), dated.to_xarray()):
            assert independence_test(other, time=time, rng=0).pvalue == expected.pvalue
    twice = dated.set_axis(dated.index[STEPS // 2])
    by_steps = independence_test(table, time=True, rng=0)
    assert independence_test(table.rename_axis("Year")[::-1], time=True, rng=0) == by_steps
    with pytest.warns(NmhsicWarning, match="index repeats some dates"):
        assert independence_test(twice, time=True, rng=0) == by_steps
    with pytest.raises(ValueError, match="is repeated"):
        independence_test(twice[::-1], time=True)


def test_the_calendar_of_a_climate_model(table):
    days = xr.date_range("2001-01-01", periods=N, calendar="360_day", use_cftime=True)
    data = xr.Dataset({name: ("time", table[name]) for name in table}, {"time": days})
    expected = independence_test(table, time=True, rng=0).pvalue
    assert independence_test(data, time="time", rng=0).pvalue == expected


def test_uneven_times_keep_a_lead_and_their_unit_does_not_matter(rng, table):
    times = rng.exponential(size=N).cumsum()
    result = independence_test(table, time=times, rng=0)
    assert (result.lag, result.pvalue < 1e-6) == (1, True)
    rescaled = independence_test(table, time=5 + 3600 * times, rng=0)
    assert rescaled.log_pvalue == pytest.approx(result.log_pvalue, rel=1e-3)


def test_what_is_too_large_is_refused_before_any_work(rng):
    with pytest.raises(MemoryError, match="12,497,500 pairs of 5,000 columns at up to 11 lags"):
        independence_test(np.zeros((100, 5000)), time=True)
    with pytest.raises(MemoryError, match="pairs of 50,000 columns needs"):
        independence_test(np.zeros((100, 50_000)))
    labels = np.append(np.zeros(3000), 1 + np.arange(27_000) // 3)
    with pytest.raises(MemoryError, match=r"9,001 series with 1,000 lags.*fewer `lags`"):
        independence_test(
            *rng.normal(size=(2, 30_000)), time=True, clusters=labels, lags=1000, max_memory=2e8
        )


def test_weeks_that_are_not_iso_weeks_stay_numbers(table):
    weeks = pd.date_range("2017-01-02", periods=N, freq="7D").strftime("%Y%W").astype(int)
    assert independence_test(table, time=weeks, rng=0).lag == 1


@pytest.mark.parametrize("call", [conditional_test, dependence_map])
@pytest.mark.parametrize("length", [2, 3])
def test_series_that_are_too_short_to_condition_on(rng, call, length):
    table = dict(zip("xyz", rng.normal(size=(3, N)), strict=True))
    with pytest.raises(ValueError, match="series of 'x' are too short"):
        call(table, given="z", clusters=STEPS // length, time=True)


def test_a_column_that_is_constant_in_clusters_is_named(table):
    table["y"] = np.sin(STEPS // 12)
    with pytest.warns(NmhsicWarning, match=r"'y' is determined by its cluster.*leave out `time`"):
        assert independence_test(table, clusters=STEPS // 12, time=True).pvalue == 1
