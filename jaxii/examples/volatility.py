"""Stochastic volatility in daily returns on the S&P 500, with score diagnostics."""

import argparse

from jaxii import GARCH, TimeSeries, datasets, estimate
from jaxii.examples import common
from jaxii.models import StochasticVolatility
from jaxii.results.summary import Summary

MODEL = StochasticVolatility("ret")
# Both references are for β·exp(h/2)·ε with no mean equation. `volatility` is half of their σ.
MAXIMUM_LIKELIHOOD = {
    "scale": (0.9068, 0.0715),
    "persistence": (0.9836, 0.0034),
    "volatility": (0.1834 / 2, 0.0142 / 2),
}
GARCH_SCORE = {"scale": 0.892, "persistence": 0.976, "volatility": 0.168 / 2}


def run(arguments: argparse.Namespace) -> None:
    """Fit with all defaults, and then by EMM without a mean equation, as the references do."""
    returns = TimeSeries(datasets.sp500())
    fit = estimate(MODEL, returns)
    print(fit, common.compare(fit, MAXIMUM_LIKELIHOOD, "exact maximum likelihood"), sep="\n\n")

    # Optimal weights would trade the variance's scores against those that mean = ar = 0 must miss.
    fixed = {"mean": 0.0, "ar": 0.0}
    emm = estimate(MODEL, returns, GARCH("ret"), metric="lm", weighting="diagonal", fixed=fixed)
    rows = [
        [name, *(f"{number:.4f}" for number in (emm.params[name], emm.se[name], value))]
        for name, value in GARCH_SCORE.items()
    ]
    title = "EMM with a GARCH score and mean = ar = 0, beside stored figures from another program"
    print("", Summary(title, {}, ["", "jaxii", "s.e.", "reference"], rows), sep="\n")

    rows = [
        [str(name), f"{row.simulated:.4f}", f"{row.se:.4f}", f"{row.t:+.2f}"]
        for name, row in emm.statistics().iterrows()
    ]
    details = {"J test": str(emm.j_test()).partition(": ")[2]}
    note = (
        "Each score averages zero in the data. A positive t says that the data want more of that "
        "GARCH parameter than the model's paths do."
    )
    header = ["mean score", "simulated", "s.e.", "t"]
    print("", Summary("Score diagnostics", details, header, rows, (), (note,)), sep="\n")
