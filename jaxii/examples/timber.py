"""Timber sales of the US Forest Service: bidders' values, and the best reserve price."""

import argparse

from jaxii import datasets, snlls
from jaxii.auctions import Seller
from jaxii.examples import common
from jaxii.models import Auction

MODEL = Auction("bid ~ 1", bidders="bidders", reserve=1.0)
EXACT_LEAST_SQUARES = {"Intercept": (0.8899, 0.0303), "sigma": (0.6023, 0.0502)}


def run(arguments: argparse.Namespace) -> None:
    """Fit the mean winning bid, compare with exact least squares, and advise the seller."""
    fit = snlls(MODEL, datasets.timber(), simulations=200)
    seller = Seller(fit, value=1.0)
    best = seller.optimal_reserve().iloc[0]
    print(
        fit,
        common.compare(fit, EXACT_LEAST_SQUARES, "least squares with the exact mean"),
        f"Optimal reserve: {best['estimate']:.2f} times the appraisal (s.e. {best['se']:.2f}), "
        "if an unsold lot is worth its appraisal.",
        "Totals over the sales, in appraisals, at the reserves used:\n"
        + seller.outcomes().drop("gain").to_string(float_format="{:.2f}".format),
        "At the optimal reserve:\n"
        + seller.outcomes("optimal").to_string(float_format="{:.2f}".format),
        "This takes values to be independent and the number of bids for the number of bidders.\n"
        "Bids within a sale are strongly correlated, so other statistics give other estimates.",
        sep="\n\n",
    )
