"""Built-in structural models. They use nothing that a user's model could not."""

from jaxii.auctions.model import Auction
from jaxii.models.arma import ARMA
from jaxii.models.brock_mirman import BrockMirman
from jaxii.models.bus_replacement import BusReplacement
from jaxii.models.dynamic_probit import DynamicProbit
from jaxii.models.job_search import JobSearch
from jaxii.models.multinomial_probit import MultinomialProbit
from jaxii.models.selection import Selection
from jaxii.models.stochastic_volatility import StochasticVolatility

__all__ = [
    "ARMA",
    "Auction",
    "BrockMirman",
    "BusReplacement",
    "DynamicProbit",
    "JobSearch",
    "MultinomialProbit",
    "Selection",
    "StochasticVolatility",
]
