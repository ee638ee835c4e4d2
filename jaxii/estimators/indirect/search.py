"""The multistart: many points evaluated cheaply, descents from the best, and their optima."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxii._backend import memory
from jaxii.estimators.indirect import descent
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.params import Space
from jaxii.solvers.quadratic import Local, in_errors

_DESCENTS = 5


class Optimum(NamedTuple):
    """Where a descent ended, with the criterion there, and how many of several ended so."""

    value: float
    point: np.ndarray
    local: Local
    converged: bool
    starts: int = 1


class Optima(NamedTuple):
    """The best point that a search of so many `points` found, and its distinct optima."""

    best: np.ndarray
    points: int
    distinct: list[Optimum]


def descend(criteria: Sequence[Criterion], start: np.ndarray) -> Optimum:
    """Minimise each of `criteria` in turn."""
    point, near = start[None], None
    for criterion in criteria:
        end = descent.descend(criterion, point, near)
        point, near = end.point, end.local
    alive = end.local.detail.jacobian[0].any(0).all()
    converged = bool(end.gap[0] <= descent.accepted_gap(criterion.design) and alive)
    return Optimum(
        np.nan_to_num(2 * end.local.value[0], nan=np.inf), point[0], end.local, converged
    )


def from_afar(criterion: Criterion) -> list[Criterion]:
    """The criteria by which to descend from a distant point, with the last early stage's S and λ.

    Diagonal weights come first. Far from the data, optimal ones reward matching a few tightly
    estimated contrasts, whatever becomes of the rest.
    """
    plan, initial = criterion.plan, criterion.sandwich.initial
    early = criterion.at(dataclasses.replace(plan.stages[-2:][0], steps=None))
    own = "optimal" if plan.weighting == "optimal" else None
    return [early.with_weights(initial, weighting) for weighting in ("diagonal", own)]


def distinct(ends: Sequence[Optimum], apart: float) -> list[Optimum]:
    """The optima among `ends` that are so many standard errors `apart`, best first."""
    optima: list[Optimum] = []
    for end in sorted(ends, key=lambda end: end.value):
        gaps = [in_errors(one.local, (end.point - one.point)[None])[0] for one in optima]
        if min(gaps, default=np.inf) < apart:
            same = optima[place := int(np.argmin(gaps))]
            optima[place] = same._replace(starts=same.starts + end.starts)
        else:
            optima.append(end)
    return optima


def scatter(
    space: Space, centre: np.ndarray, width: np.ndarray, count: int, stream: np.ndarray
) -> list[np.ndarray]:
    """Sobol points between a parameter's bounds, or else within `width` of `centre`.

    One that breaks a constraint is drawn back toward `centre`.
    """
    from scipy.stats import qmc

    memory.check(400 * count * len(centre), f"Searching {count:,} points", "Use fewer.")
    lower, upper = space.bounds
    width = np.where(np.isfinite(upper - lower), np.inf, width)
    low, high = np.maximum(lower, centre - width), np.minimum(upper, centre + width)
    sobol = qmc.Sobol(len(centre), seed=np.random.default_rng(stream))
    shares = 0.01 + 0.98 * sobol.random_base2(int(np.ceil(np.log2(count))))[:count]
    return [space.region.moved(centre, at - centre, 0.999) for at in low + (high - low) * shares]


def shrunk(space: Space, start: np.ndarray) -> list[np.ndarray]:
    """`start` over each power of ten: a slope of 0.5 on dollars makes every choice certain."""
    return [
        space.region.moved(start, start * (10.0**-power - 1), 1 - 10.0**-power)
        for power in range(1, 13)
    ]


def search(criterion: Criterion, start: np.ndarray, count: int) -> Optima:
    """Descend from `start`, from the best of it `shrunk`, and from the best of `count` points."""
    space, criteria = criterion.design.space, from_afar(criterion)

    def best(points: list[np.ndarray], most: int) -> list[np.ndarray]:
        means = criterion.evaluator.means(points, criteria[0].stage)
        values = np.array([criteria[0].distance(mean[None])[0][0] for mean in means])
        return [points[i] for i in np.argsort(values, stable=True)[:most] if np.isfinite(values[i])]

    width = 3 * np.where(start != 0, np.abs(start), 1.0)
    points = scatter(space, start, width, count, criterion.evaluator.streams[0])
    starts = [start, *best(shrunk(space, start), int(start.any())), *best(points, _DESCENTS)]
    ends = [end for end in (descend(criteria, at) for at in starts) if end.value < np.inf]
    optima = distinct(ends, 3.0)  # These descents stop a standard error or so short.
    return Optima(optima[0].point if optima else start, count, optima)
