"""Reading single columns out of pandas frames, polars frames and dicts."""

import copy
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxii.errors import DataError, listing, unknown

if TYPE_CHECKING:
    import narwhals

EXACT = 2**53  # Floats hold every whole number below this.
_NUMBER = re.compile(r"[-+−]?[$€£]?[\d.,' \xa0]*\d[.,]?([eE][-+]?\d+)?\s*%?")
_TIME_NAME = re.compile(r"(.*[ _])?date|datadate|time|timestamp|period|year|quarter|month|week|day")
_NUMERIC_KINDS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}


class Frame:
    """A user's frame. A column is copied when it is first asked for, so later edits miss it."""

    def __init__(self, source: object):
        self.keeps_index = False  # when it is narrowed
        self._source: Any  # a frame of any library, or a dict
        self._fetched: dict[str, pd.Series] = {}
        if isinstance(source, pd.Series):
            source = source.to_frame()
        if isinstance(source, pd.DataFrame):
            self._source = source.copy(deep=False)
            levels = [name for name in source.index.names if name is not None]
            self.names = tuple(dict.fromkeys([*source.columns, *levels]))
            self.rows = len(source)
        elif isinstance(source, Mapping):
            self._source = dict(source)
            self.names = tuple(source)
            self.rows = max((len(v) for v in source.values() if np.ndim(v) > 0), default=0)
        else:
            frame = _foreign(source)
            self._source, self.names, self.rows = (
                frame.to_native(),
                tuple(frame.columns),
                len(frame),
            )
        if self.rows == 0:
            raise DataError("The data have no rows. Check the filter or the file they came from.")

    def __contains__(self, name: object) -> bool:
        return name in self.names or any(name == str(label) for label in self.names)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        labelled = isinstance(self._source, pd.DataFrame)
        return self._source.index if labelled else pd.RangeIndex(self.rows)

    def dated(self) -> list[str]:
        """The columns that hold dates or periods, or are named as if they did."""
        source, typed = self._source, []
        if isinstance(source, pd.DataFrame):
            levels = getattr(source.index, "levels", [source.index])
            kinds = [*source.dtypes.items(), *((level.name, level.dtype) for level in levels)]
            typed = [n for n, kind in kinds if kind.kind == "M" or isinstance(kind, pd.PeriodDtype)]
        elif not isinstance(source, dict):
            typed = [n for n, kind in _foreign(source).schema.items() if kind.is_temporal()]
        return [n for n in self.names if n in typed or _TIME_NAME.fullmatch(str(n).lower())]

    def series(self, name: str) -> pd.Series:
        """Column `name` as it was given."""
        if name not in self._fetched:
            self._fetched[name] = self._fetch(name).copy()
        return self._fetched[name]

    def copy(self) -> "Frame":
        """A frame that starts with the columns read so far, and reads further ones for itself."""
        other = copy.copy(self)
        other._fetched = dict(self._fetched)
        return other

    @property
    def read(self) -> tuple[str, ...]:
        """The columns that have been asked for."""
        return tuple(self._fetched)

    def narrowed(self, names: Collection[object]) -> "Frame":
        """A frame that holds only those of its columns that are among `names`."""
        other = copy.copy(self)
        other.names = tuple(name for name in self.names if name in names or str(name) in names)
        other._fetched = {name: self.series(name) for name in other.names}
        arrays = {name: column.array for name, column in other._fetched.items()}
        index = self.index if self.keeps_index else pd.RangeIndex(self.rows)
        other._source = pd.DataFrame(arrays, index, copy=False)
        return other

    def _fetch(self, name: str) -> pd.Series:
        source = self._source
        if name not in self:
            raise DataError(unknown("column", name, self.names))
        if name not in self.names:  # A formula can only spell the label 1990 as text.
            name = next(label for label in self.names if str(label) == name)
        if isinstance(source, pd.DataFrame):
            if name not in source.columns:
                return pd.Series(source.index.get_level_values(name))
            column = source[name]
            if column.ndim > 1:
                raise DataError(f"Several columns are called {name!r}. Rename or drop all but one.")
            return column
        if isinstance(source, dict):
            return _from_dict(name, source[name], self.rows)
        return _from_foreign(_foreign(source)[name])

    def to_pandas(self) -> pd.DataFrame:
        """A pandas copy of the whole frame."""
        if isinstance(self._source, pd.DataFrame):
            frame = self._source.copy()
            for name in self._fetched.keys() & set(frame.columns):
                frame[name] = self._fetched[name].array.copy()
            return frame
        return pd.DataFrame({name: self.series(name).array for name in self.names})


def is_numeric(series: pd.Series) -> bool:
    """Whether a column holds numbers or booleans, in any dtype."""
    if series.dtype == object:
        return pd.api.types.infer_dtype(series.dropna()) in _NUMERIC_KINDS
    if isinstance(series.dtype, pd.CategoricalDtype):
        return is_labelled(series) and is_numeric(pd.Series(series.dropna().unique().tolist()))
    return series.dtype.kind == "b" or pd.api.types.is_numeric_dtype(series.dtype)


def is_labelled(series: pd.Series) -> bool:
    """Whether a column is what pandas makes of numbers that have value labels in Stata.

    That is an ordered categorical, in which a value without a label stays a number.
    """
    if not isinstance(series.dtype, pd.CategoricalDtype) or not series.cat.ordered:
        return False
    levels = series.cat.categories.tolist()
    bare = [x for x in levels if isinstance(x, numbers.Real) and not isinstance(x, bool)]
    spelt = all(isinstance(level, str) and _parses(level) for level in levels)
    return spelt or (2 * len(bare) >= len(levels) and bare == sorted(bare))


def to_numbers(name: str, series: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where it is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        labelled, series = series.cat.ordered, series.astype(object)
        if labelled and not is_numeric(series):
            labels = [v for v in series.dropna().unique() if not isinstance(v, numbers.Real)]
            raise DataError(
                f"Column {name!r} holds the labels {listing(labels, 3)}, where numbers are needed. "
                "Code it as numbers (pandas.read_stata keeps them with convert_categoricals=False)"
                f", or use it as C({name}) on the right of a formula."
            )
    if not is_numeric(series):
        refuse_numbers_as_text(name, series)
        raise DataError(
            f"Column {name!r} holds {listing(series.dropna().unique(), 3)}, where numbers are "
            f"needed. Code it as numbers, or use it as C({name}) on the right of a formula."
        )
    values = series.to_numpy(dtype=float, na_value=np.nan)
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"Column {name!r} is infinite in {infinite.sum()} rows, first at position "
            f"{infinite.argmax()}. Correct those values, or set them to NaN to leave them out."
        )
    return values


def refuse_numbers_as_text(name: str, series: pd.Series) -> None:
    """Stop a text column that is mostly numbers from being taken for categories."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return
    distinct = [str(value).strip() for value in series.dropna().unique()[:1000]]
    numbers = [value for value in distinct if _NUMBER.fullmatch(value)]
    if 2 * len(numbers) > len(distinct):
        odd = [value for value in distinct if not _parses(value)] or numbers
        raise DataError(
            f"Column {name!r} looks like numbers stored as text, such as {listing(odd, 3)}. Read "
            "the file with decimal=',', thousands= or na_values='.', or convert it with "
            f"pandas.to_numeric. If these are categories, write C({name})."
        )


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _from_dict(name: str, values: ArrayLike, rows: int) -> pd.Series:
    if np.shape(values) != (rows,):
        raise DataError(
            f"Column {name!r} has shape {np.shape(values)}, but the data have {rows} rows. "
            "Give every column one value for each row."
        )
    if hasattr(values, "__array_namespace__") and not np.ma.isMaskedArray(values):
        values = np.asarray(values)
    return _from_list(values) if isinstance(values, list | tuple) else pd.Series(values, copy=False)


def _from_list(values: Sequence[object]) -> pd.Series:
    series = pd.Series(values)
    # Beside a missing value, pandas would round large integers to floats.
    if series.dtype.kind == "f" and series.abs().max() >= EXACT:
        return pd.Series(values, dtype=object)
    return series


def _foreign(source: Any) -> "narwhals.DataFrame[Any]":
    import narwhals

    try:
        return narwhals.from_native(source, eager_only=True)
    except TypeError as error:
        raise DataError(
            f"Cannot use a {type(source).__name__} as data. Pass a pandas or polars frame (call "
            ".collect() on a lazy one), a dict of arrays, a jaxii.Panel or a jaxii.TimeSeries."
        ) from error


def _from_foreign(column: "narwhals.Series[Any]") -> pd.Series:
    import narwhals

    kind = column.dtype
    if kind.is_float() or (kind.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy())
    if isinstance(kind, narwhals.Enum):
        return pd.Series(pd.Categorical(column.to_list(), kind.categories, ordered=True))
    if kind == narwhals.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    return _from_list(column.to_list())
