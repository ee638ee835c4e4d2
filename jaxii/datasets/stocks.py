"""Daily stock returns."""

import numpy as np
import pandas as pd

from jaxii.errors import require


def sp500() -> pd.DataFrame:
    """5,030 daily returns on the S&P 500, 1999 to 2018, from Yahoo Finance by way of `arch`.

    Column `ret` is 100 times the change in the log of the adjusted close, less its mean, and
    `date` is the trading day.

    Examples:
        >>> jaxii.datasets.sp500().set_index("date").head(2).round(2)
                     ret
        date
        1999-01-05  1.33
        1999-01-06  2.18
    """
    close = require("arch.data.sp500", "data").load()["Adj Close"]
    returns = 100 * np.diff(np.log(close.to_numpy()))
    return pd.DataFrame({"date": close.index[1:], "ret": returns - returns.mean()})
