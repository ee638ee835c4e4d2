"""Opening what jaxii has written."""

import os
from pathlib import Path

from jaxii.montecarlo.store import Store
from jaxii.results import storage
from jaxii.results.result import Result
from jaxii.results.study import MonteCarlo


def load(path: str | os.PathLike[str]) -> Result | MonteCarlo:
    """Read a `Result` from the file that `save` wrote, or a `MonteCarlo` from a store's folder.

    Nothing at `path` is executed. A damaged or newer file raises `StorageError`.

    Examples:
        >>> data = jaxii.TimeSeries(jaxii.datasets.consumption_and_returns(), "quarter")
        >>> jaxii.estimate(jaxii.models.ARMA("consumption_growth"), data).save("fit.json")
        >>> print(jaxii.load("fit.json").params["ar1"].round(1))
        0.3
    """
    if Path(path).is_dir():
        store = Store(Path(path))
        return MonteCarlo(store.cells, store.read())
    return Result(storage.load(Path(path)))
