"""Real data for the examples. jaxii ships none: most come from the packages of the `data` extra."""

from jaxii.datasets.bus import bus_engines
from jaxii.datasets.macro import consumption_and_returns
from jaxii.datasets.packaged import mroz, union
from jaxii.datasets.stocks import sp500
from jaxii.datasets.timber_sales import timber
from jaxii.datasets.travel import travel_mode
from jaxii.datasets.voting_shares import voting

__all__ = [
    "bus_engines",
    "consumption_and_returns",
    "mroz",
    "sp500",
    "timber",
    "travel_mode",
    "union",
    "voting",
]
