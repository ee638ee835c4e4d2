"""Estimators that minimise a criterion of their own, and match no statistics."""

import abc
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from jaxii._backend import parallel
from jaxii._backend.progress import Bar
from jaxii._backend.random import keys
from jaxii._backend.random.keys import Seed
from jaxii.errors import EstimationWarning, ModelError
from jaxii.estimators import record
from jaxii.estimators.base import Fit, Setup
from jaxii.estimators.record import Record, Replication
from jaxii.inference import diagnostics, match
from jaxii.numerics import linalg
from jaxii.solvers import trust_region
from jaxii.solvers.multistart import Optimum
from jaxii.solvers.quadratic import Local

Report = tuple[dict[str, str], dict[str, float], list[EstimationWarning]]


class ExtremumSetup(Setup):
    """A subclass gives its `method`'s name, its `criterion` and its `report`."""

    method: str

    @abc.abstractmethod
    def criterion(self, stream: np.ndarray) -> Callable[[np.ndarray], Local]:
        """A function of the free parameters, of shape `(1, k)`, that uses the reader's weights."""

    @abc.abstractmethod
    def report(self, last: Local) -> Report:
        """Lines for the summary, named numbers and warnings, from the `last` evaluation."""

    @abc.abstractmethod
    def methods(self) -> str:
        """The estimator, as a paragraph for a paper."""

    def freedom(self, last: Local) -> np.ndarray:
        """The degrees of freedom of each standard error."""
        return np.full(len(self.start), np.inf)

    def fit(self, seed: Seed, bar: Bar | None = None) -> Fit:
        return self.minimise(seed)

    def fit_reweighted(self, factors: np.ndarray, seed: Seed) -> Iterator[Replication]:
        for own in factors:
            setup = dataclasses.replace(self, structural=self.structural.reweighted(own))
            yield record.attempt(lambda: setup.minimise(seed).record.replication(), self.space)  # noqa: B023

    def descent(self, seed: Seed) -> Callable[[np.ndarray, bool], Optimum]:
        solver, accepted = self._solver(seed), trust_region.tolerances()[1]
        return lambda start, _: Optimum.of(solver.minimise(start[None]), accepted)

    def _solver(self, seed: Seed) -> trust_region.Solver:
        criterion = self.criterion(keys.stream(seed, keys.Purpose.SIMULATION))
        aim = trust_region.tolerances()[0]
        return trust_region.Solver(lambda at, _: criterion(at), self.space.region, aim)

    @parallel.one_blas_thread()
    def minimise(self, seed: Seed) -> Fit:
        """Descend once from the start values."""
        space, reader = self.space, self.structural.reader
        found = self._solver(seed).minimise(self.start[None])
        accepted, labels = trust_region.tolerances()[1], space.free_labels
        local, point, gap = found.local, found.point[0], float(found.gap[0])
        if not local.finite[0]:
            raise ModelError(
                f"The criterion of {self.method} is not finite at the start values. "
                "Give another start=."
            )
        jacobian = local.jacobian[0]
        covariance = linalg.sandwich(linalg.left_inverse(jacobian), local.noise[0])
        identification = diagnostics.identification(jacobian, labels)
        converged = bool(gap <= accepted and jacobian.any(0).all())
        details, measures, own = self.report(local)
        advice = "Try another start= or more simulations."
        warnings = (
            *record.solver_warnings(space, found, converged, advice),
            *record.identification_warnings(identification),
            *record.cluster_warnings(self.estimator.cluster, self.groups),
            *own,
        )
        made = Record(
            method=self.method,
            model=type(self.structural.model).__name__,
            outcome=", ".join(reader.matched),
            layout=space.layout,
            values=space.full(point),
            covariance=match.unbounded(covariance, match.flat_parameters(jacobian)),
            converged=converged,
            gap=gap,
            objective=float(2 * local.value[0]),
            iterations=int(found.iterations[0]),
            rows=self.cells,
            identification=identification,
            details=record.describe_data(reader, self.estimator.weights) | details,
            measures=measures,
            bounds=np.stack([space.lower, space.upper]),
            freedom=record.full_freedom(space.layout, self.freedom(local)),
            warnings=tuple(map(str, warnings)),
            methods=self.methods(),
            history=record.history(space, [found]),
        )
        return Fit(made, self.at(point), seed, warnings)
