"""The result of every estimator."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxii.errors import OptionError
from jaxii.inference import diagnostics, testing
from jaxii.inference.diagnostics import Identification
from jaxii.inference.match import Match
from jaxii.inference.testing import Test
from jaxii.model import AbstractModel
from jaxii.params import Params
from jaxii.results import summary
from jaxii.results.record import Record
from jaxii.results.summary import Summary

Restriction = Callable[[Params], Any] | Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Origin:
    """How a result came about, so that it can be estimated again.

    Attributes:
        estimator: Called as `estimator(model, data, seed=, start=, **options)`.
        criterion: For indirect inference, a function that rebuilds the final criterion.
    """

    estimator: Callable[..., "Result"]
    model: AbstractModel
    data: Any
    options: dict[str, Any]
    seed: int
    criterion: Callable[[], Any] | None = None


class Result:
    """Estimates, their uncertainty, and an account of whether to believe them.

    Attributes:
        params: The estimates, fixed parameters included. An array's elements are `beta[0]`, ….
        se: Standard errors: zero for a fixed parameter, infinite for an unidentified one.
        cov: The covariance of the estimates.
        converged: Whether the first-order condition holds.
        objective: The criterion at the estimate.
        nobs: The number of rows used.
        measures: Other named numbers, such as a log-likelihood or an R².
        warnings: Every reason for doubt that was issued as a warning.
    """

    def __init__(self, record: Record, origin: Origin | None = None):
        self._record, self._origin = record, origin
        labels, free = pd.Index(record.layout.labels), list(record.layout.free)
        covariance = np.zeros((len(labels), len(labels)))
        covariance[np.ix_(free, free)] = record.covariance
        self.params = pd.Series(record.values, labels, name="estimate")
        self.se = pd.Series(np.sqrt(np.abs(np.diag(covariance))), labels, name="se")
        self.cov = pd.DataFrame(covariance, labels, labels)
        self.converged, self.objective, self.nobs = record.converged, record.objective, record.rows
        self.measures, self.warnings = dict(record.measures), record.warnings
        self._free = labels[free]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._record,)  # A copy sent to another process has no model or data.

    def to_dict(self) -> Params:
        """The estimates as the dict that a simulator or a `Problem` takes."""
        return self._record.layout.unpack(self._record.values.copy())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, z-ratios, p-values and intervals at this `level`."""
        return testing.coefficient_table(self.params, self.se, level)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals at this `level`, in columns `lower` and `upper`."""
        return self.tidy(level)[["lower", "upper"]]

    def summary(self, level: float = 0.95) -> Summary:
        """The report, with intervals at this `level`. It prints as text and displays as HTML."""
        record = self._record
        state = "yes" if record.converged else "NO"
        details = record.details | {
            name: summary.number(value, abs(value) / 1000) if value % 1 else f"{value:g}"
            for name, value in record.measures.items()
        }
        details["Converged"] = (
            f"{state}: {record.gap:.1g} s.e. from the first-order condition after "
            f"{record.iterations} steps; condition number {record.identification.condition_number:.3g}"
        )
        if record.match is not None:
            details["J test"] = str(self.j_test()).partition(": ")[2]
        fixed = ~self.params.index.isin(self._free)
        return Summary(
            f"{record.model} by {record.method}",
            details,
            ["", "estimate", "s.e.", "z", "P>|z|", f"[{(1 - level) / 2:.1%}", f"{(1 + level) / 2:.1%}]"],
            summary.coefficient_rows(self.tidy(level), fixed),
            record.warnings,
            record.notes,
        )

    def j_test(self) -> Test:
        """The test of the over-identifying restrictions, valid under any metric and weighting."""
        if self._record.match is None:
            return Test.chi_square("J test", 0.0, 0)
        return Test.chi_square("J test", *self._record.match.j_statistic())

    def wald_test(self, restriction: Restriction) -> Test:
        """Test a `restriction`: values by name, or a JAX function of the parameters that is zero."""
        value, jacobian = testing.Function(restriction, self._record.layout)(self._record.values)
        return testing.wald(value, testing.propagate(jacobian, self.cov.to_numpy()))

    def delta_method(self, function: Callable[[Params], Any], level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals at this `level` for a function of the parameters.

        `function` takes the parameter dict and returns, in JAX, a number, an array or a dict.
        """
        named = testing.Function(function, self._record.layout)
        value, jacobian = named(self._record.values)
        se = np.sqrt(np.abs(np.diag(testing.propagate(jacobian, self.cov.to_numpy()))))
        columns = (pd.Series(column, named.names) for column in (value, se))
        return testing.coefficient_table(*columns, level)

    def statistics(self) -> pd.DataFrame:
        """Observed against simulated statistics (scores, under the LM metric), with t-ratios."""
        return diagnostics.statistics(self._match(), self._record.statistics)

    def identification(self) -> Identification:
        """The rank and conditioning of the Jacobian, and any parameters that are confounded."""
        return self._record.identification

    def sensitivity(self, standardized: bool = False) -> pd.DataFrame:
        """The change in each estimate (rows) for a unit change in each statistic (columns).

        This is the measure of Andrews, Gentzkow and Shapiro (2017). `standardized` counts both
        changes in standard errors.
        """
        slopes = diagnostics.sensitivity(self._match(), standardized)
        return pd.DataFrame(slopes, self._free, self._record.statistics)

    def precision_loss(self) -> pd.DataFrame:
        """The factor by which each standard error (rows) would grow without each statistic."""
        loss = diagnostics.precision_loss(self._match())
        return pd.DataFrame(loss, self._free, self._record.statistics)

    def simulation_error(self) -> pd.DataFrame:
        """Each estimate's smoothing bias, and the share of its variance that simulation adds."""
        return pd.DataFrame(diagnostics.simulation_error(self._match()), self._free)

    def _match(self) -> Match:
        if self._record.match is None:
            raise OptionError(f"This needs statistics, and {self._record.method} matches none.")
        return self._record.match
