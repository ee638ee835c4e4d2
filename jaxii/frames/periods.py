"""The rules for time: which period each row is in, and when the data leave that in doubt."""

import dataclasses
import datetime
import functools
import numbers

import numpy as np
import pandas as pd

from jaxii.errors import DataError, OptionError, listing, unknown
from jaxii.frames import times
from jaxii.frames.columns import Frame, is_numeric

Frequency = str | float | datetime.timedelta | None

_MONTHS = {"annual": 12, "semiannual": 6, "quarterly": 3, "monthly": 1}
_DAYS = {name: 365.25 * months / 12 for name, months in _MONTHS.items()} | {"weekly": 7.0}
_NAMES = (*_DAYS, "daily", "trading", "consecutive")
_ALIASES = dict(
    zip(
        ("yearly", "y", "a", "q", "m", "w", "d", "b"),
        ("annual", "annual", "annual", "quarterly", "monthly", "weekly", "daily", "trading"),
        strict=True,
    )
)
_MOST_EMPTY = 20  # periods on the grid for each one that occurs, even at a stated frequency
_LONGEST_CLOSURE = 5  # open days without a row that still count as a holiday
_SLACK = 0.2  # the part of a period by which a regular step between dates may be off
_REGULAR = 0.75  # the share of steps that must be regular for dates to have a frequency


def check_frequency(frequency: Frequency) -> Frequency:
    """`frequency` under its usual name, if it is one."""
    if isinstance(frequency, str):
        frequency = _ALIASES.get(frequency.lower(), frequency.lower())
        if frequency not in _NAMES:
            raise OptionError(unknown("frequency", frequency, _NAMES))
    elif frequency is not None:
        step = frequency.total_seconds() if isinstance(frequency, datetime.timedelta) else frequency
        if isinstance(step, bool) or not isinstance(step, numbers.Real) or not 0 < step < np.inf:
            raise OptionError(
                f"frequency must be one of {listing(_NAMES)}, or a positive step, not {step!r}."
            )
    return frequency


def positions(
    name: str, column: pd.Series, frequency: Frequency = None, units: np.ndarray | None = None
) -> tuple[np.ndarray, dict[object, int]]:
    """Each row's period, counted from zero with gaps kept, and the period of each time value.

    In a panel, `units` numbers each row's unit. Its own steps through time tell the frequency.
    """
    codes, values = pd.factorize(column)
    if codes.min() < 0:
        raise DataError(
            f"Time column {name!r} is missing in {(codes < 0).sum()} rows. Fill or drop them."
        )
    if frequency == "consecutive":
        ticks = _ranks(name, values)
    else:
        clock = _Clock(name, values, times.read(name, values, frequency), codes, units)
        ticks = clock.ticks(frequency)
    return ticks[codes], dict(zip(values.tolist(), ticks.tolist(), strict=True))


def from_index(frame: Frame, frequency: Frequency) -> tuple[np.ndarray | None, dict[object, int]]:
    """`positions` for a series that names no time column. None leaves the rows as they are.

    An index of dates puts the rows in order, and reveals gaps only with a `frequency`.
    """
    name, dated = str(frame.index.name or "index"), frame.dated()
    if isinstance(frame.index, pd.RangeIndex) and not dated and frequency is None:
        return None, {}
    index = pd.Series(frame.index.to_flat_index())
    if frame.index.nlevels == 1 and (name in dated or not is_numeric(index)):
        ranks = _order(name, index)
        if ranks is not None and frequency is None and (np.diff(ranks[ranks >= 0]) >= 0).all():
            return None, {}
        if ranks is not None:
            steps, places = positions(name, index, frequency or "consecutive")
            if (repeated := pd.Series(steps).duplicated()).any():
                raise DataError(
                    f"The index has duplicates, such as {index[repeated].iloc[0]}, so it cannot "
                    "put the rows in order. Drop them, or use jaxii.Panel for several series."
                )
            return steps, places if frequency else {}
    if frequency is not None:
        raise OptionError(f"frequency={frequency!r} needs time=, or an index of dates.")
    # A series that is listed backwards would be fitted without complaint, and wrongly.
    trends = {n: _trend(frame.series(n)) for n in dated if frame.rows > 2}
    if frame.index.nlevels == 1 and not is_numeric(index):
        trends[name] = _trend(index)
    if -1 in trends.values() and 1 not in trends.values():
        first = min(trends, key=trends.__getitem__)
        column = frame.series(first) if first in dated else index
        raise DataError(
            f"The rows are listed newest first: {first!r} runs from {column.iloc[0]} to "
            f"{column.iloc[-1]}. Name a column of dates as time=, or sort the rows. "
            "frequency='consecutive' takes them as they are listed."
        )
    return None, {}


def _order(name: str, column: pd.Series) -> np.ndarray | None:
    """The rank in time of each row, with -1 for a missing one. None if these are not times."""
    try:
        codes, values = pd.factorize(column)
        return np.append(_ranks(name, values), -1)[codes] if len(values) else None
    except (DataError, TypeError):
        return None


def _trend(column: pd.Series) -> int:
    """1 if time only ever rises down the rows, -1 if it only falls, and otherwise 0."""
    ranks = _order("", column)
    if ranks is None:  # Dates that cannot be read still show their years.
        ranks = column.astype(str).str.extract(f"({times.YEAR})")[0].astype(float).to_numpy()
    signs = np.unique(np.sign(np.diff(ranks[ranks >= 0])))
    return int(signs.sum())


def _ranks(name: str, values: pd.Index) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(values.dtype):
        return pd.factorize(values, sort=True)[0]
    try:
        return pd.factorize(times.read(name, values, "monthly"), sort=True)[0]
    except DataError:
        if isinstance(values, pd.CategoricalIndex) and values.ordered:
            return pd.factorize(values.codes, sort=True)[0]
        raise


@dataclasses.dataclass
class _Clock:
    """A time column: its distinct `values`, the `instants` they mean, and each row's `codes`."""

    name: str
    values: pd.Index
    instants: times.Instants
    codes: np.ndarray
    units: np.ndarray | None

    def ticks(self, frequency: Frequency) -> np.ndarray:
        """The period of each value."""
        stated = frequency is not None
        if isinstance(self.instants, pd.DatetimeIndex):
            ticks = self._from_dates(self.instants, frequency)
        else:
            ticks = self._from_numbers(self.instants, frequency)
            if isinstance(frequency, str):  # It says nothing of what a bare number counts.
                stated = frequency == "annual" and bool(times.are_years(self.instants).all())
        ticks = ticks - ticks.min()
        if frequency is None:
            ticks //= max(np.gcd.reduce(ticks), 1)
        self._check_phantoms(ticks, stated)
        if not stated:
            self._check_lattice(ticks)
            self._check_cycles(ticks)
            self._check_histories(ticks)
        return ticks

    @functools.cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The values before and after each step that a unit takes through time."""
        ranks, distinct = pd.factorize(self.instants, sort=True)
        count, value = len(distinct), np.unique(ranks, return_index=True)[1]
        if self.units is not None and len(self.codes) < count * (self.units.max() + 1):
            unit, rank = np.divmod(np.sort(self.units * count + ranks[self.codes]), count)
            moves = (np.diff(unit) == 0) & (np.diff(rank) > 0)
            if moves.any():
                return value[rank[:-1][moves]], value[rank[1:][moves]]
        return value[:-1], value[1:]

    def _from_numbers(self, values: np.ndarray, frequency: Frequency) -> np.ndarray:
        if isinstance(frequency, datetime.timedelta):
            raise OptionError(f"Time column {self.name!r} holds numbers, so frequency must be one.")
        if not isinstance(frequency, str | None):
            return self._multiples(values, frequency)
        if values.dtype.kind == "i":
            return _open_days(values, True) if frequency == "trading" else values
        if frequency in _DAYS and times.are_years(values).all():
            return self._multiples(values, 1 / round(_DAYS["annual"] / _DAYS[frequency]))
        gaps = np.diff(np.sort(values))
        gaps = gaps[gaps > 1e-9 * np.abs(values).max()]
        if not len(gaps):
            return np.zeros(len(values), np.int64)
        # Decimal years are often rounded, so the step is an average over the whole span.
        counts = np.round(gaps / gaps[gaps < 1.4 * gaps.min()].mean())
        return self._multiples(values, gaps.sum() / counts.sum())

    def _multiples(self, values: np.ndarray, step: float) -> np.ndarray:
        counts = (values - values.min()) / step
        phase = counts - np.round(counts)
        off = np.abs(phase - np.sort(phase)[len(phase) // 2]) > 0.1
        if off.any():
            raise DataError(
                f"Time column {self.name!r} is not evenly spaced: {self._shown(off)} fall between "
                "its steps. Correct them, give the step as frequency=, or pass "
                "frequency='consecutive' if each value is the period after the last."
            )
        return np.round(counts).astype(np.int64)

    def _from_dates(self, dates: pd.DatetimeIndex, frequency: Frequency) -> np.ndarray:
        if isinstance(frequency, datetime.timedelta):
            return self._multiples(((dates - dates.min()) / frequency).to_numpy(), 1)
        if not isinstance(frequency, str | None):
            raise OptionError(
                f"Time column {self.name!r} holds dates. Give frequency as a name, such as "
                f"'monthly', or as a pandas.Timedelta, not {frequency!r}."
            )
        days, (before, after) = _days(dates), self.steps
        lengths = days[after] - days[before]
        if frequency is None and not lengths.all():
            return dates.asi8
        if (
            frequency is None
            and len(lengths)
            and 1 < lengths.min() == np.gcd.reduce(days - days[0])
        ):
            return days  # Steps of exactly 8 or 28 days only resemble weeks or months.
        for name in _DAYS:
            if frequency in (name, None) and (ticks := self._calendar(days, name, frequency)).size:
                self._check_crowding(ticks, name)
                return ticks
        if frequency is not None:
            self._check_crowding(days, frequency)
        return days if frequency == "daily" else _open_days(days, frequency == "trading")

    def _calendar(self, days: np.ndarray, name: str, stated: Frequency) -> np.ndarray:
        """The year, quarter, month or week of each day. Empty if the steps are of another kind."""
        before, after = self.steps
        lengths = (days[after] - days[before]) / _DAYS[name]
        whole = np.round(lengths)
        regular = (np.abs(lengths - whole) <= _SLACK) & (whole > 0)
        if not stated and (not len(regular) or regular.mean() < _REGULAR):
            return np.zeros(0, np.int64)
        # Dates that wander over the turn of a period, as the ends of 52-week years do, need the
        # turn to be elsewhere. The calendar's own comes first. Weeks have none to prefer.
        shifts = range(7) if name == "weekly" else [0, *(np.arange(12) + 0.5) * _DAYS[name] / 12]
        counted, best = regular | (name == "weekly"), (np.inf, days)
        for shift in shifts:
            moved = days - int(shift)
            months = moved.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
            ticks = (moved + 3) // 7 if name == "weekly" else months // _MONTHS[name]
            wrong = (counted & (ticks[after] - ticks[before] != whole)).sum()
            best = min(best, (wrong, ticks), key=lambda trial: trial[0])
            if not wrong:
                break
        ticks = best[1]
        drifts = (regular & (ticks[after] - ticks[before] != whole)).any()
        return np.zeros(0, np.int64) if drifts and not stated else ticks

    def _check_crowding(self, ticks: np.ndarray, frequency: str) -> None:
        before, after = self.steps
        same = np.flatnonzero(ticks[before] == ticks[after])
        if len(same):
            pair = listing(self.values[[before[same[0]], after[same[0]]]])
            raise DataError(
                f"Time column {self.name!r} is taken as {frequency}, but one history has two rows "
                f"in a period: {pair}. Correct or drop one, or state a finer frequency=."
            )

    def _check_phantoms(self, ticks: np.ndarray, stated: bool) -> None:
        """Refuse a grid in which most periods have no row at all."""
        used, size = np.unique(ticks), int(ticks.max()) + 1
        if size <= (_MOST_EMPTY if stated else 2) * len(used):
            return
        gaps = np.diff(used)
        widest = int(gaps.argmax())
        early = ticks <= used[widest]
        fewer = early if early[self.codes].mean() < 0.5 else ~early
        remedy = self._remedy(size <= _MOST_EMPTY * len(used))
        if 2 * gaps[widest] > size and fewer.sum() <= max(1, len(ticks) // 5):
            cause = f"It holds {self._shown(fewer)}, far from the rest. Correct or drop those rows."
        else:
            shortest, longest = (np.isin(ticks, used[i : i + 2]) for i in (gaps.argmin(), widest))
            cause = (
                f"The shortest step is between {self._shown(shortest)}, and the longest between "
                f"{self._shown(longest)}. Correct any stray value, and turn codes into dates."
            )
        raise DataError(
            f"Time column {self.name!r} is not evenly spaced: its {len(used)} periods would lie "
            f"among {size - len(used):,} empty ones. {cause} {remedy}"
        )

    def _check_lattice(self, ticks: np.ndarray) -> None:
        """Refuse a few rows that alone would halve the step, such as 2005.5 among years."""
        used = np.unique(ticks)
        step = int(np.median(np.diff(used))) if len(used) > 2 else 1
        if step == 1:
            return
        rows = np.bincount(ticks[self.codes])
        off = used % step != np.bincount(used % step, rows[used]).argmax()
        usual = np.median(rows[used[~off]])
        wave = usual > 1 and 2 * rows[used[off]].max(initial=0) >= usual  # a real one, in a panel
        if off.any() and not wave and rows[used[off]].sum() <= len(self.codes) / 8:
            raise DataError(
                f"Time column {self.name!r} is evenly spaced but for "
                f"{self._shown(np.isin(ticks, used[off]))}, which would put a gap after nearly "
                f"every period. Correct or drop those rows. {self._remedy()}"
            )

    def _check_cycles(self, ticks: np.ndarray) -> None:
        """Refuse numbers that skip the same values again and again, as day counts skip weekends."""
        used, size = np.unique(ticks), ticks.max() + 1
        if isinstance(self.instants, pd.DatetimeIndex) or len(used) > 0.8 * size:
            return
        for cycle in (7, 10, 100):
            share = len(np.unique(used % cycle)) / cycle
            if size > 3 * cycle and share < 0.8 and len(used) > 0.9 * share * size:
                widest = np.diff(used).argmax()
                raise DataError(
                    f"Time column {self.name!r} skips the same values in every {cycle}, as between "
                    f"{self._shown(np.isin(ticks, used[widest : widest + 2]))}. If it counts days "
                    f"or holds codes, turn it into dates. {self._remedy()}"
                )

    def _check_histories(self, ticks: np.ndarray) -> None:
        """Refuse a grid that is finer than the steps of the units, which merely start apart."""
        if self.units is None or len(self.codes) > 0.6 * (self.units.max() + 1) * (ticks.max() + 2):
            return
        before, after = self.steps
        lengths = ticks[after] - ticks[before]
        if len(lengths) >= 10 and (lengths == 1).mean() < 0.02:
            usual = np.argsort(lengths)[len(lengths) // 2]
            raise DataError(
                f"In time column {self.name!r}, hardly any unit has two periods in a row: a usual "
                f"step, such as {listing(self.values[[before[usual], after[usual]]])}, spans "
                f"{lengths[usual]} periods. Number each unit's waves 1, 2, 3, … instead. "
                f"{self._remedy()}"
            )

    def _remedy(self, gaps_may_be_real: bool = True) -> str:
        dated = isinstance(self.instants, pd.DatetimeIndex)
        example = "frequency='annual', 'monthly' or the like" if dated else "the step (frequency=1)"
        keep = f"state {example} to keep the gaps, or " if gaps_may_be_real else ""
        return f"If the values are right, {keep}pass frequency='consecutive' to close the gaps."

    def _shown(self, which: np.ndarray) -> str:
        return listing(self.values[which], 3)


def _days(dates: pd.DatetimeIndex) -> np.ndarray:
    """The day of each date, counted from 1970."""
    hours = dates.tz_localize(None).to_numpy().astype("datetime64[h]").astype(np.int64)
    # Local midnight, written in UTC, falls on either side of midnight as summer time changes.
    if np.ptp(hours % 24) > 12 and np.ptp((hours + 12) % 24) <= 2:
        hours = hours + 12
    return hours // 24


def _open_days(days: np.ndarray, stated: bool) -> np.ndarray:
    """Count days, but not weekends and short closures if the data have none of them."""
    used, inverse = np.unique(days, return_inverse=True)
    week = np.bincount((used + 3) % 7, minlength=7) > 0
    if not week[5:].any():
        week[:5], shortest = True, 7.0
    else:  # Some markets trade from Sunday, and so does Tokyo's when it is dated in UTC.
        shortest = 21 if week.sum() in (5, 6) else np.inf
    if not stated and (np.ptp(used) < shortest or np.gcd.reduce(used - used[0]) > 1):
        return days
    dates = used.astype("datetime64[D]")
    steps = np.busday_count(dates[:-1], dates[1:], weekmask=week)
    if not stated and np.median(steps) > 2:  # Most steps cannot be holidays.
        return days
    return np.cumsum([0, *np.where(steps <= _LONGEST_CLOSURE, 1, steps)])[inverse]
