"""Tests, intervals and curves that come from minimising the criterion under restrictions."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from jaxii.errors import ConvergenceWarning, ModelError, listing, unknown, warn
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.problem import Problem
from jaxii.estimators.indirect.restricted import Restricted
from jaxii.estimators.record import Record
from jaxii.inference import testing
from jaxii.inference.testing import Test


class Profiler:
    """The efficient criterion of a live result. It holds the draws, so it is not kept."""

    def __init__(self, criterion: Criterion, record: Record):
        self._criterion, self._record = criterion, record
        self._space = self._criterion.design.space

    @functools.cached_property
    def _restricted(self) -> Restricted:
        assert self._record.match is not None
        point = self._record.values[self._space.free][None]
        return Restricted(self._criterion, self._record.match.stacked(), point)

    def tests(self, function: testing.Function) -> tuple[Test, Test]:
        """The criterion-difference and score tests that `function` is zero."""

        def constraint(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, jacobian = function(self._space.full(point[0]))
            return value[None], jacobian[None][..., self._space.free]

        _, rise, score, df, met = self._restricted.under(constraint)
        if not met[0]:
            warn(
                ConvergenceWarning,
                "The restricted fit did not converge, or the restriction cannot be met within the "
                "bounds, so this test is unreliable. Use wald_test.",
            )
        difference = Test.chi_square("Criterion-difference test", max(rise[0], 0.0), df[0])
        return difference, Test.chi_square("Score test", score[0], df[0])

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """The values of parameter `name` that the criterion-difference test does not reject."""
        critical, index = testing.critical_value(level), self.index(name)
        return self._restricted.limit(index, -critical), self._restricted.limit(index, critical)

    def profile(self, name: str, values: Sequence[float] | None) -> pd.Series:
        """The rise in the criterion with parameter `name` held at each of `values`."""
        grid = self.grid(name, 13) if values is None else np.asarray(values, float)
        fits = [self._restricted.at(self.index(name), value) for value in grid]
        failed = [
            float(f"{value:.4g}") for value, fit in zip(grid, fits, strict=True) if not fit[-1][0]
        ]
        if failed:
            warn(
                ConvergenceWarning,
                f"The profile of {name!r} did not converge at {listing(failed)}.",
            )
        return pd.Series([fit[1][0] for fit in fits], pd.Index(grid, name=name), name="criterion")

    def binding(self, name: str, problem: Problem) -> pd.DataFrame:
        """The binding function along parameter `name`, with the others at their estimates."""
        grid, layout = self.grid(name, 21), self._record.layout
        points = np.tile(self._record.values, (len(grid), 1))
        points[:, self._space.free[self.index(name)]] = grid
        rows = [jax.device_get(problem.binding(layout.unpack(point))) for point in points]
        return pd.DataFrame(rows, pd.Index(grid, name=name), problem.observed.index)

    def grid(self, name: str, count: int) -> np.ndarray:
        """Values within three standard errors of an estimate, and inside its bounds."""
        index, space = self.index(name), self._space
        at, error = (
            self._record.values[space.free[index]],
            np.sqrt(self._record.covariance[index, index]),
        )
        reach = 3 * error if np.isfinite(error) else max(abs(at), 1.0)
        low, high = (
            at + np.clip(0.99 * (b[space.free[index]] - at), -reach, reach)
            for b in (space.lower, space.upper)
        )
        return np.linspace(low, high, count)

    def index(self, name: str) -> int:
        """The position of `name` among the estimated parameters."""
        if name not in self._space.free_labels:
            raise ModelError(unknown("estimated parameter", name, self._space.free_labels))
        return self._space.free_labels.index(name)
