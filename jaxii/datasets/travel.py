"""Choices of how to travel between Sydney, Canberra and Melbourne."""

import pandas as pd

from jaxii.errors import require

_MODES = {1: "air", 2: "train", 3: "bus", 4: "car"}


def travel_mode() -> pd.DataFrame:
    """210 travellers' choices among four modes, from Greene and Hensher, by way of `statsmodels`.

    There is a row for each `individual` and `mode`, with `choice` 1 in the chosen one. `gc` is the
    generalised cost in dollars, `ttme` the wait at the terminal in minutes, and `hinc` household
    income in thousands of dollars. The sample is choice-based: it has too few car trips.

    Examples:
        >>> jaxii.datasets.travel_mode()[["individual", "mode", "choice", "gc"]].head(4)
           individual   mode  choice  gc
        0           1    air       0  70
        1           1  train       0  71
        2           1    bus       0  70
        3           1    car       1  30
    """
    frame = require("statsmodels.datasets.modechoice", "data").load_pandas().data.astype(int)
    return frame.assign(mode=frame["mode"].map(_MODES))
