"""However a panel's periods are spelt, they give the grid that plain numbers do, or an error."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxii

seeded = settings(derandomize=True, deadline=None, max_examples=12)


def unbalanced(seed, periods=14, units=12):
    """Shuffled rows with gaps, one period that nobody has, and a distinct `x` in each."""
    random = np.random.default_rng(seed)
    unit, t = np.indices((units, periods)).reshape(2, -1)
    kept = ((random.random(len(t)) < 0.8) | (unit == 0)) & (t != random.integers(2, periods - 2))
    frame = pd.DataFrame({"id": unit, "t": t, "x": np.arange(len(t), dtype=float)})[kept]
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def expected(frame):
    grid = np.full((frame.t.max() + 1, frame.id.max() + 1), np.nan)
    grid[frame.t, frame.id] = frame.x
    return grid


def months(count):
    return pd.Series(np.datetime64("1999-01") + np.asarray(count)).astype("datetime64[s]")


def days(count):
    return pd.to_timedelta(count, "D")


def labelled(t, label):
    return pd.Categorical(t.map(label), [label(x) for x in sorted(set(t))], ordered=True)


def saturday_nearest(dates):
    return dates + days((8 - dates.dt.day_of_week) % 7 - 3)


def utc(dates, zone):
    return dates.dt.tz_localize(zone).dt.tz_convert("UTC")


SPELLINGS = {
    "years": lambda t, i: 1995 + t,
    "every fifth year": lambda t, i: 1950.0 + 5 * t,
    "nullable": lambda t, i: t.astype("Int16"),
    "text and numbers": lambda t, i: t.astype(object).mask(i < 5, " " + t.astype(str)),
    "labelled years": lambda t, i: labelled(1995 + t, str),
    "years in labels": lambda t, i: labelled(1995 + t, lambda y: f"Wave {y % 7} ({y})"),
    "partly labelled": lambda t, i: labelled(1995 + t, lambda y: y if y > 1995 else "1995 pilot"),
    "labelled waves": lambda t, i: labelled(t, "wave {}".format),
    "labelled event time": lambda t, i: labelled(t - 5, "t = {}".format),
    "school years": lambda t, i: (1995 + t).map(lambda y: f"{y}/{(y + 1) % 100:02}"),
    "fiscal year ends": lambda t, i: months(12 * t + i + 1) - days(1),
    "fiscal months": lambda t, i: months(12 * t + i).dt.to_period("M"),
    "fiscal codes": lambda t, i: 100 * (1999 + t) + i + 1,
    "years of 52 weeks": lambda t, i: saturday_nearest(months(12 * t + 12 - 3 * (i % 4)) - days(1)),
    "fiscal quarters": lambda t, i: months(3 * t + i % 3 + 1) - days(1),
    "half-years": lambda t, i: (1999 + t // 2).astype(str) + "h" + (t % 2 + 1).astype(str),
    "London quarters": lambda t, i: utc(months(3 * t), "Europe/London"),
    "London months": lambda t, i: utc(months(t), "Europe/London").dt.tz_localize(None),
    "Sydney months": lambda t, i: utc(months(t), "Australia/Sydney"),
    "London days": lambda t, i: utc(pd.Timestamp("2021-03-22") + days(t), "Europe/London"),
    "offsets": lambda t, i: months(t).dt.tz_localize("Europe/London").astype(str),
    "four-monthly": lambda t, i: months(4 * t),
    "business month ends": lambda t, i: months(t) + pd.offsets.BMonthEnd(),
    "holiday weeks": lambda t, i: pd.Timestamp("2000-01-07") + days(7 * t - (t == 4)),
    "Monday or Friday": lambda t, i: pd.Timestamp("2000-01-03") + days(7 * t - 3 * (t == 13)),
    "weeks by unit": lambda t, i: pd.Timestamp("2000-01-03") + days(7 * t + i % 5),
    "four-weekly": lambda t, i: pd.Timestamp("2000-01-03") + days(28 * t),
    "eight-daily": lambda t, i: pd.Timestamp("2000-01-03") + days(8 * t),
    "hours": lambda t, i: pd.Timestamp("2000-01-03 20:00") + pd.to_timedelta(t, "h"),
    "durations": lambda t, i: days(30 * t),
    "yyyymm": lambda t, i: months(t).dt.strftime("%Y%m").astype(int),
    "yyyymm of quarters": lambda t, i: months(3 * t + 2).dt.strftime("%Y%m").astype(float),
    "yyyymmdd": lambda t, i: (months(t) - days(1)).dt.strftime("%Y%m%d").astype(int),
    "yyyyq": lambda t, i: 10 * (1999 + t // 4) + t % 4 + 1,
    "yyyyww": lambda t, i: 100 * (2018 + (t + 39) // 52) + (t + 39) % 52 + 1,
    "yyyy.q": lambda t, i: 1999 + t // 4 + (t % 4 + 1) / 10,
    "yyyy.mm": lambda t, i: months(t).dt.strftime("%Y.%m").astype("float32"),
    "rounded decimal years": lambda t, i: (1999 + t / 12).round(2),
    "single precision years": lambda t, i: (1999 + t / 12).astype("float32"),
    "Stata months": lambda t, i: (1999 + t // 12).astype(str) + "m" + (t % 12 + 1).astype(str),
    "Stata days": lambda t, i: months(t).dt.strftime("%d%b%Y").str.lower(),
    "quarter first": lambda t, i: "Q" + (t % 4 + 1).astype(str) + " " + (1999 + t // 4).astype(str),
    "month names": lambda t, i: months(t).dt.strftime("%b %Y"),
    "American dates": lambda t, i: (months(t) - days(1)).dt.strftime("%m/%d/%Y"),
    "Arrow dates": lambda t, i: months(t).dt.date.astype("date32[pyarrow]"),
    "Arrow times": lambda t, i: months(t).astype("timestamp[s][pyarrow]"),
}  # fmt: skip


@pytest.mark.parametrize("spelling", SPELLINGS)
@seeded
@given(seed=st.integers(0, 10_000))
def test_a_respelt_panel_has_the_same_grid(spelling, seed):
    frame = unbalanced(seed)
    respelt = frame.assign(t=SPELLINGS[spelling](frame.t, frame.id))
    np.testing.assert_array_equal(jaxii.Panel(respelt, "id", "t").numbers("x"), expected(frame))


def test_polars_dates():
    frame = unbalanced(0)
    respelt = pl.from_pandas(frame.assign(t=months(frame.t))).cast({"t": pl.Date})
    np.testing.assert_array_equal(jaxii.Panel(respelt, "id", "t").numbers("x"), expected(frame))


def test_trading_days_dated_in_utc_are_consecutive():
    dates = pd.bdate_range("2021-01-04", periods=60, tz="Asia/Tokyo").delete(20).tz_convert("UTC")
    assert jaxii.TimeSeries({"t": dates}, "t").shape == (59,)


YEARS = list(range(2000, 2019))


@pytest.mark.parametrize(
    ("times", "named"),
    [
        ([*YEARS, 20190101], "holds 20190101, far from"),
        ([*YEARS, -9], "holds -9, far from"),
        ([*YEARS, 2005.5], "but for 2005.5"),
        ([*YEARS[::2], 2005], "but for 2005"),
        ([*YEARS, 2005.37], "2005.37"),
        ([*map(str, YEARS), "n/a"], "holds 'n/a'"),
        ([100 * y + m for y in (2018, 2019) for m in range(1, 14)], "holds 201813, 201913"),
        ([100 * y + q for y in (2018, 2019) for q in range(1, 5)], "goes up to 4"),
        ([100 * y + m for y in range(90, 99) for m in range(1, 13)], "empty ones"),
        ([100 * y + w for y in range(1, 6) for w in range(1, 53)], "same values in every 100"),
        ([day for day in range(14610, 14700) if day % 7 < 5], "same values in every 7"),
        ([*months(range(30)), pd.Timestamp("1900-01-01")], "holds 1900-01-01"),
        ([*months(range(30)), pd.Timestamp("1999-06-15")], "two rows in a period.*1999-06-15"),
        (months(range(12)).dt.strftime("%m/%d/%Y"), "Cannot put"),
        (pd.Categorical(["pilot", 1996, 1999], ["pilot", 1996, 1999], True), "'pilot', 1996"),
        (pd.Categorical(["'97", "'99", "'03"], ["'97", "'99", "'03"], True), "how far apart"),
    ],
)
def test_a_doubtful_value_is_named(times, named):
    with pytest.raises(jaxii.DataError, match=f"(?=.*'t').*{named}"):
        jaxii.TimeSeries(pd.DataFrame({"t": times}), "t")


def test_units_that_only_start_apart_do_not_halve_the_step():
    frame = unbalanced(0)
    with pytest.raises(jaxii.DataError, match="two periods in a row"):
        jaxii.Panel(frame.assign(t=480 + 12 * frame.t + 6 * (frame.id % 2)), "id", "t")


def test_one_annual_wave_among_biennial_ones_is_no_stray():
    unit, year = np.meshgrid(range(5), [1996, *range(1997, 2021, 2)])
    assert jaxii.Panel({"id": unit.ravel(), "t": year.ravel()}, "id", "t").shape == (24, 5)


@pytest.mark.parametrize(
    ("times", "frequency", "places"),
    [
        ([1980, 1981, 1990], "annual", [0, 1, 10]),
        ([1980, 1982, 1986], "Y", [0, 2, 6]),
        ([1980, 1982, 1996], 2, [0, 1, 8]),
        ([1990, 1980, 1981], "consecutive", [2, 0, 1]),
        ([201803, 201804, 201901], "quarterly", [0, 1, 2]),
        ([201803, 201804, 201901], "monthly", [0, 1, 10]),
        ([2018.0, 2018.5, 2019.0], "quarterly", [0, 2, 4]),
        (["2018-02-01", "2019-11-20", "2020-03-05"], "annual", [0, 1, 2]),
        (["2021-01-07", "2021-01-08", "2021-01-11"], "daily", [0, 1, 4]),
        (["2021-01-07", "2021-01-08", "2021-01-11"], "trading", [0, 1, 2]),
        (["2021-01-07 09:00", "2021-01-07 15:00"], pd.Timedelta("1h"), [0, 6]),
    ],
)
def test_a_stated_frequency_is_used_and_passed_on(times, frequency, places):
    frame = pd.DataFrame({"id": 1, "t": times})
    series = jaxii.TimeSeries(frame, "t", frequency=frequency)
    for table in (series, jaxii.Panel(frame, "id", "t", frequency=frequency)):
        assert [table.like(frame).periods([time])[0] for time in times] == places


@pytest.mark.parametrize("frequency", ["montly", 0, True, pd.Timedelta("1D")])
def test_a_frequency_that_cannot_apply_is_refused(frequency):
    with pytest.raises(jaxii.OptionError, match="frequency"):
        jaxii.TimeSeries({"t": YEARS}, "t", frequency=frequency)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000-01-07", periods=9, freq="W-FRI"),
        pd.period_range("2000Q1", periods=9, freq="Q"),
        pd.Index(months(range(9)).dt.date),
        pd.Index(months(range(9)).astype(str)),
        pd.Index(range(2000, 2009), name="Year"),
    ],
)
@pytest.mark.parametrize("rows", [range(9), range(8, -1, -1), [3, 1, 4, 0, 5, 8, 2, 6, 7]])
def test_an_index_of_dates_orders_a_series(index, rows):
    series = jaxii.TimeSeries(pd.DataFrame({"x": np.arange(9.0)}, index).iloc[list(rows)])
    for table in (series, series.like(series.narrowed(["x"]).frame.to_pandas())):
        np.testing.assert_array_equal(table.numbers("x"), np.arange(9))


def test_an_index_shows_gaps_only_at_a_stated_frequency():
    frame = pd.DataFrame({"x": 1.0}, months([3, 1, 0]))
    assert jaxii.TimeSeries(frame).shape == (3,)
    assert jaxii.TimeSeries(frame, frequency="monthly").shape == (4,)
    with pytest.raises(jaxii.OptionError, match="needs time="):
        jaxii.TimeSeries(frame.reset_index(drop=True), frequency="monthly")


def test_a_date_column_that_runs_backwards_is_refused():
    frame = pd.DataFrame({"when": months(range(30, 0, -1)), "x": 1.0})
    unclear = frame.assign(when=frame.when.dt.strftime("%m/%d/%Y"))
    named = unclear.rename(columns={"when": "Date"})
    for listed in (
        frame,
        pl.from_pandas(frame.astype({"when": "datetime64[ms]"})),
        named,
        unclear.set_index("when"),
        frame.assign(k=1).set_index(["k", "when"]),
    ):
        with pytest.raises(jaxii.DataError, match="newest first"):
            jaxii.TimeSeries(listed)
        assert jaxii.TimeSeries(listed, frequency="consecutive").shape == (30,)
    assert jaxii.TimeSeries(frame[::-1]).shape == (30,)
