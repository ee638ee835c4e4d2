"""Placing the values of a time column on an evenly spaced grid."""

import numpy as np
import pandas as pd

from jaxii.errors import DataError, listing
from jaxii.frames.columns import is_numeric

_MOST_EMPTY = 20  # periods on the grid for each one that occurs
_LONGEST_CLOSURE = 5  # weekdays without a row that still count as a holiday


def positions(name: str, times: pd.Series) -> tuple[np.ndarray, dict[object, int]]:
    """Each row's period, counted from zero with gaps kept, and the period of each time value."""
    if times.isna().any():
        raise DataError(
            f"Time column {name!r} is missing in {times.isna().sum()} rows. Fill or drop them."
        )
    codes, distinct = pd.factorize(times)
    ticks = _ticks(name, pd.Series(distinct))
    ticks = ticks - ticks.min()
    ticks //= max(np.gcd.reduce(ticks), 1)
    if ticks.max() >= _MOST_EMPTY * len(ticks):
        raise DataError(
            f"Time column {name!r} is not evenly spaced: its {len(ticks)} values would need "
            f"{ticks.max() + 1} periods. Number the periods 1, 2, 3, … or use pandas periods."
        )
    return ticks[codes], dict(zip(distinct.tolist(), ticks.tolist(), strict=True))


def _ticks(name: str, times: pd.Series) -> np.ndarray:
    if isinstance(times.dtype, pd.CategoricalDtype):
        plain = pd.Series(times.tolist())
        if times.cat.ordered and pd.api.types.is_string_dtype(plain):
            return times.cat.codes.to_numpy(np.int64)
        times = plain
    if isinstance(times.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(times).asi8
    if is_numeric(times):
        return _from_numbers(name, times.to_numpy(float))
    try:
        if pd.api.types.is_string_dtype(times) and times.str.fullmatch(r"\d{4}-?[Qq]\d").all():
            return pd.PeriodIndex(times, freq="Q").asi8
        dates = pd.DatetimeIndex(pd.to_datetime(times, format="ISO8601"))
    except (ValueError, TypeError) as error:
        raise DataError(
            f"Cannot put time column {name!r} in order: it holds {listing(times, 3)}. Use numbers, "
            "dates (pandas.to_datetime with your format), periods or an ordered categorical."
        ) from error
    return _from_dates(dates)


def _from_numbers(name: str, times: np.ndarray) -> np.ndarray:
    if np.isfinite(times).all():
        if (times == np.round(times)).all():
            return times.astype(np.int64)
        steps = (times - times.min()) / np.diff(np.sort(times)).min(initial=1.0)
        if np.abs(steps - np.round(steps)).max() < 0.01:
            return np.round(steps).astype(np.int64)
    raise DataError(f"Time column {name!r} is not evenly spaced. Number the periods 1, 2, 3, …")


def _from_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    if len(np.unique(days)) < len(days):
        return dates.asi8
    months = days.astype("datetime64[M]").astype(np.int64)
    spacing = np.gcd.reduce((days - days.min()).astype(np.int64))
    weeks = 0 < spacing <= 28 and spacing % 7 == 0 and local.day.nunique() > 1
    if len(np.unique(months)) == len(months) and not weeks:
        return months
    order = np.argsort(days)
    if spacing > 1 or not np.is_busday(days).all() or np.ptp(days).astype(int) < 7:
        return days.astype(np.int64)
    # Weekdays only: these are trading days, and a short closure is no gap.
    steps = np.busday_count(days[order][:-1], days[order][1:])
    ticks = np.zeros(len(days), np.int64)
    ticks[order[1:]] = np.cumsum(np.where(steps <= _LONGEST_CLOSURE, 1, steps))
    return ticks
