"""Consumption and the excess stock return, 1959-2009, against a Brock-Mirman economy."""

import argparse

import numpy as np

from jaxii import VAR, Result, TimeSeries, datasets, errors, estimate, simulate
from jaxii.models import BrockMirman
from jaxii.results.summary import Summary

SERIES = ["consumption_growth", "excess_return"]
MODEL = BrockMirman(SERIES, trend=True)
# Two nearly white series say little about these, so they are held at conventional values.
HELD = {"risk_aversion": 2.0, "technology_persistence": 0.95, "taste_persistence": 0.9}
RISK_AVERSIONS = 1.0, 2.0, 5.0, 10.0
_LONG = 20_000  # quarters, for the model's own moments


def run(arguments: argparse.Namespace) -> None:
    """Fit by EMM, show which scores the model misses, and vary the risk aversion."""
    frame = datasets.consumption_and_returns()
    quarters = TimeSeries(frame, "quarter")

    def emm(**held: float) -> Result:
        return estimate(MODEL, quarters, VAR(SERIES), metric="lm", fixed=HELD | held)

    fit = emm()
    print(fit, flush=True)
    rows = [[str(name), f"{ratio:+.2f}"] for name, ratio in fit.statistics()["t"].items()]
    note = "A positive t says that the data want more of that parameter than the model's paths do."
    print("", Summary("Score diagnostics", {}, ["VAR score", "t"], rows, (), (note,)), sep="\n")

    def moments(sample: np.ndarray) -> list[str]:
        pairs = zip(100 * sample.mean(0), 100 * sample.std(0, ddof=1), strict=True)
        return [f"{value:.3f}" for pair in pairs for value in pair]

    rows, warnings = [["data", *moments(frame[SERIES].to_numpy()), "", ""]], []
    for gamma in RISK_AVERSIONS:
        with errors.quietly():  # Warnings are printed under the table.
            other = emm(risk_aversion=gamma)
        path = simulate(MODEL, other.params, TimeSeries({"quarter": np.arange(_LONG)}))
        test = other.j_test()
        cells = [*moments(path[SERIES].to_numpy()), f"{test.statistic:.1f}", f"{test.pvalue:.1g}"]
        rows.append([f"risk aversion {gamma:g}", *cells])
        warnings += [f"At risk aversion {gamma:g}: {text}" for text in other.warnings]
    title = "Per cent a quarter, in the data and in the model estimated at each risk aversion"
    header = ["", "growth", "s.d.", "excess return", "s.d.", "J", "p"]
    print("", Summary(title, {}, header, rows, warnings), sep="\n")

    verdict = "rejects" if fit.j_test().pvalue < 0.05 else "does not reject"
    worst = np.abs(MODEL.euler_errors(fit.params)).max()
    print(
        f"\nThe J test {verdict} the model at 5%. The score that it misses most is "
        f"{fit.statistics()['t'].abs().idxmax()}.\n"
        f"The largest Euler error of the solution is {worst:.1e} of consumption."
    )
