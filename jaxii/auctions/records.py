"""Auction records on the host: their checks, their conventions for unsold lots, their layout."""

import numpy as np
import pandas as pd

from jaxii import DataError, Panel, Table

RANK = "rank"
_ROUNDING = 1e-6  # A bid this close to the reserve, in proportion, is at the reserve.


def column(table: Table, source: str | float | None) -> np.ndarray:
    """A column that is given by name, or as one number for all rows. None is zero."""
    if isinstance(source, str):
        return table.numbers(source)
    return np.where(table.present, source or 0.0, np.nan)


def check_terms(table: Table, bidders: str | int, reserve: str | float | None) -> None:
    """Refuse numbers of bidders and reserve prices that no auction can have."""
    counts = column(table, bidders)
    _refuse(
        (counts < 1) | (counts % 1 > 0),
        f"Column {bidders!r} is not a whole number of at least 1",
        "It counts the potential bidders, whether or not they bid.",
    )
    _refuse(column(table, reserve) < 0, f"Reserve {reserve!r} is negative", "Use 0 for none.")


def by_rank(table: Table, auction: str, bid: str, bidders: str | int, sold: str | None) -> Panel:
    """One row for each potential bidder, highest bid first, from one row for each bid.

    Columns that vary within an auction describe bidders, who are alike here, and are left out.
    """
    frame = table.frame.to_pandas().reset_index(drop=True)
    codes = table.to_rows(table.identify(auction)[0])
    _refuse(codes < 0, f"Column {auction!r} is missing", "Say which auction each bid belongs to.")
    _, first = np.unique(codes, return_index=True)
    frame[auction] = table.series(auction).array[first[codes]]  # one spelling of each id
    alike = [n for n in frame if n not in (bid, sold, RANK) and _constant(frame[n], first[codes])]
    counts = column(table, bidders)
    _refuse(
        ~(counts == counts[first][codes]),
        f"Column {bidders!r} is missing, or varies within an auction,",
        "Give each auction's number of potential bidders on all of its rows.",
    )
    sizes = counts[first].astype(int)
    starts = np.cumsum(sizes) - sizes
    slots = frame.loc[np.repeat(first, sizes), alike].reset_index(drop=True)
    slots[RANK] = np.arange(len(slots)) - np.repeat(starts, sizes) + 1
    if bid in table and table.known(bid).any():
        amounts = table.numbers(bid)
        made = ~np.isnan(amounts) & (amounts != 0)
        if sold is not None and sold in table:
            made &= table.numbers(sold) != 0
        order = np.flatnonzero(made)[np.lexsort((-amounts[made], codes[made]))]
        places = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
        crowded = np.zeros(len(codes), bool)
        crowded[order] = places >= sizes[codes[order]]
        _refuse(
            crowded,
            "An auction has more bids than potential bidders",
            "Raise bidders= to at least the largest number of bids.",
        )
        ranked = np.zeros(len(slots))
        ranked[starts[codes[order]] + places] = amounts[order]
        slots[bid] = ranked
    return Panel(slots, auction, RANK)


def read_bids(
    table: Table,
    bid: str,
    bidders: str | int,
    reserve: str | float | None,
    sold: str | None,
    second_price: bool,
) -> None:
    """Record a lot that went unsold, or a bid that was not made, as the reserve price.

    If `sold` names a column that the table lacks, it is added.
    """
    bids, floor, lone = table.numbers(bid), column(table, reserve), column(table, bidders) == 1
    blank = (bids == 0) | (np.isnan(bids) & (floor > 0))
    if sold is not None and sold in table:
        stated = table.numbers(sold)
        _refuse(np.abs(stated * (1 - stated)) > 0, f"{sold!r} is not 0 or 1", "Recode it.")
        _refuse(blank & (stated == 1) & (floor > 0), f"{sold!r} is 1 without a bid", "Correct it.")
        blank = stated == 0
    _refuse(
        ~blank & (bids < floor * (1 - _ROUNDING)),
        f"Bid {bid!r} is negative or below the reserve price",
        "The model cannot produce such a bid. Drop those auctions, or record them as unsold.",
    )
    _refuse(
        blank & (floor == 0) & ~lone,
        "A bid is zero or absent where there is no reserve price,",
        "Without one everybody bids and every lot sells. Give reserve=, or correct bidders=.",
    )
    at_reserve = np.abs(bids - floor) <= _ROUNDING * floor
    table.add(bid, np.where(blank | at_reserve, floor, bids))
    if sold is None or sold in table:
        return
    unsold = blank & (floor > 0)
    if not unsold.any() and getattr(table, "time", None) != RANK:
        unsold = at_reserve & (floor > 0)
        _refuse(
            unsold & (lone | second_price),
            "A price equal to the reserve could be a sale or not",
            f"Add the 0/1 column {sold!r}, or record unsold lots as NaN or 0.",
        )
    table.add(sold, np.where(np.isnan(table.numbers(bid)), np.nan, ~unsold))


def to_bids(frame: pd.DataFrame, sold: str | None) -> pd.DataFrame:
    """The inverse of `by_rank`. An auction without bids keeps one row."""
    kept = frame if sold is None else frame[(frame[sold] != 0) | (frame[RANK] == 1)]
    return kept.reset_index(drop=True)


def _constant(values: pd.Series, leaders: np.ndarray) -> bool:
    try:
        codes = pd.factorize(values)[0]
    except TypeError:  # Its cells are lists or the like, which no formula can use.
        return False
    return bool((codes == codes[leaders]).all())


def _refuse(wrong: np.ndarray, what: str, remedy: str) -> None:
    if wrong.any():
        raise DataError(f"{what} in {wrong.sum()} rows. {remedy}")
