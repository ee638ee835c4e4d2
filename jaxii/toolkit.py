"""Host-side helpers for start values and default auxiliary models."""

from collections.abc import Iterable

import numpy as np

from jaxii.auxiliary.regressors import check_rank
from jaxii.errors import DataError, listing
from jaxii.frames.reader import design
from jaxii.frames.table import Table


def coefficients(
    table: Table, formula: str, prefix: str = "", reserved: Iterable[str] = ()
) -> dict[str, float]:
    """A start value of zero for each term of `formula`. No name may be among `reserved`."""
    names = [prefix + name for name in design(table, formula).names]
    clash = set(names) & set(reserved)
    if clash:
        raise DataError(f"Rename column {listing(clash)}: the model has a parameter of that name.")
    return dict.fromkeys(names, 0.0)


def regression(
    table: Table, formula: str, outcome: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The names and values of `formula`'s terms, and `outcome`, in the rows that have them all."""
    built = design(table, formula)
    rows = built.known & ~np.isnan(outcome)
    if rows.sum() <= len(built.names):
        raise DataError(f"There are too few usable rows ({rows.sum()}) for the terms {formula!r}.")
    terms = built.matrix[:, rows]
    check_rank(terms, built.names, formula)
    return built.names, terms, outcome[rows]


def least_squares(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """The coefficients of `outcome` on the rows of `terms`."""
    size = np.sqrt(np.square(terms).sum(1))
    scaled = terms / size[:, None]
    return np.linalg.lstsq(scaled @ scaled.T, scaled @ outcome, rcond=1e-14)[0] / size


def rough_probit(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Probit coefficients from the linear probability model, linearised at the mean outcome."""
    from statistics import NormalDist

    normal = NormalDist()
    index = normal.inv_cdf(outcome.mean())
    return least_squares(terms, index + (outcome - outcome.mean()) / normal.pdf(index))
