"""Smoothed indirect inference against simulated ML: the tables of Keane and Smith (2003)."""

import argparse
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxii import MonteCarlo, monte_carlo
from jaxii.errors import check_choice, check_count, quietly
from jaxii.examples import common
from jaxii.papers import keane_smith_printed as printed
from jaxii.papers.keane_smith_designs import SELECTION, TABLES, Design
from jaxii.results.summary import Summary

_FAR = 2.0  # Monte Carlo standard errors


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of `jaxii replicate keane-smith`."""
    parser.add_argument(
        "--table",
        default="1",
        choices=[*map(str, TABLES), "selection"],
        help="default: %(default)s. The selection model is the experiment that the paper proposes",
    )
    parser.add_argument(
        "--size", type=int, help="individuals; default: 500 in Tables 1 to 3, and 2000 otherwise"
    )
    parser.add_argument(
        "--estimators", nargs="+", metavar="ROW", help="such as sml2 gii3; default: all rows"
    )
    common.add_monte_carlo_arguments(parser, replications=200)


def run(arguments: argparse.Namespace) -> None:
    """Run one table, and print each of its cases as it finishes."""
    number = None if arguments.table == "selection" else int(arguments.table)
    design = SELECTION if number is None else TABLES[number]
    size = design.size if arguments.size is None else check_count("--size", arguments.size)
    count = check_count("--replications", arguments.replications, 2)
    rows = arguments.estimators or list(design.estimators())
    for row in rows:
        check_choice("estimator", row, design.estimators())
    store = Path(arguments.store, f"table-{arguments.table}") if arguments.store else None
    for case, truth in design.truths.items():
        studies = {
            row: replicate(design, size, case, row, store, replications=count, seed=arguments.seed)
            for row in rows
        }
        figures = pd.concat({row: describe(study, truth) for row, study in studies.items()})
        details = {"Design": f"{case}, N = {size:,}, {count:,} replications"}
        if number is None:
            print(_against_likelihood(figures, details, _flags(studies)), end="\n\n", flush=True)
        else:
            figures = compare(figures, number, case)
            print(_against_paper(figures, number, details, _flags(studies)), end="\n\n", flush=True)


def replicate(
    design: Design, size: int, case: str, estimator: str, store: Path | None, **options: Any
) -> MonteCarlo:
    """One cell of a table. The cells of one `size` share their covariates and shocks."""
    with quietly():  # The report counts the flagged replications itself.
        return monte_carlo(
            design.model,
            design.truths[case],
            functools.partial(design.covariates, size=size),
            store=store and store / f"size={size}" / case / estimator,
            **design.estimators()[estimator],
            **options,
        )


def describe(study: MonteCarlo, truth: Mapping[str, float]) -> pd.DataFrame:
    """A row for each parameter. As in the paper, every replication with an estimate counts.

    `log_sd_error` is the standard error of log(sd) times the root of `count`, which is √½ for
    normal estimates. Standard errors are known only for the replications that were not flagged.
    """
    estimates = study.attempts.dropna()
    deviations = estimates - estimates.mean()
    kurtosis = (deviations**4).mean() / (deviations**2).mean() ** 2
    columns = {
        "truth": pd.Series(truth),
        "mean": estimates.mean(),
        "sd": estimates.std(),
        "log_sd_error": np.sqrt((kurtosis - 1).clip(lower=0)) / 2,
        "mean_se": study.se.mean(),
        "count": len(estimates),
    }
    return pd.DataFrame(columns, index=estimates.columns)


def compare(figures: pd.DataFrame, table: int, case: str) -> pd.DataFrame:
    """Add the printed figures, and the gaps to them in Monte Carlo standard errors.

    The error counts both studies' replications, and the rounding of the printed figure.
    """
    theirs = pd.concat(
        {
            row: pd.DataFrame(pair, ["printed_mean", "printed_sd"], printed.PARAMETERS[table]).T
            for row, pair in printed.FIGURES[table][case].items()
        }
    )
    both, replications = figures.join(theirs), printed.REPLICATIONS[table]
    mean = both["sd"] ** 2 / both["count"] + both["printed_sd"] ** 2 / replications
    mean += printed.MEAN_DIGIT**2 / 12
    log_sd = both["log_sd_error"] ** 2 * (1 / both["count"] + 1 / replications)
    log_sd += (printed.SD_DIGIT / both["printed_sd"]) ** 2 / 12
    return both.assign(
        mean_gap=(both["mean"] - both["printed_mean"]) / np.sqrt(mean),
        sd_gap=np.log(both["sd"] / both["printed_sd"]) / np.sqrt(log_sd),
    )


def _flags(studies: dict[str, MonteCarlo]) -> list[str]:
    kept = {row: len(s.attempts.loc[s.failures.index].dropna()) for row, s in studies.items()}
    lost = {row: len(s.failures) - kept[row] for row, s in studies.items()}
    notes = {
        "Flagged as not converged or not identified, and kept in the means and s.d.": kept,
        "Failed without an estimate, and left out": lost,
    }
    return [
        f"{text}: {', '.join(f'{row} {count}' for row, count in counts.items() if count)}."
        for text, counts in notes.items()
        if any(counts.values())
    ]


def _against_paper(
    figures: pd.DataFrame, table: int, details: dict[str, str], notes: Sequence[str]
) -> Summary:
    layout = "{mean:.3f} {printed_mean:.3f} {mean_gap:+.1f} {sd:.4f} {printed_sd:.4f} {sd_gap:+.1f}"
    far = (figures[["mean_gap", "sd_gap"]].abs() > _FAR).sum()
    verdict = (
        f"A gap is in Monte Carlo standard errors, the paper's included. Beyond {_FAR:g}: "
        f"{far['mean_gap']} of {len(figures)} means and {far['sd_gap']} of {len(figures)} s.d. "
        "Rows share their data sets, so chance moves their gaps together."
    )
    return Summary(
        f"Keane and Smith (2003), Table {table} (printed figures are stored, not computed here)",
        details,
        ["", "mean", "printed", "gap", "s.d.", "printed", "gap", "mean s.e."],
        _cells(figures, layout + " {mean_se:.4f}"),
        notes=[verdict, *notes],
    )


def _against_likelihood(
    figures: pd.DataFrame, details: dict[str, str], notes: Sequence[str]
) -> Summary:
    header, layout = ["", "truth", "mean", "s.d.", "mean s.e."], "{truth:.3f} {mean:.3f} {sd:.4f}"
    layout += " {mean_se:.4f}"
    if "ml" in figures.index:
        figures = figures.assign(ratio=figures["sd"].div(figures.loc["ml", "sd"], level=1))
        header, layout = [*header, "s.d. / ML's"], layout + " {ratio:.2f}"
    title = "The selection model of Keane and Smith (2003), against maximum likelihood"
    return Summary(title, details, header, _cells(figures, layout), notes=notes)


def _cells(figures: pd.DataFrame, layout: str) -> list[list[str]]:
    records = zip(figures.index, figures.to_dict("records"), strict=True)
    return [[" ".join(labels), *layout.format_map(row).split()] for labels, row in records]
