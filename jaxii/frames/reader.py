"""Finding out which columns a function reads, and loading just those into a `Sample`."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxii.errors import DataError, ModelError, listing
from jaxii.frames import expressions, formula
from jaxii.frames.expressions import Read
from jaxii.frames.sample import Design, Sample
from jaxii.frames.table import Table

_MOST_REMEMBERED = 512


@dataclasses.dataclass
class Trace:
    """What a function read from its sample, and the shapes that it returned."""

    columns: dict[str, None] = dataclasses.field(default_factory=dict)
    reads: dict[Read, None] = dataclasses.field(default_factory=dict)
    formulas: dict[str, None] = dataclasses.field(default_factory=dict)
    lagged: set[str] = dataclasses.field(default_factory=set)
    integers: bool = False
    result: Any = None


_traces: dict[Hashable, Trace] = {}


class Reader:
    """Collects the columns and designs of one problem.

    Attributes:
        table: The data. Once the model is known, its outcomes are missing wherever they cannot
            be simulated.
        outcomes: The columns that the model simulates.
        gates: For an outcome that is observed only where another is 1, that other.
        weights: The weight of each cell.
        even: Whether each unit's weight is the same in every period and every simulation.
        used: The cells that some statistic uses.
        needed: The columns that the model or some statistic mentions.
        lagged: The columns of which something reads earlier periods.
        metric: How the statistics will be matched.
    """

    def __init__(self, table: Table, weights: np.ndarray | None = None):
        self.table = table
        self.outcomes: tuple[str, ...] = ()
        self.gates: dict[str, str] = {}
        self.weights = np.ones(table.shape) if weights is None else weights
        self.even = weights is None or bool((weights == weights[:1]).all())
        self.used = np.zeros(table.shape, bool)
        self.needed: dict[str, None] = {}
        self.lagged: set[str] = set()
        self.metric = "wald"
        self._columns: dict[str, bool] = {}
        self._designs: dict[str, Design] = {}

    @property
    def used_units(self) -> Any:
        """The rows, or a panel's units, that some statistic uses."""
        return self.used.reshape(-1, self.used.shape[-1]).any(0)

    @property
    def matched(self) -> list[str]:
        """The outcomes that something reads."""
        return [name for name in self.outcomes if name in self.needed]

    def load(self, name: str, integers: bool = False) -> None:
        """Put column `name` in the sample. With `integers`, whole numbers can serve as indices."""
        self.table.numbers(name)
        self.needed[name] = None
        self._columns[name] = integers and self.table.series(name).dtype.kind in "iu"
        if name in self.gates:
            self.load(self.gates[name])

    def design(self, text: str) -> Design:
        """Put the design of a formula's right side in the sample."""
        if text not in self._designs:
            self.needed |= dict.fromkeys(formula.mentioned(formula.parse(text).terms))
            self._designs[text] = design(self.table, text)
        return self._designs[text]

    def mask(self, reads: Iterable[Read]) -> np.ndarray:
        """The cells of positive weight for which all of `reads` are known."""
        return expressions.all_known(
            self.table.known, reads, self.table.present & (self.weights > 0)
        )

    def use(self, mask: np.ndarray, reads: Iterable[Read], owner: str) -> None:
        """Note that statistic `owner` uses the cells in `mask`, of which there must be some."""
        if not mask.any():
            raise no_rows(self.table, reads, owner)
        self.used |= mask

    def trace(self, function: Callable[[Sample], Any], key: Hashable) -> Trace:
        """Run `function` on shapes alone and load what it reads. `key` identifies the function."""
        key = (key, self.table.shape, self.table.ordered, self.table.names, jnp.result_type(float))
        if key not in _traces:
            try:
                trace = self._record(function, Trace())
            except ModelError as error:
                if "integer" not in str(error):
                    raise
                trace = self._record(function, Trace(integers=True))
            if len(_traces) >= _MOST_REMEMBERED:
                _traces.clear()
            _traces[key] = trace
        trace = _traces[key]
        self.lagged |= trace.lagged
        for name in trace.columns:
            self.load(name, trace.integers)
        for text in trace.formulas:
            self.design(text)
        return trace

    def traced_mask(self, trace: Trace, skip: Iterable[str] = ()) -> np.ndarray:
        """The cells for which everything in `trace` is known, apart from the columns in `skip`."""
        mask = self.mask(read for read in trace.reads if read[0] not in skip)
        for text in trace.formulas:
            mask = mask & self._designs[text].known
        return mask

    def sample(self) -> Sample:
        """All that has been loaded."""
        return Sample(
            {name: self.filled(name) for name in self._columns},
            {name: self.table.known(name) for name in self._columns},
            dict(self._designs),
            self.weights,
            self.table.shape,
            tuple(self.gates.items()),
        )

    def filled(self, name: str) -> np.ndarray:
        """A loaded column, as the sample holds it."""
        values = fill(self.table.numbers(name), self.table.known(name))
        return values.astype(int) if self._columns[name] and name not in self.outcomes else values

    def _record(self, function: Callable[[Sample], Any], trace: Trace) -> Trace:
        def run() -> Any:
            weights = jnp.asarray(self.weights)
            return function(_Recorder({}, {}, {}, weights, self.table.shape, (), self, trace))

        trace.result = jax.eval_shape(run)
        return trace


class _Recorder(Sample):
    """A sample that fetches from the table on demand, and notes each request."""

    reader: Any = eqx.field(static=True, default=None)
    trace: Any = eqx.field(static=True, default=None)

    def _fetch(self, name: str) -> jax.Array:
        self.reader.load(name, self.trace.integers)
        self.trace.columns[name] = None
        return jnp.asarray(self.reader.filled(name))

    def __getitem__(self, name: str) -> jax.Array:
        self.trace.reads[name, 0] = None
        return self._fetch(name)

    def __contains__(self, name: object) -> bool:
        found = name in self.reader.table
        if found and self.reader.table.is_numeric(name):
            self._fetch(str(name))
        return found

    def keys(self) -> Iterable[str]:
        return filter(self.reader.table.is_numeric, self.reader.table.names)

    def known(self, name: str) -> jax.Array:
        self._fetch(name)
        return jnp.asarray(self.reader.table.known(name))

    def lag(self, name: str, k: int = 1, fill: float | None = None) -> jax.Array:
        if not self.reader.table.ordered:
            raise DataError("data.lag needs a jaxii.Panel or a jaxii.TimeSeries.")
        self.trace.lagged.add(name)
        if fill is None:
            self.trace.reads[name, k] = None
        return self._fetch(name)

    def design(self, formula: str) -> Design:
        self.trace.formulas[formula] = None
        return jax.tree.map(jnp.asarray, self.reader.design(formula))


def design(table: Table, text: str) -> Design:
    """The design matrix of a formula's right side, on the host."""
    return table.remember(("design", text), lambda: _design(table, text))


def _design(table: Table, text: str) -> Design:
    terms = formula.parse(text).terms
    known = expressions.all_known(table.known, formula.reads(terms), table.present)
    if not known.any():
        raise no_rows(table, formula.reads(terms), text)
    columns = formula.build(table, terms, known)
    matrix = np.ones((len(columns), *table.shape))
    for row, column in zip(matrix, columns, strict=True):
        if column.values is not None:
            row[...] = fill(column.values, known)
    return Design(tuple(column.name for column in columns), matrix, known)


def fill(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Put the unit's mean, or else the overall mean, in each cell that is not known."""
    if known.all():
        return values
    values = np.where(known, values, 0.0)
    mean = values.sum() / max(known.sum(), 1)
    if values.ndim == 2:
        counts = known.sum(0)
        mean = np.where(counts > 0, values.sum(0) / np.maximum(counts, 1), mean)
    return np.where(known, values, mean)


def no_rows(table: Table, reads: Iterable[Read], owner: str) -> DataError:
    """The error for a statistic or a formula that no row can supply."""
    counts: Mapping[str, int] = {name: int(table.known(name).sum()) for name, _ in reads}
    empty = [name for name, count in counts.items() if not count]
    cause = (
        f"{listing(empty)} is missing in every row"
        if empty
        else f"no row has all of {listing(counts)} at the lags and in the periods asked for"
    )
    return DataError(f"There are no usable rows for {owner!r}: {cause}. Check the data or drop it.")
