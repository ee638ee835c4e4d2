"""Starting the solver from many points, to find a criterion's distinct optima."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxii._backend.random import keys
from jaxii.errors import ConvergenceWarning, check_count, warn
from jaxii.estimators.base import Fit
from jaxii.params import Values
from jaxii.solvers.multistart import distinct, scatter


def multistart(fit: Fit, starts: int | Sequence[Values], seed: int) -> pd.DataFrame:
    """See `Result.multistart`."""
    record, descend = fit.record, fit.setup.descent(fit.seed)
    space = dataclasses.replace(fit.setup.space, values=record.values)
    estimate, errors = record.values[space.free], np.sqrt(np.diag(record.covariance))
    if isinstance(starts, Sequence):
        points = [space.interior(space.assign(s).check().values[space.free]) for s in starts]
    else:
        width = np.abs(estimate) + 3 * np.where(np.isfinite(errors), errors, 1.0)
        stream = keys.stream(seed, keys.Purpose.STARTS)
        points = scatter(space, estimate, width, check_count("starts", starts), stream)
    own = descend(estimate, False)._replace(starts=0)
    ends = [descend(point, True) for point in points]
    found = [end for end in ends if end.converged]
    # Within a standard error optima are one, since a small λ leaves ripples.
    optima = distinct([own] * own.converged + found, 1.0)
    if own.converged and len(distinct([optima[0], own], 1.0)) > 1:
        warn(
            ConvergenceWarning,
            f"Another optimum fits better ({optima[0].value:.4g} against {own.value:.4g}). "
            "Estimate again with start= set to the parameters in the first row.",
        )
    rows = [[*space.full(one.point), one.value, one.starts] for one in optima]
    if len(found) < len(ends):
        rows.append([*np.nan * record.values, np.nan, len(ends) - len(found)])
    columns = [*space.layout.labels, "objective", "starts"]
    return pd.DataFrame(rows, columns=columns).rename_axis("optimum")
