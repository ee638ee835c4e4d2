"""Reading the values of a time column, however they are spelt, as dates or as numbers."""

import contextlib
import datetime
import decimal
import numbers
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxii.errors import DataError, listing

Instants: TypeAlias = pd.DatetimeIndex | np.ndarray

YEAR = r"(?:1[5-9]|2[01])\d\d"
_FIRST_YEAR, _LAST_YEAR = 1500, 2199
_PARTS = {"h": 2, "q": 4, "m": 12, "w": 52}  # of a year
_LETTERS = {"semiannual": "h", "quarterly": "q", "monthly": "m", "weekly": "w"}
_LETTERED = (
    re.compile(rf"(?P<year>{YEAR})[-:/_. ]*(?P<letter>[hqmw]) ?(?P<part>\d\d?)"),
    re.compile(rf"(?P<letter>[hqmw]) ?(?P<part>\d\d?)[-:/_. ]+(?P<year>{YEAR})"),
)
_FORMATS = (
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y-%b", "%m/%Y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"),
)
_MOSTLY = 0.8  # If this share of the values are codes of one kind, the others are strays.


def read(name: str, values: pd.Index, frequency: object = None) -> Instants:
    """The distinct `values` of time column `name` as dates, or as numbers that keep their gaps.

    `frequency` settles codes such as 201904, which may be April or the fourth quarter.
    """
    letter = _LETTERS.get(str(frequency))
    if isinstance(values, pd.CategoricalIndex):
        return _from_categories(name, values, frequency)
    if isinstance(values, pd.DatetimeIndex):
        return values
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return _from_numbers(name, values.to_numpy(), letter)
    items = values.tolist()
    if all(isinstance(item, numbers.Real | decimal.Decimal) for item in items):
        return _from_numbers(name, np.array(items), letter)
    if all(isinstance(item, datetime.timedelta) for item in items):
        return (pd.TimedeltaIndex(items) / pd.Timedelta(days=1)).to_numpy()
    instants = _from_text(name, [str(item).strip() for item in items], letter)
    if instants is None:
        # The values that cannot be read even alone are the ones to show.
        odd = [item for item in items[:200] if _from_text(name, [str(item).strip()], None) is None]
        raise _Unreadable(
            f"Cannot put time column {name!r} in order: it holds {listing(odd or items, 3)}. Use "
            "numbers, dates (pandas.to_datetime with your format), periods or an ordered "
            "categorical."
        )
    return instants


def are_years(values: np.ndarray) -> np.ndarray:
    """Which of `values` could be calendar years."""
    return (values >= _FIRST_YEAR) & (values < _LAST_YEAR + 1)


class _Unreadable(DataError):
    """The values are neither numbers nor dates."""


def _from_categories(name: str, values: pd.CategoricalIndex, frequency: object) -> Instants:
    """Labels say when they are if they can. Stata's value labels arrive as such categories."""
    try:
        return read(name, pd.Index(values.tolist()), frequency)
    except _Unreadable:
        if not values.ordered:
            raise
    codes, labels = np.asarray(values.codes, np.int64), [str(label) for label in values]
    for pattern in (rf"(?<!\d){YEAR}(?!\d)", r"(?:(?<![\w-])-)?\d+"):
        found = [re.search(pattern, label) for label in labels]
        stated = np.array([int(match[0]) for match in found if match])
        if len(stated) == len(labels):
            steps = np.diff(stated[np.argsort(codes)])
            if (steps > 0).all():
                return stated
            if (steps >= 0).all() and len(set(steps) - {0}) <= 1:  # as in "Spring 2019"
                return codes
            break
    else:
        # Names such as "baseline" have only their order, unless they hide some of a run of years.
        unlabelled = any(isinstance(label, numbers.Real) for label in values)
        if not unlabelled and not any(re.search(YEAR, label) for label in labels):
            return codes
    raise DataError(
        f"The labels of time column {name!r}, {listing(values.sort_values(), 6)}, do not show how "
        "far apart the periods are. Use the numbers behind them (pandas.read_stata with "
        "convert_categoricals=False), or pass frequency='consecutive' if there are no gaps."
    )


def _from_text(name: str, texts: list[str], letter: str | None) -> Instants | None:
    if all(re.fullmatch(r"[-+]?\d+(\.\d*)?", text) for text in texts):
        if all(re.fullmatch(rf"{YEAR}\.\d\d?", text) for text in texts):
            # As text, 2019.1 and 2019.10 are January and October.
            years, parts = np.array([text.split(".") for text in texts], int).T
            if {1, 10} <= set(parts) and parts.max() <= 12:
                return _from_parts(name, texts, years, parts, "m")
        return _from_numbers(name, pd.to_numeric(texts), letter)
    for pattern in _LETTERED:
        found = [match for text in texts if (match := pattern.fullmatch(text.lower()))]
        if len(found) == len(texts) and len({match["letter"] for match in found}) == 1:
            years, parts = np.array([match.group("year", "part") for match in found], int).T
            return _from_parts(name, texts, years, parts, found[0]["letter"])
    found = [match for text in texts if (match := re.fullmatch(rf"({YEAR})[-–:/ ](\d+)", text))]
    if len(found) == len(texts):
        years, parts = np.array([match.groups() for match in found], int).T
        if len(texts) > 1 and ((years + 1 - parts) % 100 == 0).all():  # as in "2019/20"
            return years
        return _from_parts(name, texts, years, parts, _letter(name, texts, years, parts, letter))
    with contextlib.suppress(ValueError):
        # Offsets from UTC change with summer time, and pandas reads such a mixture only as UTC.
        shifting = len({zone[0] for t in texts if (zone := re.search(r"[-+]\d\d:\d\d$", t))}) > 1
        dates = pd.to_datetime(texts, format="ISO8601", utc=shifting)
        return None if dates.hasnans else dates
    readings = []
    for form in _FORMATS:
        with contextlib.suppress(ValueError):
            readings.append(pd.to_datetime(texts, format=form))
    # 01/02/2019 has two readings, and is read only if other values rule out one of them.
    agreed = readings and all(dates.equals(readings[0]) for dates in readings)
    return readings[0] if agreed and not readings[0].hasnans else None


def _from_numbers(name: str, values: np.ndarray, letter: str | None) -> Instants:
    """Numbers as they are, unless they are codes such as 20191231, 201912, 20194 or 2019.12."""
    floats = values.astype(float)
    if not np.isfinite(floats).all():
        raise DataError(f"Time column {name!r} is infinite in some rows. Correct or drop them.")
    if (floats != np.round(floats)).any():
        for base, most in ((10, 4), (100, 12)):
            codes = np.round(floats * base).astype(np.int64)
            exact = np.abs(floats - codes / base) < 2e-4  # Stata's floats have seven digits.
            years, parts = np.divmod(codes, base)
            if (exact & are_years(years) & (parts >= 1) & (parts <= most)).all():
                letter = _letter(name, floats.round(2).tolist(), years, parts, letter, most)
                return _from_parts(name, floats.round(2).tolist(), years, parts, letter)
        return floats
    values = values.astype(np.int64)
    if values.max() < 10 * _FIRST_YEAR:
        return values
    if are_years(values // 10_000).mean() >= _MOSTLY:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().mean() >= _MOSTLY and np.ptp(values) >= len(values):
            _refuse_strays(name, values.tolist(), dates.notna(), "a date such as 20191231")
            return dates
    for base, most in ((10, 4), (100, 12), (100, 53)):
        years, parts = np.divmod(values, base)
        valid = are_years(years) & (parts >= 1) & (parts <= most)
        if valid.mean() >= _MOSTLY and (np.ptp(years) > 0 or (letter and valid.all())):
            _refuse_strays(name, values.tolist(), valid, f"a code such as {values[valid][0]}")
            letter = _letter(name, values.tolist(), years, parts, letter, most)
            return _from_parts(name, values.tolist(), years, parts, letter)
    return values


def _letter(
    name: str, shown: list, years: np.ndarray, parts: np.ndarray, stated: str | None, most: int = 12
) -> str:
    """Whether the `parts` of years are halves, quarters, months or weeks. `most` is their room."""
    last = parts.max()
    if stated == "w" or (stated and last <= _PARTS[stated]):
        return stated
    if last in (52, 53):
        return "w"
    # Parts that start again before the year could be over might be of a longer kind.
    early = last <= (2 if most == 4 else 4) and np.ptp(years) > 0 and np.ptp(parts) > 0
    if early or most > 12:
        raise DataError(
            f"Time column {name!r} holds codes such as {listing(shown, 3)}, whose last part goes "
            f"up to {last}. Say what it counts with frequency='semiannual', 'quarterly', "
            "'monthly' or 'weekly', or pass frequency='consecutive' if there are no gaps."
        )
    return "q" if most == 4 else "m"


def _from_parts(
    name: str, shown: list, years: np.ndarray, parts: np.ndarray, letter: str
) -> pd.DatetimeIndex:
    most = 53 if letter == "w" else _PARTS[letter]
    _refuse_strays(name, shown, (parts >= 1) & (parts <= most), f"a year and a part up to {most}")
    if letter == "w":
        # Calendars differ on which years have a 53rd week, so the data say. Only spacing matters.
        longer = np.searchsorted(np.unique(years[parts == 53]), years)
        weeks = 52 * (years - years.min()) + longer + parts - 1
        return pd.DatetimeIndex(np.datetime64(f"{years.min()}-01-04", "s") + weeks * 7 * 86_400)
    months = 12 * (years - 1970) + (parts - 1) * (12 // most)
    return pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[s]"))


def _refuse_strays(name: str, shown: list, valid: np.ndarray, kind: str) -> None:
    if not valid.all():
        strays = listing((shown[i] for i in np.flatnonzero(~valid)), 3)
        raise DataError(
            f"Time column {name!r} holds {strays} where the other values are {kind}. Correct or "
            "drop those rows."
        )
