"""A quick, well-identified auction for the tests that run over every model."""

import numpy as np
import pandas as pd

from jaxii.models import Auction


def auction():
    random = np.random.default_rng(0)
    lots = pd.DataFrame({"x": random.uniform(0, 2, 300), "reserve": random.uniform(1, 5, 300)})
    truth = {"Intercept": 1.0, "x": 0.5, "sigma": 0.5}
    return Auction("bid ~ x", bidders=4, reserve="reserve"), truth, lots, {"simulations": 10}


CASES = {"Auction": auction}
