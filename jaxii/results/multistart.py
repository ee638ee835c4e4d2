"""Starting the solver from many points, to find a criterion's distinct optima."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxii._backend.random import keys
from jaxii.errors import ConvergenceWarning, check_count, warn
from jaxii.estimators.indirect import schedule
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.options import Stage
from jaxii.estimators.record import Record
from jaxii.params import Space, Values
from jaxii.solvers import gauss_newton

_SAME = 0.5  # Optima within this many standard errors are one: a small λ leaves ripples.


def multistart(
    criterion: Criterion, record: Record, starts: int | Sequence[Values], seed: int
) -> pd.DataFrame:
    """See `Result.multistart`."""
    space = dataclasses.replace(criterion.design.space, values=record.values)
    estimate, errors = record.values[space.free], np.sqrt(np.diag(record.covariance))
    if isinstance(starts, Sequence):
        points = [space.interior(space.assign(s).check().values[space.free]) for s in starts]
    else:
        points = list(_scatter(space, estimate, errors, check_count("starts", starts), seed))
    # Only the last early stage is run: a very wide λ would merge the optima that are sought.
    own = _descend(criterion, estimate, ())
    ends = [_descend(criterion, point, criterion.design.stages[-2:-1]) for point in points]
    optima: list[_End] = []
    for end in sorted(filter(None, [own, *ends]), key=lambda end: end.value):
        if not any(optimum.holds(end) for optimum in optima):
            optima.append(end)
    if own is not None and not optima[0].holds(own):
        warn(
            ConvergenceWarning,
            f"Another optimum fits better ({optima[0].value:.4g} against {own.value:.4g}). "
            "Estimate again with start= set to the parameters in the first row.",
        )
    found = [next(i for i, o in enumerate(optima) if o.holds(end)) for end in filter(None, ends)]
    rows = [[*space.full(o.point), o.value, found.count(i)] for i, o in enumerate(optima)]
    if len(found) < len(ends):
        rows.append([*np.nan * record.values, np.nan, len(ends) - len(found)])
    columns = [*space.layout.labels, "objective", "starts"]
    return pd.DataFrame(rows, columns=columns).rename_axis("optimum")


@dataclasses.dataclass(frozen=True)
class _End:
    """Where a descent converged, with the criterion and the standard errors there."""

    value: float
    point: np.ndarray
    errors: np.ndarray

    def holds(self, other: "_End") -> bool:
        return bool((np.abs(other.point - self.point) <= _SAME * self.errors).all())


def _descend(criterion: Criterion, start: np.ndarray, early: Sequence[Stage]) -> _End | None:
    point, last, (aim, accepted) = (
        start[None],
        criterion.design.stages[-1],
        gauss_newton.tolerances(),
    )
    for stage in early:
        point = schedule.solve(criterion, stage, point, 0.2).point
    end = schedule.solve(criterion, Stage(last.simulations, last.smoothing), point, 10 * aim)
    if not (end.gap[0] <= accepted and end.local.detail.jacobian[0].any(0).all()):
        return None
    errors = gauss_newton.newton_step(end.local, (point - np.inf, point + np.inf))[1]
    return _End(2 * end.local.value[0], end.point[0], errors[0])


def _scatter(
    space: Space, estimate: np.ndarray, errors: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """A Latin hypercube over the bounds or, without them, a wide range around the estimate."""
    random = np.random.default_rng(keys.stream(seed, keys.Purpose.STARTS))
    lower, upper = space.bounds
    reach = np.abs(estimate) + 3 * np.where(np.isfinite(errors), errors, 1.0)
    reach = np.where(np.isfinite(upper - lower), np.inf, reach)
    low, high = np.maximum(lower, estimate - reach), np.minimum(upper, estimate + reach)
    strata = random.permuted(np.tile(np.arange(count)[:, None], len(estimate)), axis=0)
    return low + (high - low) * (0.02 + 0.96 * (strata + random.random(strata.shape)) / count)
