"""What a score generator explains and what it conditions on, in standard units."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar, dataclass_transform

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.auxiliary import regressors
from jaxii.auxiliary.regressors import Regression
from jaxii.errors import DataError, OptionError, spelled
from jaxii.frames import expressions, formula
from jaxii.frames import sample as samples
from jaxii.frames.expressions import Read
from jaxii.frames.formula import Term
from jaxii.frames.reader import Reader
from jaxii.frames.sample import Sample
from jaxii.frames.table import Table

Kind = TypeVar("Kind")


@dataclass_transform()
def options(cls: type[Kind]) -> type[Kind]:
    """Make a frozen dataclass whose constructor names a misspelt keyword."""
    made = dataclasses.dataclass(frozen=True)(cls)
    made.__init__ = spelled(made.__init__)  # type: ignore[method-assign]
    return made


def column_names(columns: str | Sequence[str], owner: str) -> tuple[str, ...]:
    """One column, or a list of distinct ones, as a tuple."""
    names = tuple(columns) if isinstance(columns, list | tuple) else (columns,)
    if not names or not all(isinstance(name, str) and "~" not in name for name in names):
        raise OptionError(
            f"{owner} takes a column such as 'ret', or a list of columns, not {columns!r}."
        )
    if len(set(names)) < len(names):
        raise OptionError(f"{owner} was given a column twice in {columns!r}. Name each once.")
    return names


def check_terms(option: str, terms: object) -> None:
    """Refuse an `option` that is neither None nor the right side of a formula."""
    if terms is not None and not (isinstance(terms, str) and terms.strip() and "~" not in terms):
        raise OptionError(
            f"{option}= takes the right side of a formula, such as 'x + lag(y)', not {terms!r}."
        )


def check_ordered(table: Table, owner: str) -> None:
    """Refuse independent rows."""
    if not table.ordered:
        raise DataError(
            f"{owner} needs an order in time. Wrap the frame in jaxii.TimeSeries or jaxii.Panel."
        )


def lags(table: Table, given: int | None) -> int:
    """The `given` number of lags, or by default one, and none for independent rows."""
    return given if given is not None else 1 if table.ordered else 0


def formulas(
    table: Table, columns: Sequence[str], lags: int, covariates: str | None = None
) -> list[str]:
    """An equation for each column, in a constant, `lags` of all the columns and `covariates`."""
    if covariates and () not in formula.parse(covariates).terms:
        raise OptionError(
            f"A score generator keeps its constant: take the 0 or -1 out of {covariates!r}."
        )
    spelt = [c if "(" in c and c not in table else expressions.quote(c) for c in columns]
    past = [f"lag({c}, {k})" for k in range(1, lags + 1) for c in spelt]
    right = " + ".join(["1", *past, *([covariates] if covariates else [])])
    return [f"{column} ~ {right}" for column in spelt]


class Variables(eqx.Module):
    """A regression's columns, regressors first, as functions of an observed or simulated sample.

    Attributes:
        fixed: The part of each column that no simulation changes, or None.
        mask: The rows in which every column is known. In the others all columns are zero.
    """

    fixed: tuple[np.ndarray | None, ...]
    centre: np.ndarray
    scale: np.ndarray
    mask: np.ndarray
    simulated: tuple[Term, ...] = eqx.field(static=True)
    mentioned: tuple[str, ...] = eqx.field(static=True)
    reads: tuple[Read, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, read: Regression, centred: bool = True) -> "Variables":
        """Standardise by the observed data. Simulations get the same centre and scale."""
        return cls(
            tuple(
                None if c.values is None else np.where(read.mask, c.values, 0.0)
                for c in read.columns
            ),
            *regressors.standardise(read.observed, centred),
            read.mask,
            tuple(column.simulated for column in read.columns),
            read.mentioned,
            read.reads,
        )

    def standardised(self, observed: np.ndarray) -> np.ndarray:
        """A `Regression`'s `observed` values in standard units."""
        return (observed - self.centre[:, None]) / self.scale[:, None]

    def __call__(self, sample: Sample) -> tuple[list[Array], Array]:
        """The columns, and the weight of each row."""
        sample = samples.as_seen(sample, self.mentioned, self.reads)
        columns = []
        for i, (fixed, factors) in enumerate(zip(self.fixed, self.simulated, strict=True)):
            parts = [samples.evaluate(sample, factor) for factor in factors]
            values = math.prod(parts, start=1.0 if fixed is None else fixed)
            columns.append(jnp.where(self.mask, (values - self.centre[i]) * (1 / self.scale[i]), 0))
        return columns, sample.weights * self.mask


def check_outcomes(read: Regression) -> None:
    """Refuse outcomes that have no joint density, as when one is a sum of others."""
    rows = [*read.uses[0], *range(read.width, len(read.columns))]
    regressors.check_rank(read.observed[rows], [read.columns[i].name for i in rows], read.title)


def refuse_selection(reader: Reader, read: Regression, owner: str) -> None:
    """A recursion would feed on simulated outcomes that the model says nobody sees."""
    for name in set(read.mentioned) & set(reader.gates):
        raise DataError(
            f"{owner} cannot follow {name!r} over time: it is observed only where "
            f"{reader.gates[name]!r} is 1. Use OLS or VAR, or SNP with arch=0."
        )


def combine(coefficients: Array | np.ndarray, columns: Sequence[Array]) -> Array:
    """Σ coefficient × column. Written as a sum, it fuses with whatever follows."""
    return jnp.asarray(sum((coefficients[i] * column for i, column in enumerate(columns)), 0.0))
