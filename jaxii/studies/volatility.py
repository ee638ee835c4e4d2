"""Stochastic volatility in daily returns on the S&P 500, with the scores that reject it."""

import argparse

from jaxii import datasets
from jaxii.auxiliary.garch import GARCH
from jaxii.data.table import TimeSeries
from jaxii.estimators.indirect import estimate
from jaxii.models import StochasticVolatility
from jaxii.results.summary import Summary
from jaxii.studies import common

MODEL = StochasticVolatility("ret")
# Both references are for β·exp(h/2)·ε with no mean equation. `volatility` is half of their σ.
MAXIMUM_LIKELIHOOD = {
    "scale": (0.9068, 0.0715),
    "persistence": (0.9836, 0.0034),
    "volatility": (0.1834 / 2, 0.0142 / 2),
}
GARCH_SCORE = {"scale": 0.892, "persistence": 0.976, "volatility": 0.168 / 2}


def run(arguments: argparse.Namespace) -> None:
    """Fit with all defaults and by EMM, then ask a richer score what the model misses."""
    returns = TimeSeries(datasets.sp500())
    fit = estimate(MODEL, returns)
    print(fit, common.compare(fit, MAXIMUM_LIKELIHOOD, "exact maximum likelihood"), sep="\n\n")

    emm = estimate(MODEL, returns, GARCH("ret"), metric="lm")
    rows = [
        [name, *(f"{number:.4f}" for number in (emm.params[name], emm.se[name], value))]
        for name, value in GARCH_SCORE.items()
    ]
    title = "EMM with the Gaussian GARCH score, beside stored figures from another program"
    print("", Summary(title, {}, ["", "jaxii", "s.e.", "reference"], rows), sep="\n", flush=True)

    score = GARCH("ret", errors="student", asymmetric=True)
    rich = estimate(MODEL, returns, score, metric="lm", start=emm.params)
    scores = rich.statistics()
    rows = [
        [str(name), f"{row.observed:.4f}", f"{row.simulated:.4f}", f"{row.t:+.2f}"]
        for name, row in scores.iterrows()
    ]
    details = {"J test": str(rich.j_test()).partition(": ")[2]}
    note = (
        "A positive t says that the data want more of that parameter than the model's paths do. "
        "gamma is the extra variance after a fall, which calls for leverage=True."
    )
    title = "Score diagnostics: EMM with an asymmetric Student GARCH score"
    header = ["mean score", "observed", "simulated", "t"]
    print("", Summary(title, details, header, rows, (), (note,)), sep="\n")
