"""Starting the solver from many points, to find a criterion's distinct optima."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxii._backend.random import keys
from jaxii.errors import ConvergenceWarning, check_count, warn
from jaxii.estimators.indirect import search
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.record import Record
from jaxii.params import Space, Values
from jaxii.solvers import gauss_newton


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
    stages, aim = criterion.design.stages[-2:], 10 * gauss_newton.tolerances()[0]
    own = search.descend(criterion, estimate, stages[-1:], aim)
    ends = [search.descend(criterion, point, stages, aim) for point in points]
    optima = search.distinct([end for end in (own, *ends) if end.converged])
    if own.converged and not optima[0].holds(own):
        warn(
            ConvergenceWarning,
            f"Another optimum fits better ({optima[0].value:.4g} against {own.value:.4g}). "
            "Estimate again with start= set to the parameters in the first row.",
        )
    found = [[o.holds(end) for o in optima].index(True) for end in ends if end.converged]
    rows = [[*space.full(o.point), o.value, found.count(i)] for i, o in enumerate(optima)]
    if len(found) < len(ends):
        rows.append([*np.nan * record.values, np.nan, len(ends) - len(found)])
    columns = [*space.layout.labels, "objective", "starts"]
    return pd.DataFrame(rows, columns=columns).rename_axis("optimum")


def _scatter(
    space: Space, estimate: np.ndarray, errors: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """A Latin hypercube over the bounds or, without them, a wide range around the estimate."""
    random = np.random.default_rng(keys.stream(seed, keys.Purpose.STARTS))
    reach = np.abs(estimate) + 3 * np.where(np.isfinite(errors), errors, 1.0)
    low, high = search.region(space, estimate, reach)
    strata = random.permuted(np.tile(np.arange(count)[:, None], len(estimate)), axis=0)
    return low + (high - low) * (0.02 + 0.96 * (strata + random.random(strata.shape)) / count)
