"""What the built-in models are made of: start values, default auxiliary models and recursions."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxii.auxiliary import regressors
from jaxii.errors import DataError, listing
from jaxii.frames import reader
from jaxii.frames.expressions import quote
from jaxii.frames.sample import Design
from jaxii.frames.table import Table
from jaxii.numerics.recursion import autoregress
from jaxii.params import Params, Space, Values

__all__ = ["assign", "autoregress", "coefficients", "design", "extend", "quote", "regress"]


class Regression(NamedTuple):
    """Coefficients by name, and two columns of the table's shape that are NaN where unknown."""

    coefficients: dict[str, float]
    fitted: np.ndarray
    residuals: np.ndarray


def design(table: Table, formula: str) -> Design:
    """The `names`, `matrix` and `known` cells of the terms of `formula` in `table`, in NumPy."""
    return reader.design(table, formula)


def extend(table: Table, formula: str, terms: Iterable[str]) -> str:
    """`formula` plus each of `terms` that is not collinear in `table` with those before it."""
    return regressors.extend(table, formula, terms)


def coefficients(
    table: Table, formula: str, prefix: str = "", reserved: Iterable[str] = ()
) -> dict[str, float]:
    """A zero for each term of `formula` in `table`, as `data.linear` with this `prefix` names it.

    No name may be among `reserved`, the model's other parameters.
    """
    names = [prefix + name for name in design(table, formula).names]
    if clash := set(names) & set(reserved):
        raise DataError(f"Rename column {listing(clash)}: the model has a parameter of that name.")
    return dict.fromkeys(names, 0.0)


def regress(
    table: Table, formula: str, outcome: np.ndarray, prefix: str = "", *, probit: bool = False
) -> Regression:
    """Least squares of `outcome` on the terms of `formula`, in the rows of `table` that have both.

    The result has `coefficients`, whose names begin with `prefix`, `fitted` and `residuals`. With
    `probit`, a 0/1 outcome is first linearised about its mean, which gives a rough probit's index.
    """
    built = design(table, formula)
    rows = built.known & ~np.isnan(outcome)
    if rows.sum() <= len(built.names):
        raise DataError(f"There are too few usable rows ({rows.sum()}) for the terms {formula!r}.")
    terms = built.matrix[:, rows]
    regressors.check_rank(terms, built.names, formula)
    if probit:
        if not 0 < (share := outcome[rows].mean()) < 1:
            raise DataError(
                f"A probit on {formula!r} needs both zeros and ones in its usable rows."
            )
        index = NormalDist().inv_cdf(share)
        outcome = index + (outcome - share) / NormalDist().pdf(index)
    size = np.sqrt(np.square(terms).sum(1))
    scaled = terms / size[:, None]
    slopes = np.linalg.lstsq(scaled @ scaled.T, scaled @ outcome[rows], rcond=1e-14)[0] / size
    fitted = np.where(built.known, np.tensordot(slopes, built.matrix, 1), np.nan)
    names = [prefix + name for name in built.names]
    return Regression(dict(zip(names, slopes, strict=True)), fitted, outcome - fitted)


def assign(declared: Values, values: Values, *, every: bool = True) -> Params:
    """The `params` of a simulator, from a model's `declared` parameters and a user's `values`.

    Unknown names and values out of bounds are refused, and with `every` so is a missing value.
    """
    space = Space.declare(declared).assign(values, every=every).check()
    return space.layout.unpack(space.values)
