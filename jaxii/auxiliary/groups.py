"""Groups of rows that observed columns define: for `by=`, and for fixed effects."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxii.errors import DataError, OptionError, listing
from jaxii.frames.reader import Reader

By = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class Groups:
    """The combinations of some columns' values that occur, in order.

    Attributes:
        codes: The group of each cell, or -1 if it is in none.
        ids: For each column, its value in each group.
    """

    codes: np.ndarray
    count: int
    ids: dict[str, pd.Index]

    def suffix(self, group: int) -> str:
        """What follows the name of a statistic of this `group`, such as " [age=30]"."""
        parts = (f"{name}={_plain(ids[group])}" for name, ids in self.ids.items())
        return f" [{', '.join(parts)}]" if self.ids else ""

    def check_sizes(self, mask: np.ndarray, owner: str) -> None:
        """Refuse a group with too few cells in `mask` for a statistic to have a variance."""
        sizes = np.bincount(self.codes[mask], minlength=self.count)
        if sizes.min() < 2:
            raise DataError(
                f"{owner}{self.suffix(int(sizes.argmin()))} has fewer than two usable rows, as do "
                f"{(sizes < 2).sum() - 1} other groups. Merge small groups or, if a column in by= "
                "is continuous, cut it into bins with pandas.cut."
            )


def names(by: By) -> tuple[str, ...]:
    """The columns that a user gave as `by`."""
    given = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
    columns = tuple(name for name in given if isinstance(name, str))
    if len(columns) < len(given):
        raise OptionError(f"by takes the name of a column, or a list of names, not {by!r}.")
    return tuple(dict.fromkeys(columns))


def read(reader: Reader, columns: Sequence[str], mask: np.ndarray) -> Groups:
    """Group the cells of `mask`, in all of which the `columns` must be known."""
    cells, ids = np.zeros(mask.sum(), np.int64), dict[str, pd.Index]()
    for name in columns:
        codes, values = reader.table.identify(name)
        pairs, cells = np.unique(cells * len(values) + codes[mask], return_inverse=True)
        ids = {earlier: own[pairs // len(values)] for earlier, own in ids.items()}
        ids[name] = values[pairs % len(values)]
    grid = np.full(mask.shape, -1)
    grid[mask] = cells
    return Groups(grid, int(cells.max()) + 1, ids)


def reads(reader: Reader, columns: Sequence[str]) -> list[tuple[str, int]]:
    """The cells without which a row has no group. Refuses a column that the model simulates."""
    simulated = [name for name in columns if name in reader.outcomes]
    if simulated:
        raise DataError(
            f"Cannot group rows by {listing(simulated)}, which the model simulates: the groups "
            "would change with the parameters. Group by a covariate, or have the simulator return "
            f"an indicator and multiply by it, as in the moment data[{simulated[0]!r}] * data['y']."
        )
    reader.needed |= dict.fromkeys(columns)
    return [(name, 0) for name in columns]


def _plain(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
