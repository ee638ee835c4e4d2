"""Bus engine replacement: Rust's (1987) model on his fleet."""

import argparse

from jaxii.api.fits import estimate
from jaxii.datasets.bus import bus_engines
from jaxii.examples import common
from jaxii.frames.table import Panel
from jaxii.models.bus_replacement import BusReplacement

MODEL = BusReplacement()
# Standard errors from the outer product of the scores. test_bus_fleet.py recomputes it all.
MAXIMUM_LIKELIHOOD = {"replacement_cost": (9.767, 1.230), "operating_cost": (2.615, 0.614)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Where the data are."""
    parser.add_argument(
        "--data", metavar="FOLDER", help="a folder with Rust's files; by default they are fetched"
    )


def run(arguments: argparse.Namespace) -> None:
    """Fit with all defaults, and compare with maximum likelihood."""
    fit = estimate(MODEL, Panel(bus_engines(arguments.data), unit="bus", time="month"))
    reference = common.compare(fit, MAXIMUM_LIKELIHOOD, "nested fixed point maximum likelihood")
    print(fit, reference, sep="\n\n")
