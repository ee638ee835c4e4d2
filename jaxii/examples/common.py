"""What the studies share: their options, and the comparison with a reference."""

import argparse
from collections.abc import Mapping

import pandas as pd

from jaxii import Result
from jaxii.results import summary

Reference = Mapping[str, tuple[float, float]]  # an estimate and its standard error, by name


def add_monte_carlo_arguments(parser: argparse.ArgumentParser, replications: int) -> None:
    """The options of a replication, with this many `replications` by default."""
    parser.add_argument(
        "--replications", type=int, default=replications, help="default: %(default)s"
    )
    parser.add_argument("--store", help="a folder in which to keep finished replications")
    parser.add_argument("--seed", type=int, default=0)


def compare(estimates: Result | pd.DataFrame, reference: Reference, name: str) -> str:
    """Estimates beside a published or independently computed `reference`, which is called `name`.

    `estimates` is a result, or a frame with columns `estimate` and `se`.
    """
    table = estimates.tidy() if isinstance(estimates, Result) else estimates
    rows = []
    for label, (value, se) in reference.items():
        ours, error = table.loc[label, ["estimate", "se"]]
        cells = [summary.number(number, se) for number in (ours, error, value, se)]
        rows.append([label, *cells, f"{(ours - value) / se:+.2f}"])
    header = ["", "jaxii", "s.e.", "reference", "s.e.", "gap in reference s.e."]
    return str(
        summary.Summary(f"Reference: {name} (stored figures, not computed here)", {}, header, rows)
    )
