"""The result of an estimator that minimises its own criterion and matches no statistics."""

import copy
import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxii._backend import parallel
from jaxii.errors import ModelError
from jaxii.frames.table import Table
from jaxii.inference import diagnostics, match
from jaxii.numerics import linalg
from jaxii.results import record, report
from jaxii.results.origin import Origin
from jaxii.results.record import Doubt, Record
from jaxii.results.result import Result
from jaxii.simulation.simulator import StructuralModel
from jaxii.solvers import gauss_newton
from jaxii.solvers.gauss_newton import Local


@dataclasses.dataclass(frozen=True)
class Extremum:
    """An estimator, as far as it differs from others.

    Attributes:
        method: Its name in the summary.
        criterion: Takes the structural model and returns the function from free parameters, of
            shape `(1, k)`, to a `Local`. It must weight the rows by `structural.reader.weights`.
        details: Lines for the summary.
        measures: Takes the last `Local` and returns named numbers.
        doubts: Takes the last `Local` and returns further warnings.
        weights: The name of the column of sampling weights, if there is one.
    """

    method: str
    criterion: Callable[[StructuralModel], Callable[[np.ndarray], Local]]
    details: dict[str, str]
    measures: Callable[[Local], dict[str, float]]
    doubts: Callable[[Local], list[Doubt]]
    weights: str | None = None

    def fit(
        self,
        structural: StructuralModel,
        estimator: Any,
        data: Table,
        options: dict[str, Any],
        seed: int,
    ) -> Result:
        """Minimise, and report. Set `structural.reader.used` first. The rest is as in `Origin`."""
        solved = self._solve(structural)
        started = dataclasses.replace(
            structural, space=dataclasses.replace(structural.space, values=solved.values)
        )
        again = functools.partial(self._reweighted, started)
        return Result(solved, Origin(structural, data, options, seed, None, estimator, again))

    def _reweighted(self, structural: StructuralModel, factors: np.ndarray) -> Result:
        reader = copy.copy(structural.reader)
        reader.weights = reader.weights * factors
        return Result(self._solve(dataclasses.replace(structural, reader=reader)))

    @parallel.one_blas_thread()
    def _solve(self, structural: StructuralModel) -> Record:
        space, (tolerance, accepted) = structural.space, gauss_newton.tolerances()
        start, labels = space.interior(space.values[space.free]), space.free_labels
        bounds = space.lower[space.free], space.upper[space.free]
        found = gauss_newton.minimise(
            self.criterion(structural), start[None], bounds, tolerance, limit=200
        )
        local, point = found.local, found.point[0]
        if not local.finite[0]:
            raise ModelError(
                f"The criterion of {self.method} is not finite at the start values. "
                "Give another start=."
            )
        jacobian = local.jacobian[0]
        covariance = linalg.sandwich(linalg.left_inverse(jacobian), local.noise[0])
        identification = diagnostics.identification(jacobian, labels)
        converged = (found.gap <= accepted) & jacobian.any(0).all()
        state = types.SimpleNamespace(converged=converged, gap=found.gap, on_bound=found.on_bound)
        doubts = [
            *record.solver_doubts(
                labels, start, point, state, "Try another start= or more simulations."
            ),
            *record.identification_doubts(identification),
            *self.doubts(local),
        ]
        rows, data = report.describe_data(structural.reader, self.weights)
        return Record(
            method=self.method,
            model=type(structural.model).__name__,
            outcome=", ".join(structural.reader.matched),
            layout=space.layout,
            values=space.full(point),
            covariance=match.unbounded(covariance, match.flat_parameters(jacobian)),
            converged=bool(converged[0]),
            gap=float(found.gap[0]),
            objective=float(2 * local.value[0]),
            iterations=int(found.iterations[0]),
            rows=rows,
            identification=identification,
            details=data | self.details,
            measures=self.measures(local),
            warnings=record.warn(doubts),
        )
