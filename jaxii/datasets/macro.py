"""Quarterly consumption and stock returns in the United States."""

import numpy as np
import pandas as pd

from jaxii.errors import require


def consumption_and_returns() -> pd.DataFrame:
    """The 202 quarters from 1959Q2 to 2009Q3, in the column `quarter`.

    `consumption_growth` is the log difference of real consumption per head, from the Federal
    Reserve Bank of St. Louis by way of `statsmodels`. `excess_return` is the market's return less
    the Treasury bill's, each compounded over the quarter, from Kenneth French's data library by
    way of `arch`. Both are fractions, not per cent.

    Examples:
        >>> jaxii.datasets.consumption_and_returns().set_index("quarter").head(2).round(3)
                 consumption_growth  excess_return
        quarter
        1959Q2                0.011          0.052
        1959Q3                0.006         -0.032
    """
    macro = require("statsmodels.datasets.macrodata", "data").load_pandas().data
    quarters = pd.PeriodIndex.from_fields(
        year=macro["year"].astype(int), quarter=macro["quarter"].astype(int), freq="Q"
    )
    growth = pd.Series(np.log(macro["realcons"] / macro["pop"]).to_numpy(), quarters).diff()

    factors = require("arch.data.frenchdata", "data").load()
    monthly = pd.DataFrame({"stock": factors["Mkt-RF"] + factors["RF"], "bill": factors["RF"]})
    gross = (1 + monthly / 100).groupby(factors.index.to_period("Q")).prod()
    frame = pd.DataFrame(
        {"consumption_growth": growth, "excess_return": gross["stock"] - gross["bill"]}
    )
    return frame.dropna().rename_axis("quarter").reset_index()
