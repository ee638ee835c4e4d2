"""Starting the solver from many points, to find a criterion's distinct optima."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxii.errors import ConvergenceWarning, check_count, warn
from jaxii.estimation import schedule, solver
from jaxii.params import Space, Values
from jaxii.randomness import keys
from jaxii.results.origin import Origin
from jaxii.results.record import Record

_SAME = 0.5  # Optima within this many standard errors are one: a small λ leaves ripples.


def multistart(
    origin: Origin, record: Record, starts: int | Sequence[Values], seed: int
) -> pd.DataFrame:
    """See `Result.multistart`."""
    criterion = origin.criterion()
    space, (*early, last) = criterion.setup.space, criterion.setup.stages
    estimate, errors = record.values[space.free], np.sqrt(np.diag(record.covariance))
    if isinstance(starts, Sequence):
        points = [space.interior(space.assign(s).check().values[space.free]) for s in starts]
    else:
        points = list(_scatter(space, estimate, errors, check_count("starts", starts), seed))
    last = type(last)(last.simulations, last.smoothing)
    found = []
    for point in [None, *points]:  # The fit itself comes first, as the one to beat.
        at = (estimate if point is None else point)[None]
        for stage in () if point is None else early:
            at = schedule.solve(criterion, stage, at, 0.2).point
        end = schedule.solve(criterion, last, at, 10 * solver.tolerances()[0])
        met = end.gap[0] <= solver.tolerances()[1] and end.local.detail.jacobian[0].any(0).all()
        found.append((2 * end.local.value[0] if met else np.nan, end.point[0], point is not None))
    optima: list[list] = []
    for value, point, counted in sorted(
        (f for f in found if np.isfinite(f[0])), key=lambda f: f[0]
    ):
        near = [o for o in optima if (np.abs(point - o[1]) <= _SAME * errors).all()]
        if not near:
            optima.append([value, point, 0])
        (near or optima[-1:])[0][2] += counted
    if (
        optima
        and np.isfinite(found[0][0])
        and (np.abs(optima[0][1] - found[0][1]) > _SAME * errors).any()
    ):
        warn(
            ConvergenceWarning,
            f"Another optimum fits better ({optima[0][0]:.4g} against {found[0][0]:.4g}). "
            "Estimate again with start= set to the parameters in the first row.",
        )
    failed = sum(counted for value, _, counted in found if not np.isfinite(value))
    optima += [[np.nan, np.full(len(estimate), np.nan), failed]] * bool(failed)
    table = pd.DataFrame([space.full(point) for _, point, _ in optima], columns=space.layout.labels)
    extra = {"objective": [o[0] for o in optima], "starts": [o[2] for o in optima]}
    return pd.concat([table, pd.DataFrame(extra)], axis=1).rename_axis("optimum")


def _scatter(
    space: Space, estimate: np.ndarray, errors: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """A Latin hypercube over the bounds or, without them, a wide range around the estimate."""
    random = np.random.default_rng(keys.root(seed, keys.Purpose.STARTS))
    lower, upper = space.lower[space.free], space.upper[space.free]
    reach = np.abs(estimate) + 3 * np.where(np.isfinite(errors), errors, 1.0)
    reach = np.where(np.isfinite(upper - lower), np.inf, reach)
    low, high = np.maximum(lower, estimate - reach), np.minimum(upper, estimate + reach)
    strata = random.permuted(np.tile(np.arange(count)[:, None], len(estimate)), axis=0)
    return low + (high - low) * (0.02 + 0.96 * (strata + random.random(strata.shape)) / count)
