"""From rough start values to a point near the data, where a score can be learned."""

import numpy as np

from jaxii.errors import OptionError
from jaxii.estimators.indirect import revision
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.differences import DifferenceEngine
from jaxii.estimators.indirect.engine import defined_mean
from jaxii.solvers.approach import Statistics, approach


def first_estimate(
    criterion: Criterion, start: np.ndarray, units: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The start values, unless the plain moments fit far better elsewhere, and any notes.

    Where much misfit remains, the model is wrong, and their optimum need not be near the score's.
    """
    count, bounds = criterion.initial.kept.sum(), criterion.design.space.bounds
    statistics, chance = _statistics(criterion), 10 + 3 * len(start)
    if criterion.options.search is not None:
        if count < len(start):
            raise OptionError(
                "search= looks with plain moments, and these data have fewer of them than "
                "parameters. Stack more statistics with Learned(), or leave search= out."
            )
        return _descended(criterion, statistics, start)
    worthwhile = max(chance, units / 2)  # The training itself closes a smaller gap.

    def better(point: np.ndarray, than: np.ndarray, least: float) -> bool:
        after = statistics.misfit(point)
        return statistics.misfit(than) - after > max(least, after)

    if count < len(start) or statistics.misfit(start) < worthwhile:
        return start, ()
    point = approach(statistics, start, bounds)
    origins = [start] if (point == start).all() else [start, point]
    while origins and statistics.misfit(point) > 10 + 3 * count:
        further = _descended(criterion, statistics, origins.pop())[0]
        if better(further, point, chance):
            point = further
            origins.append(further)
    return point if better(point, start, worthwhile) else start, ()


def _statistics(criterion: Criterion) -> Statistics:
    design, kept = criterion.design, criterion.initial.kept[0]
    omega = criterion.initial.omega[0][np.ix_(kept, kept)]
    errors = np.sqrt(np.diag(omega))

    def misses(point: np.ndarray) -> np.ndarray:
        each = criterion.engine.values(point[None], 0.0, design.stages[-1].simulations, False)
        return np.asarray((defined_mean(each) - criterion.target)[0, kept] / errors)

    return Statistics(misses, omega / np.outer(errors, errors), design.groups)


def _descended(
    criterion: Criterion, statistics: Statistics, start: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Where the usual descent ends, which is bolder than `approach` and follows narrow valleys.

    A parameter that it carries to a bound, or to where it has no effect, goes back to its start
    and approaches from there.
    """
    assert isinstance(criterion.engine, DifferenceEngine)
    criterion.engine.jacobian = None
    found = revision.estimate(criterion, start, diagnose=False)[1]
    sizes = np.linalg.norm(found.match.whitener @ found.match.jacobian, axis=-2)
    matters = sizes * np.abs(found.point - start) > 1
    point = np.where(matters & ~found.on_bound, found.point, start)[0]
    return approach(statistics, point, criterion.design.space.bounds), found.notes
