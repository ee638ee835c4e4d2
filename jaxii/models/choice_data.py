"""Choices among several alternatives, from wide or long data to a row for each case, and back."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from jaxii import Table
from jaxii.errors import DataError, listing


def column(name: str, alternative: Hashable) -> str:
    """The column that holds `name` for one alternative, once there is a row for each case."""
    return f"{name}_{alternative}"


def positions(table: Table, name: str, alternatives: Sequence[Hashable]) -> np.ndarray:
    """The place among `alternatives` of each row's value of column `name`, or -1 if it has none."""
    codes, values = pd.factorize(table.series(name))
    places = {alternative: place for place, alternative in enumerate(alternatives)}
    strangers = [value for value in values.tolist() if value not in places]
    if strangers:
        raise DataError(
            f"Column {name!r} holds {listing(strangers)}, and the alternatives are "
            f"{listing(alternatives)}. List every alternative as the data spell it."
        )
    return np.array([*(places[value] for value in values.tolist()), -1])[codes]


class Cases(Table):
    """Long data with a row for each case.

    A column that is the same within every case keeps its name. Any other, and each of `spread`,
    becomes a column for each alternative.

    Attributes:
        long: The data as given.
        rows: The row of `long` for each alternative and case.
    """

    def __init__(
        self,
        long: Table,
        case: str,
        alternative: str,
        alternatives: Sequence[Hashable],
        spread: Collection[str],
    ):
        self.long, self.rows = long, _rows(long, case, alternative, alternatives)
        others = [n for n in long.names if n != case]  # One id may be spelled in several ways.
        varying = [n for n in others if n in spread or _varies(long.series(n), self.rows)]
        columns = {n: long.series(n).array[self.rows[0]] for n in long.names if n not in varying}
        for name in sorted(varying, key=lambda name: name not in spread):
            for label, rows in zip(alternatives, self.rows, strict=True):
                if name in spread and column(name, label) in columns:
                    raise DataError(
                        f"Rename column {column(name, label)!r}: the model needs that name for "
                        f"{name!r} in the rows of alternative {label!r}."
                    )
                columns.setdefault(column(name, label), long.series(name).array[rows])
        super().__init__(pd.DataFrame(columns))

    def lengthen(self, values: np.ndarray) -> np.ndarray:
        """A column of the long data, from a value for each alternative and case."""
        result = np.empty(self.rows.size)
        result[self.rows] = values
        return result


def check_chosen(table: Table, choice: str, alternatives: Sequence[Hashable], case: object) -> None:
    """Refuse indicators unless each case has exactly one 1, or is missing altogether."""
    chosen = np.stack([table.to_rows(table.numbers(column(choice, a))) for a in alternatives])
    blank = np.isnan(chosen)
    faults = {
        "is not coded 0 and 1": (~blank & (chosen != 0) & (chosen != 1)).any(0),
        "is missing for only some alternatives": blank.any(0) & ~blank.all(0),
        "marks no alternative as chosen": chosen.sum(0) == 0,
        "marks several alternatives as chosen": chosen.sum(0) > 1,
    }
    for fault, cases in faults.items():
        if cases.any():
            first = int(cases.argmax())
            where = f"{case}={table.series(str(case)).iloc[first]}" if case else f"position {first}"
            raise DataError(
                f"{choice!r} {fault} in {cases.sum()} cases, first at {where}. Mark one "
                "alternative with 1 and the others with 0, or all with NaN to leave a case out."
            )


def _rows(long: Table, case: str, alternative: str, alternatives: Sequence[Hashable]) -> np.ndarray:
    grid, labels = long.identify(case)
    cases, places = long.to_rows(grid), positions(long, alternative, alternatives)
    for name, codes in ((case, cases), (alternative, places)):
        if (codes < 0).any():
            raise DataError(
                f"Column {name!r} is missing in {(codes < 0).sum()} rows. Fill or drop them."
            )
    cells, shape = places * len(labels) + cases, (len(alternatives), len(labels))
    counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
    if (counts != 1).any():
        wrong = (counts != 1).any(0)
        first = int(wrong.argmax())
        place = int((counts[:, first] != 1).argmax())
        raise DataError(
            f"{wrong.sum()} cases do not have one row for each alternative: {case}={labels[first]} "
            f"has {counts[place, first]} for {alternatives[place]!r}. Drop duplicates, and cases "
            "that lack an alternative: the model gives everyone the same choice set."
        )
    return np.argsort(cells).reshape(shape)


def _varies(series: pd.Series, rows: np.ndarray) -> bool:
    codes = pd.factorize(series.astype(str) if series.dtype == object else series)[0][rows]
    return bool((codes != codes[0]).any())
