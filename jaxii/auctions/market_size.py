"""The number of bidders as a parameter: Laffont, Ossard and Vuong's Proposition 4."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxii import AbstractModel, Result, errors, snlls
from jaxii.errors import IdentificationWarning, OptionError, check_count, listing
from jaxii.frames.table import as_table
from jaxii.numerics import linalg

_COLUMN = "potential_bidders"
CLEARLY_WORSE = 3.0  # a t-ratio; it is the largest of several that is judged


@dataclasses.dataclass(frozen=True)
class MarketSize:
    """The outcome of a search over the number of bidders.

    Attributes:
        bidders: The number with the lowest criterion.
        fit: The estimate given that number. Its standard errors take the number as known.
        table: For each number: the `criterion`, the `t`-ratio of its excess over the lowest,
            whether the fit `converged`, and the estimates.
    """

    bidders: int
    fit: Result
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.table.iloc[:, :3]}\n\nWith {self.bidders} bidders:\n{self.fit}"


def number_of_bidders(
    model: AbstractModel, data: object, candidates: Iterable[int], **options: Any
) -> MarketSize:
    """Estimate by `jaxii.snlls` for each number of bidders, with the same draws, and take the best.

    It warns if no candidate fits noticeably worse than the best, as happens when the reserve
    price never binds: more bidders then look just like a larger constant.

    Args:
        model: An `Auction` of winning bids. Its own `bidders` is replaced.
        data: As in `jaxii.snlls`.
        candidates: The numbers to try, such as `range(2, 20)`.
        **options: Those of `jaxii.snlls`.

    Examples:
        Two bidders made these sales. The reserve prices vary, and the higher ones bind.

        >>> model = jaxii.models.Auction("bid ~ 1", bidders=2, reserve="r", rule="second-price")
        >>> lots = {"r": np.linspace(0.1, 2.0, 50_000)}
        >>> sales = jaxii.simulate(model, {"Intercept": 0.0, "sigma": 0.5}, lots)
        >>> found = jaxii.auctions.number_of_bidders(model, sales, [2, 6, 20], fixed={"sigma": 0.5})
        >>> found.bidders
        2
    """
    if getattr(model, "auction", True) is not None:
        raise OptionError("number_of_bidders takes a jaxii.models.Auction of winning bids.")
    listed = candidates if isinstance(candidates, Iterable) else ()
    counts = sorted({check_count("Each candidate", count) for count in listed})
    if len(counts) < 2:
        raise OptionError("Give at least two candidates, such as range(2, 20).")
    # As a column, the number is data, so one compiled program serves every candidate.
    general, table = eqx.tree_at(lambda m: m.bidders, model, _COLUMN), as_table(data)

    def given(count: int) -> Result:
        table.add(_COLUMN, np.full(table.shape, count))
        return snlls(general, table, **options)

    with errors.quietly():
        fits = [given(count) for count in counts]
    criteria = np.array([fit.measures["Criterion"] for fit in fits])
    best, converged = counts[criteria.argmin()], np.array([fit.converged for fit in fits])
    terms = np.stack([f.setup.terms(f.seed) for f in map(Result._live, fits)])  # type: ignore[attr-defined]
    gaps = terms - terms[criteria.argmin()]
    excess = gaps.mean(1) * linalg.reciprocal(gaps.std(1) / np.sqrt(gaps.shape[1]))
    columns = {"criterion": criteria, "t": excess, "converged": converged}
    found = pd.DataFrame(columns).join(pd.DataFrame([dict(fit.params) for fit in fits]))
    if not converged.all():
        errors.warn(
            errors.ConvergenceWarning,
            f"The fits with {listing(np.array(counts)[~converged].tolist())} bidders did not "
            "converge, so their criteria may be too high. Try another start=.",
        )
    if excess.max() < CLEARLY_WORSE:
        errors.warn(
            IdentificationWarning,
            f"The criterion is nearly flat from {counts[0]} to {counts[-1]} bidders, so the choice "
            f"of {best} means little. The mean price reveals it only where a reserve binds.",
        )
    chosen = snlls(eqx.tree_at(lambda m: m.bidders, model, best), data, **options)
    return MarketSize(best, chosen, found.set_axis(pd.Index(counts, name="bidders")))
