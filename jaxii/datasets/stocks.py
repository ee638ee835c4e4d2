"""Daily stock returns."""

import numpy as np
import pandas as pd

from jaxii.errors import require


def sp500() -> pd.DataFrame:
    """5,030 daily returns on the S&P 500, 1999 to 2018, from Yahoo Finance by way of `arch`.

    Column `ret` is 100 times the change in the log of the adjusted close, less its mean, and
    `date` is the trading day.
    """
    close = require("arch.data.sp500", "data").load()["Adj Close"]
    returns = 100 * np.diff(np.log(close.to_numpy()))
    return pd.DataFrame({"date": close.index[1:], "ret": returns - returns.mean()})
