"""Jacobians by differences of exact simulations on common draws, and a descent that uses them.

With hard choices the criterion is a staircase, so tiny steps see nothing. Steps here are a few
standard errors long. They run along the principal axes of the estimate's covariance, so that each
moves the statistics equally far and weakly identified directions are measured as well as strong.
"""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxii._backend import parallel
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.engine import MEASURING, Binding, Engine, defined_mean
from jaxii.estimators.indirect.options import Stage
from jaxii.numerics import linalg
from jaxii.solvers import gauss_newton
from jaxii.solvers.gauss_newton import Local, Solution

STEP = 2.0  # standard errors, either side of the estimate
_NEAR = 3.0  # standard errors, within which one Jacobian serves
_AT = 0.5  # standard errors from the estimate, within which the last Jacobian must be measured
_BEND = 0.2  # standard errors. A curve that bends more over a step biases its slope by some 4%.
_ROUNDS, _HALVINGS = 30, 3


class Slopes(NamedTuple):
    """A Jacobian and how far the statistics bent between the steps, with each simulation's own."""

    mean: np.ndarray
    each: np.ndarray
    bends: np.ndarray
    each_bends: np.ndarray


class DifferenceEngine(Engine):
    """An engine for one data set, whose binding comes with the Jacobian measured last.

    Attributes:
        steps: A column for each direction along which that was measured.
    """

    def begin(self) -> None:
        self.jacobian: np.ndarray | None = None
        self.steps: np.ndarray
        self.own_slopes: np.ndarray
        self._cache: collections.OrderedDict[tuple[bytes, int, bool], np.ndarray]
        self._cache = collections.OrderedDict()

    def expect(self, points: Sequence[np.ndarray], count: int) -> None:
        """Say which `values` will be wanted next, so that they can be computed side by side."""
        pooled = self.design.estimator.pooled
        parallel.spread(lambda point: self.values(point[None], 0.0, count, pooled), points)

    def values(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        cache = self._cache
        request = free.tobytes(), count, pooled
        if (each := cache.get(request)) is None:
            each = cache[request] = self.evaluate(free, 0.0, count, pooled)
            if len(cache) > 256:
                cache.popitem(last=False)
        return each

    def binding(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> Binding:
        each = self.values(free, 0.0, count, pooled)
        blank = np.zeros((each.shape[-1], free.shape[-1]))
        return Binding(
            defined_mean(each), (blank if self.jacobian is None else self.jacobian)[None], each
        )

    def slopes(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        return self.own_slopes[None, :MEASURING]


def measure(
    criterion: Criterion, point: np.ndarray, stage: Stage, steps: np.ndarray, central: bool
) -> Slopes:
    """Differences along the columns of `steps`, shortened where a bound or a failure demands."""
    engine, longest = _engine(criterion), functools.partial(_room, criterion, point)
    request = stage.smoothing, stage.simulations, criterion.options.pooled
    centre = engine.values(point[None], *request)[0]

    def reach(step: np.ndarray) -> tuple[float, np.ndarray]:
        for length in (longest(step), longest(step) / 4):
            each = engine.values((point + length * step)[None], *request)
            if np.isfinite(defined_mean(each)).all():
                return length, each[0]
        return 0.0, centre

    ways = [*steps.T, *-steps.T] if central else list(steps.T)
    engine.expect([point + longest(step) * step for step in ways], stage.simulations)
    changes, bends = [], []
    for step in steps.T:
        ahead, there = reach(step)
        behind, back = reach(-step) if central or ahead < 0.5 else (0.0, centre)
        changes.append((there - back) / max(ahead + behind, 1e-300))
        between = (behind * there + ahead * back) / max(ahead + behind, 1e-300)
        bends.append(between - centre)
    each = np.stack(changes, -1) @ np.linalg.inv(steps)
    return Slopes(*_mean_and_each(each), *_mean_and_each(np.stack(bends, -1)))


def _mean_and_each(each: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over simulations, and each one's values with that mean where they are undefined."""
    mean = defined_mean(each.reshape(1, len(each), -1)).reshape(each.shape[1:])
    return mean, np.where(np.isfinite(each), each, mean)


def axes(
    criterion: Criterion, point: np.ndarray, jacobian: np.ndarray, length: float
) -> np.ndarray:
    """Steps of `length` standard errors along the principal axes, as far as is plausible."""
    variance = criterion.variance
    whitened = linalg.whitener(variance.omega, variance.kept)[0] @ linalg.tamed(jacobian)
    sizes = np.linalg.norm(whitened, axis=0)
    alone = np.where(sizes > 0, linalg.reciprocal(sizes), 0.01 * np.maximum(np.abs(point), 1))
    _, singular, turns = np.linalg.svd(whitened * alone, full_matrices=False)
    steps = alone[:, None] * turns.T * length / np.maximum(singular, 1e-6)
    # Along a nearly flat direction, a standard error lies far beyond where the model is linear.
    plausible = np.maximum(0.2 * np.abs(point), 2 * length * alone)
    return steps / np.maximum((np.abs(steps) / plausible[:, None]).max(0), 1)


def first_jacobian(criterion: Criterion, point: np.ndarray, stage: Stage) -> None:
    """Step each parameter by itself, until the statistics move measurably, but not far."""
    variance = criterion.variance
    whitener = linalg.whitener(variance.omega, variance.kept)[0]
    sizes = 0.05 * np.where(point != 0, np.abs(point), 1.0)
    for _ in range(6):
        slopes = measure(criterion, point, stage, np.diag(sizes), central=False)
        moved = np.linalg.norm(whitener @ linalg.tamed(slopes.mean), axis=0) * sizes
        change = np.where(moved < 0.1, 5.0, np.where((moved > 30) & (point == 0), 0.05, 1.0))
        if (change == 1).all():
            break
        sizes = sizes * change
    _adopt(criterion, slopes, np.diag(sizes))


def minimise(criterion: Criterion, stage: Stage, start: np.ndarray, tolerance: float) -> Solution:
    """Descend with one-sided and secant Jacobians, and then settle with a central one."""
    engine, point, iterations = _engine(criterion), start[0], 0
    if engine.jacobian is None:
        first_jacobian(criterion, point, stage)
    final, length, failures = tolerance < 0.1, STEP, 0
    found = _examine(criterion, stage, point)
    for number in range(_ROUNDS if stage.steps is None else stage.steps):
        if not found.gap[0] > (_NEAR if final else 1.0) or failures == 3:
            break
        if number:
            _refresh(criterion, point, stage, max(length, found.gap[0] / 20), central=failures > 0)
        before, found = found, _descend(criterion, stage, point)
        point, iterations = found.point[0] - found.step[0], iterations + int(found.iterations[0])
        stalled = not found.local.value[0] < 0.99 * before.local.value[0]
        failures, length = (failures + 1, length * 2) if stalled and number else (0, length)
        engine.bar.set_postfix_str(f"{found.gap[0]:.2g} s.e. to go", refresh=False)
    for _ in range(4 if final and found.local.finite[0] else 0):
        measured = point
        reach = _refresh_for_errors(criterion, point, stage)
        found = _examine(criterion, stage, point)
        if stage.steps == 0:
            break
        found, taken = _settle(criterion, stage, found)
        point, iterations = found.point[0], iterations + taken
        if _distance(found.local, point - measured) < reach:
            break
    return _examine(criterion, stage, point)._replace(iterations=np.array([iterations]))


def _descend(criterion: Criterion, stage: Stage, start: np.ndarray) -> Solution:
    """A few damped steps. Each that succeeds corrects the Jacobian, by Broyden's rule."""
    engine, reached, best = _engine(criterion), start, criterion.local(start[None], stage)

    def evaluate(point: np.ndarray) -> Local:
        nonlocal reached, best
        local, step = criterion.local(point, stage), point[0] - reached
        if local.value[0] < best.value[0]:
            assert engine.jacobian is not None
            pull = best.jacobian[0].T @ (best.jacobian[0] @ step)
            if _distance(local, step) > 1 and pull @ step > 0:
                missed = local.detail.mean[0] - best.detail.mean[0] - engine.jacobian @ step
                engine.jacobian = engine.jacobian + np.outer(missed, pull) / (pull @ step)
                local = criterion.local(point, stage)
            reached, best = point[0], local
        return local

    bounds, limit = criterion.design.space.bounds, 3 + len(start) // 2
    return gauss_newton.minimise(evaluate, start[None], bounds, 1.0, limit=limit)


def _settle(criterion: Criterion, stage: Stage, found: Solution) -> tuple[Solution, int]:
    """Newton steps for as long as they shrink. Near the optimum the criterion is mostly ripple."""
    share, taken = 1.0, 0
    while found.gap[0] > gauss_newton.tolerances()[1] and share > 0.2 and taken < 10:
        point = found.point[0]
        step = gauss_newton.newton_step(found.local, _box(criterion, point))[0][0]
        trial, taken = _examine(criterion, stage, point + share * step), taken + 1
        found, share = (trial, share) if trial.gap[0] < found.gap[0] else (found, share / 2)
    return found, taken


def _refresh(
    criterion: Criterion, point: np.ndarray, stage: Stage, length: float, central: bool
) -> None:
    jacobian = _engine(criterion).jacobian
    assert jacobian is not None
    steps = axes(criterion, point, jacobian, length)
    _adopt(criterion, measure(criterion, point, stage, steps, central), steps)


def _refresh_for_errors(criterion: Criterion, point: np.ndarray, stage: Stage) -> float:
    """Measure a central Jacobian, with shorter steps along the axes where the statistics curve.

    Half the step leaves a quarter of a curve's bend. A staircase's does not fall so, and there
    the longer step is the better one. Returns how many standard errors away the Jacobian holds.
    """
    jacobian, variance = _engine(criterion).jacobian, criterion.variance
    assert jacobian is not None
    steps = axes(criterion, point, jacobian, STEP)
    slopes = measure(criterion, point, stage, steps, central=True)
    whitener = linalg.whitener(variance.omega, variance.kept)[0]
    to_errors = np.linalg.qr(whitener @ linalg.tamed(slopes.mean))[0].T @ whitener

    def sizes(bends: np.ndarray) -> np.ndarray:
        return np.linalg.norm(to_errors @ linalg.tamed(bends), axis=-2)

    curved, reach = np.ones(len(point), bool), _AT
    for _ in range(_HALVINGS):
        noise = np.linalg.norm(sizes(slopes.each_bends - slopes.bends), axis=0) / len(slopes.each)
        curved &= sizes(slopes.bends) > np.maximum(_BEND, 3 * noise)
        if not curved.any():
            break
        room = [min(_room(criterion, point, way) for way in (step, -step)) for step in steps.T]
        halved = steps * room / 2
        trial = measure(criterion, point, stage, np.where(curved, halved, steps), central=True)
        curved &= sizes(trial.bends - slopes.bends / 4) < 0.3 * sizes(slopes.bends)
        if curved.any():
            steps, reach = np.where(curved, halved, steps), reach / 4
            slopes = measure(criterion, point, stage, steps, central=True)  # These are cached.
    _adopt(criterion, slopes, steps)
    return reach


def _adopt(criterion: Criterion, slopes: Slopes, steps: np.ndarray) -> None:
    engine = _engine(criterion)
    engine.jacobian, engine.own_slopes, engine.steps = slopes.mean, slopes.each, steps


def _examine(criterion: Criterion, stage: Stage, point: np.ndarray) -> Solution:
    bounds = criterion.design.space.bounds
    return gauss_newton.minimise(lambda at: criterion.local(at, stage), point[None], bounds, 0, 0)


def _room(criterion: Criterion, point: np.ndarray, step: np.ndarray) -> float:
    """The share of `step` that keeps within the bounds."""
    lower, upper = _box(criterion, point)
    with np.errstate(all="ignore"):
        return min(1.0, float(np.nanmin(np.abs(np.where(step > 0, upper, lower) / step))))


def _distance(local: Local, step: np.ndarray) -> float:
    """The length of a step, in standard errors."""
    errors = gauss_newton.newton_step(local, (step[None] - np.inf, step[None] + np.inf))[1]
    return float(gauss_newton.in_errors(step[None], errors)[0])


def _box(criterion: Criterion, point: np.ndarray) -> gauss_newton.Box:
    return gauss_newton.box_around(point[None], criterion.design.space.bounds)


def _engine(criterion: Criterion) -> DifferenceEngine:
    assert isinstance(criterion.engine, DifferenceEngine)
    return criterion.engine
