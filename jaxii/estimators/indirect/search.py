"""`search=`: many points evaluated cheaply, and descents from the best of them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxii.estimators.indirect import descent
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.solvers.multistart import Optimum, distinct, scatter, shrunk

_DESCENTS = 5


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
    return Optimum.of(end, descent.accepted_gap(criterion.design))


def from_afar(criterion: Criterion) -> list[Criterion]:
    """The criteria by which to descend from a distant point, with the last early stage's S and λ.

    Diagonal weights come first. Far from the data, optimal ones reward matching a few tightly
    estimated contrasts, whatever becomes of the rest.
    """
    plan, initial = criterion.plan, criterion.sandwich.initial
    early = criterion.at(dataclasses.replace(plan.stages[-2:][0], steps=None))
    own = "optimal" if plan.weighting == "optimal" else None
    return [early.with_weights(initial, weighting) for weighting in ("diagonal", own)]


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
