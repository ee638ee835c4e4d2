"""Travel mode: a multinomial probit on the data of Greene and Hensher."""

import argparse

import pandas as pd

from jaxii import datasets, estimate, sml
from jaxii.errors import quietly
from jaxii.examples import common
from jaxii.models.multinomial_probit import MultinomialProbit

MODEL = MultinomialProbit(
    "choice ~ hinc",
    alternatives=["air", "train", "bus", "car"],
    attributes=["gc", "ttme"],
    case="individual",
    alternative="mode",
)
MAXIMUM_LIKELIHOOD = {"gc": (-0.6907, 0.197), "ttme": (-2.6667, 0.664)}
LOG_LIKELIHOOD = -190.0925


def data() -> pd.DataFrame:
    """The travellers, with cost and waiting time in hundreds of dollars and of minutes."""
    frame = datasets.travel_mode()
    return frame.assign(gc=frame["gc"] / 100, ttme=frame["ttme"] / 100)


def run(arguments: argparse.Namespace) -> None:
    """Fit by simulated maximum likelihood and by indirect inference, and compare with exact ML."""
    frame, name = data(), f"exact maximum likelihood, at {LOG_LIKELIHOOD}"
    with quietly():  # Each summary repeats its warnings.
        likelihood = sml(MODEL, frame, simulations=1000)
        print(likelihood, common.compare(likelihood, MAXIMUM_LIKELIHOOD, name), sep="\n\n")
        fit = estimate(MODEL, frame)
    print("", fit, sep="\n")
    if fit.j_test().pvalue < 0.05:
        print(
            "\nThe J test rejects this model, and estimators of a rejected model need not agree."
            "\nNor do 210 choices say much about five covariance parameters."
        )
