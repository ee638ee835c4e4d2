"""Looking for the global optimum: many points evaluated cheaply, and descents from the best."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxii._backend import parallel
from jaxii.estimators.indirect import differences, schedule
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.engine import defined_mean
from jaxii.estimators.indirect.options import Stage
from jaxii.numerics import linalg
from jaxii.params import Space
from jaxii.solvers import gauss_newton

_SAME = 0.5  # Optima within this many standard errors are one: a small λ leaves ripples.
_DESCENTS = 5


@dataclasses.dataclass(frozen=True)
class Optimum:
    """Where a descent ended, with the criterion and the standard errors there."""

    value: float
    point: np.ndarray
    errors: np.ndarray
    converged: bool

    def holds(self, other: "Optimum") -> bool:
        """Whether `other` is the same optimum."""
        return bool((np.abs(other.point - self.point) <= _SAME * self.errors).all())


def descend(
    criterion: Criterion, start: np.ndarray, stages: Sequence[Stage], aim: float
) -> Optimum:
    """Run through `stages` under the criterion's present weights, the last to within `aim`."""
    point = start[None]
    if isinstance(criterion.engine, differences.DifferenceEngine):
        criterion.engine.jacobian = None
    for stage in stages[:-1]:
        point = schedule.solve(criterion, stage, point, schedule.PILOT_TOLERANCE).point
    end = schedule.solve(criterion, Stage(stages[-1].simulations, stages[-1].smoothing), point, aim)
    errors = gauss_newton.newton_step(end.local, (point - np.inf, point + np.inf))[1][0]
    limit = max(criterion.design.accepted_gap, 5 * aim)
    converged = end.gap[0] <= limit and end.local.detail.jacobian[0].any(0).all()
    value = 2 * end.local.value[0]
    return Optimum(value if np.isfinite(value) else np.inf, end.point[0], errors, bool(converged))


def distinct(ends: Sequence[Optimum]) -> list[Optimum]:
    """The different optima among `ends`, best first."""
    optima: list[Optimum] = []
    for end in sorted(ends, key=lambda end: end.value):
        if not any(optimum.holds(end) for optimum in optima):
            optima.append(end)
    return optima


def region(space: Space, centre: np.ndarray, reach: np.ndarray) -> gauss_newton.Box:
    """The bounds where a parameter has both, and otherwise `reach` either side of `centre`."""
    lower, upper = space.bounds
    reach = np.where(np.isfinite(upper - lower), np.inf, reach)
    return np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)


def search(criterion: Criterion, start: np.ndarray, count: int) -> tuple[np.ndarray, str]:
    """The best optimum from `start` and the best of `count` Sobol points, and an account of all.

    Points are ranked, and descents begin, under diagonal weights. Far from the data, optimal
    weights reward matching a few tightly estimated contrasts, whatever becomes of the rest.
    """
    from scipy.stats import qmc

    design, engine = criterion.design, criterion.engine
    stage = design.stages[-2] if len(design.stages) > 1 else design.stages[-1]
    low, high = region(design.space, start, 3 * np.where(start != 0, np.abs(start), 1.0))
    sobol = qmc.Sobol(len(start), seed=np.random.default_rng(engine.streams[0]))
    points = low + (high - low) * (
        0.01 + 0.98 * sobol.random_base2(int(np.ceil(np.log2(count))))[:count]
    )
    criterion.reweigh(criterion.initial, "diagonal")

    def misfit(point: np.ndarray) -> float:
        each = engine.values(
            point[None], stage.smoothing, stage.simulations, design.estimator.pooled
        )
        with np.errstate(all="ignore"):
            return float(
                np.square(
                    linalg.apply(criterion.factor, defined_mean(each) - criterion.target)
                ).sum()
            )

    if isinstance(engine, differences.DifferenceEngine):
        engine.expect(list(points), stage.simulations)
    spread = map if design.external else parallel.spread  # A user's Python may not bear threads.
    values = np.array([misfit(points[0]), *spread(misfit, list(points[1:]))])
    best = [points[i] for i in np.argsort(values)[:_DESCENTS] if np.isfinite(values[i])]
    rough = [
        descend(criterion, point, [stage], schedule.PILOT_TOLERANCE) for point in (start, *best)
    ]
    criterion.reweigh(
        criterion.initial, "optimal" if criterion.options.weighted("optimal") else None
    )
    ends = [descend(criterion, end.point, [stage], 0.1) for end in rough if end.value < np.inf]
    criterion.reweigh(criterion.initial)
    if not ends:
        return start, f"The criterion is not finite at any of {count:,} points."
    # These descents stop early, so those within a standard error or two are one.
    top, *others = distinct([dataclasses.replace(end, errors=4 * end.errors) for end in ends])
    text = (
        f"A search tried {count:,} points, and descended from the best {len(best)} and the start. "
        f"{sum(map(top.holds, ends))} of {len(ends)} descents reached the best optimum "
        f"(criterion {top.value:.4g})."
    )
    for other in others:
        values_text = (
            f"{k} = {v:.3g}" for k, v in zip(design.space.free_labels, other.point, strict=True)
        )
        text += f" Another ended at {', '.join(values_text)} (criterion {other.value:.4g})."
    return top.point, text
