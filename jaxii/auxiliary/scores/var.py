"""The vector autoregression."""

import dataclasses
from collections.abc import Sequence

from jaxii.auxiliary import conditioning
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel
from jaxii.auxiliary.ols import OLS
from jaxii.errors import check_count, spelled
from jaxii.frames.reader import Reader


@dataclasses.dataclass(frozen=True, init=False)
class VAR(Auxiliary):
    """A Gaussian vector autoregression: intercepts, slopes and the residual covariance.

    A row is used if it and its lags are known in every column.

    Args:
        columns: A column or a list. An expression such as `"log(c)"` counts as a column.
        lags: How many lags of every column enter each equation.
        covariates: Further terms for each equation, such as `"x + C(quarter)"`.
        variance: Whether the residual variances and covariances are statistics too.
    """

    columns: tuple[str, ...]
    lags: int
    covariates: str | None
    variance: bool

    @spelled
    def __init__(
        self,
        columns: str | Sequence[str],
        lags: int = 1,
        *,
        covariates: str | None = None,
        variance: bool = True,
    ):
        conditioning.check_terms("covariates", covariates)
        self.__dict__.update(
            columns=conditioning.column_names(columns, "VAR"),
            lags=check_count("lags", lags, 0),
            covariates=covariates,
            variance=variance,
        )

    def bind(self, reader: Reader) -> AuxiliaryModel:
        conditioning.check_ordered(reader.table, "A VAR")
        equations = conditioning.formulas(reader.table, self.columns, self.lags, self.covariates)
        return OLS(equations, variance=self.variance).bind(reader)
