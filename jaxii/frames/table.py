"""A frame laid out on a grid: independent rows, a panel or a time series."""

import copy
import math
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxii._backend import memory
from jaxii.errors import DataError, listing, spelled, unknown
from jaxii.frames import columns, identifiers, periods
from jaxii.frames.periods import Frequency
from jaxii.frames.targets import Targets

_T = TypeVar("_T")


class Table:
    """A data set of independent rows.

    `estimate` makes one from a plain frame, so you need it only to write a model as a class. The
    methods of an `AbstractModel` that run before compilation read their data from it, in NumPy.

    Args:
        frame: A pandas or polars frame, or a dict of arrays.

    Attributes:
        shape: `(rows,)`, or `(periods, units)` for a panel. Every column has this shape.
        ordered: Whether the first axis is time, so that lags have a meaning.

    Examples:
        >>> table = jaxii.Table({"wage": [10.0, None, 30.0], "educ": [12, 12, 16]})
        >>> table.shape, table.names
        ((3,), ('wage', 'educ'))
        >>> table.known("wage").tolist()
        [True, False, True]
    """

    ordered = False
    time: str | None = None
    targets: Targets | None = None  # statistics that stand in for the outcomes
    _keys: tuple[str | None, ...] = ()
    _options: dict[str, Frequency] = {}

    def __init__(self, frame: object):
        self.frame = columns.Frame(frame)
        self.shape: tuple[int, ...] = (self.frame.rows,)
        self._cells: np.ndarray | None = None
        self._periods: dict[object, int] = {}
        self._numbers: dict[str, np.ndarray] = {}
        self._added: dict[str, None] = {}
        self._remembered: dict[Hashable, Any] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._added or name in self.frame

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all columns."""
        return tuple(dict.fromkeys([*self.frame.names, *self._added]))

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that lay it out."""
        return tuple(key for key in self._keys if key is not None)

    @property
    def present(self) -> np.ndarray:
        """Which cells have a row in the frame."""
        return self.remember("present", lambda: self.to_grid(np.ones(self.frame.rows, bool), False))

    def remember(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What `make` returns, computed once until a column is added. Do not change it in place."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def copy(self) -> Self:
        """A table to which columns can be added without changing this one."""
        other = copy.copy(self)
        other._numbers, other._added = dict(self._numbers), dict(self._added)
        other._remembered = dict(self._remembered)
        return other

    def narrowed(self, names: Collection[str]) -> Self:
        """A table with only the columns in `names`, and those that lay it out."""
        other, kept = self.copy(), {*names, *self._keys}
        other.frame, other._remembered = self.frame.narrowed(kept), {}
        other._numbers = {name: self._numbers[name] for name in self._added}
        return other

    def like(self, frame: object) -> "Table":
        """Another frame, laid out by the same columns as this one."""
        return type(self)(frame, *self._keys, **self._options)

    def add(self, name: str, values: ArrayLike) -> None:
        """Add or replace numeric column `name`, whose `values` have the table's shape."""
        self._numbers[name] = np.where(self.present, np.asarray(values, float), np.nan)
        self._added[name], self._remembered = None, {}

    def is_numeric(self, name: str) -> bool:
        """Whether column `name` holds numbers, as opposed to categories or text."""
        return name in self._added or self.remember(
            ("numeric", name), lambda: columns.is_numeric(self.series(name))
        )

    def series(self, name: str) -> pd.Series:
        """Column `name` in the frame's own row order and dtype."""
        if name in self._added:
            return pd.Series(self.to_rows(self._numbers[name]))
        if name not in self:
            raise DataError(unknown("column", name, self.names))
        return self.frame.series(name)

    def numbers(self, name: str) -> np.ndarray:
        """Column `name` as floats, with NaN in missing cells."""
        if name not in self._numbers:
            self._numbers[name] = self.to_grid(columns.to_numbers(name, self.series(name)), np.nan)
        return self._numbers[name]

    def known(self, name: str) -> np.ndarray:
        """Which cells of column `name` have a value."""
        if name in self._numbers or self.is_numeric(name):
            return self.remember(("known", name), lambda: ~np.isnan(self.numbers(name)))
        return self.remember(
            ("known", name), lambda: self.to_grid(identifiers.known(self.series(name)), False)
        )

    def identify(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """Column `name` as ids: a code for each cell, or -1 where it is missing, and the ids."""
        # A unit's rows are in different periods, which tells whether two spellings are one unit.
        times = self.series(self.time) if self.time and name in self._keys[:-1] else None
        codes, ids = identifiers.factorize(name, self.series(name), times)
        return self.to_grid(codes, -1), ids

    def binary(self, name: str) -> np.ndarray:
        """Column `name` as floats, refused unless it takes both 0 and 1 and nothing else."""
        values = self.numbers(name)
        check_binary(name, values[~np.isnan(values)])
        return values

    def to_grid(self, rows: np.ndarray, empty: float | None) -> np.ndarray:
        """Lay one value for each row of the frame on the grid, with `empty` in other cells."""
        if self._cells is None:
            return rows
        grid = np.full(math.prod(self.shape), empty, dtype=rows.dtype)
        grid[self._cells] = rows
        return grid.reshape(self.shape)

    def to_rows(self, grid: np.ndarray) -> np.ndarray:
        """The inverse of `to_grid`."""
        return grid if self._cells is None else grid.reshape(-1)[self._cells]

    def periods(self, times: Iterable[object]) -> tuple[int, ...]:
        """The positions on the first axis of some values of the time column."""
        if not self.ordered:
            raise DataError("periods= needs a time column. Wrap the frame in jaxii.Panel.")
        if self.time is None and not self._periods:
            self._periods = {row: row for row in range(self.shape[0])}
        spelt = {_spelling(time): place for time, place in self._periods.items()}
        places = set()
        for time in times:
            place = self._periods.get(time, spelt.get(_spelling(time)))
            if place is None:
                raise DataError(unknown(f"period in {self.time!r} called", time, sorted(spelt)))
            places.add(place)
        return tuple(sorted(places))

    def _place(self, cells: np.ndarray, keys: list[str]) -> None:
        memory.check(
            64 * math.prod(self.shape),
            f"A grid of shape {self.shape}",
            f"Count {self.time!r} from each unit's first period, so that units share periods.",
        )
        repeated = np.flatnonzero(np.bincount(cells)[cells] > 1)
        if len(repeated):
            first = ", ".join(f"{key}={self.series(key).iloc[repeated[0]]}" for key in keys)
            raise DataError(
                f"{len(repeated)} rows are duplicates in {listing(keys)}, first at {first}. "
                "Drop or aggregate the duplicates."
            )
        self._cells = cells


class Panel(Table):
    """Units observed over time, in long format. Inference clusters by unit.

    Args:
        frame: A pandas or polars frame, or a dict of arrays, in any row order. It may be
            unbalanced and have gaps.
        unit: The column that identifies the unit: numbers or text.
        time: The column of periods: numbers, dates, pandas periods or codes such as 201912.
        frequency: The length of a period, where the data leave it in doubt: `"annual"`,
            `"semiannual"`, `"quarterly"`, `"monthly"`, `"weekly"`, `"daily"`, `"trading"` (days),
            or a step as a number or a `Timedelta`. `"consecutive"` makes each value of `time` the
            period after the last.

    Examples:
        Two firms over three years. The second has no row for 2021.

        >>> frame = pd.DataFrame({"firm": ["a", "a", "a", "b", "b"], "sales": [1, 2, 3, 4, 5]})
        >>> frame["year"] = [2020, 2021, 2022, 2020, 2022]
        >>> panel = jaxii.Panel(frame, unit="firm", time="year")
        >>> panel.numbers("sales")  # a row for each year, and a column for each firm
        array([[ 1.,  4.],
               [ 2., nan],
               [ 3.,  5.]])
    """

    ordered = True

    @spelled
    def __init__(self, frame: object, unit: str, time: str, *, frequency: Frequency = None):
        super().__init__(frame)
        frequency = periods.check_frequency(frequency)
        self._options = {} if frequency is None else {"frequency": frequency}
        self.unit, self.time = self._keys = unit, time
        units, labels = self.identify(unit)
        if (units < 0).any():
            raise DataError(
                f"Unit column {unit!r} is missing in {(units < 0).sum()} rows. Fill or drop them."
            )
        steps, self._periods = periods.positions(time, self.series(time), frequency, units)
        self.shape = (int(steps.max()) + 1, len(labels))
        self._place(steps * len(labels) + units, [unit, time])


class TimeSeries(Table):
    """One ordered series. Inference allows for serial correlation.

    Args:
        frame: A pandas or polars frame, or a dict of arrays.
        time: The column of periods, which orders the rows and reveals gaps. Without it the rows
            are taken as consecutive, in the order of the index if that holds dates.
        frequency: The length of a period, as for `Panel`. Without `time` it applies to the
            index, and `"consecutive"` takes the rows as they are listed.

    Examples:
        The rows are put in order, and the missing year is a gap:

        >>> frame = pd.DataFrame({"year": [2023, 2020, 2021], "gdp": [4.0, 1.0, 2.0]})
        >>> jaxii.TimeSeries(frame, time="year").numbers("gdp").tolist()
        [1.0, 2.0, nan, 4.0]
    """

    ordered = True

    @spelled
    def __init__(self, frame: object, time: str | None = None, *, frequency: Frequency = None):
        super().__init__(frame)
        frequency = periods.check_frequency(frequency)
        self.time, self._keys = time, (time,)
        self._options = {} if frequency is None else {"frequency": frequency}
        if time is not None:
            steps, self._periods = periods.positions(time, self.series(time), frequency)
            self.shape = (int(steps.max()) + 1,)
            self._place(steps, [time])
        elif frequency != "consecutive":
            self._cells, self._periods = periods.from_index(self.frame.copy(), frequency)
            if self._cells is not None:
                self.shape, self.frame.keeps_index = (int(self._cells.max()) + 1,), True


def as_table(data: object) -> Table:
    """A private table for whatever the user passed as data."""
    if isinstance(data, Targets):
        table = as_table({"row": [0]} if data.data is None else data.data)
        table.targets = data
        return table
    if not isinstance(data, Table):
        return Table(data)
    table = data.copy()
    table.frame = data.frame.copy()
    return table


def check_binary(name: str, values: np.ndarray) -> None:
    """Refuse an outcome that is not coded 0 and 1, or in which one choice is never made."""
    check_varies(name, values)
    if not ((values == 0) | (values == 1)).all():
        distinct = np.unique(values)
        raise DataError(
            f"Outcome {name!r} must be coded 0 and 1, but takes the values "
            f"{listing(distinct.tolist(), 5)}. Recode it, as in {name} == {distinct[-1]:g}."
        )


def check_varies(name: str, values: np.ndarray) -> None:
    """Refuse an outcome that is missing everywhere or constant."""
    if not values.size:
        raise DataError(f"There are no usable rows: outcome {name!r} is missing in all of them.")
    if values.min() == values.max():
        raise DataError(
            f"Outcome {name!r} is constant: it is {values.min():g} in every row used, so nobody "
            "makes any other choice and there is nothing to explain. Check its coding."
        )


def _spelling(time: object) -> str:
    text = str(pd.Timestamp(time) if isinstance(time, np.datetime64) else time)
    return text.removesuffix(" 00:00:00")
