"""Intervals that need not be symmetric, by inverting a test on simulations (Hansen, 1999).

In a short persistent series the standard error changes quickly with the parameters, and the
statistics are skewed. So each end of an interval is put where the data would be just unlikely
among samples simulated at that end, and not at the estimate.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxii.estimators.indirect.criterion import Criterion, spread_count
from jaxii.estimators.indirect.engine import CHECKING, MEASURING
from jaxii.inference import calibration, covariance, testing
from jaxii.inference.match import Match
from jaxii.numerics import linalg
from jaxii.solvers import gauss_newton
from jaxii.solvers.gauss_newton import Local

_LEVEL = 0.95
_SHORTEST = 0.5  # Under weights from elsewhere, the test can reject the estimate itself.
_FEWEST = 100  # simulations that must succeed
_TRIALS, _CLOSE = 4, 0.05  # for each end, and the share of its distance by which it may be off


def reach(criterion: Criterion, point: np.ndarray, match: Match) -> np.ndarray:
    """How far each interval goes below and above `point`, as multiples of the normal one's.

    The other parameters start from their regression on the one that moves.
    """
    lower, upper = gauss_newton.box_around(point, criterion.design.space.bounds)
    found = np.ones((len(point), 2))
    for index, side in np.ndindex(found.shape):
        step = (2 * side - 1) * match.covariance[index] / match.errors[index]
        step *= testing.critical_value(_LEVEL)

        def surprise(multiple: float, index: int, step: np.ndarray) -> float:
            moved = point + np.clip(multiple * step, lower, upper)
            return _surprise(criterion, match, moved, index, bool(step[index] > 0))

        room = (upper if side else lower)[index] / step[index]
        found[index, side] = _crossing(functools.partial(surprise, index=index, step=step), room)
    return np.maximum(found, _SHORTEST)


def _surprise(
    criterion: Criterion, match: Match, point: np.ndarray, index: int, above: bool
) -> float:
    """The score for one parameter at `point`, over its critical value in the simulations there."""
    smoothing, count = criterion.design.stages[-1].smoothing, spread_count(criterion.design)

    def simulated(at: np.ndarray) -> np.ndarray:
        each = criterion.engine.values(at[None], smoothing, count, False)[0]
        return each[linalg.finite(each, 1)]

    def weighted(each: np.ndarray) -> Match:
        whitener = linalg.whitener(covariance.spread(each), match.kept)
        return dataclasses.replace(match, factor=whitener)

    if len(each := simulated(point)) < _FEWEST:
        return np.nan
    there = weighted(each)
    best, jacobian = _restricted(criterion, there, point, index)
    if (best != point).any():
        if len(each := simulated(best)) < _FEWEST:
            return np.nan
        there = weighted(each)
    there = dataclasses.replace(there, jacobian=jacobian)
    deviations = np.vstack([each, match.observed]) - each.mean(0)
    others = np.linalg.qr(np.delete(there.factor @ linalg.tamed(jacobian), index, 1))[0]
    scores = deviations @ there.sensitivity[index] * (-1 if above else 1)
    scores = calibration.without_bends(scores, deviations @ there.factor.T @ others, len(each))
    return float(scores[-1] / np.quantile(scores[:-1], (1 + _LEVEL) / 2))


def _restricted(
    criterion: Criterion, match: Match, point: np.ndarray, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """`point` with the other parameters near their best given this one, and the Jacobian there.

    A straight path leaves a curved ridge, and off the ridge the test loses its power.
    """
    stage, others = criterion.design.stages[-1], np.arange(len(point)) != index
    # Derivatives are dear, and a direction needs far fewer simulations than a quantile does.
    count = int(np.clip(stage.simulations, CHECKING, MEASURING))

    def evaluate(rest: np.ndarray) -> Local:
        whole = np.insert(rest, index, point[index], -1)
        binding = criterion.engine.binding(whole, stage.smoothing, count, False)
        residual = linalg.apply(match.factor, binding.mean - match.observed)
        slopes, noise = match.factor @ binding.jacobian[..., others], np.eye(residual.size)[None]
        value = np.square(residual).sum(-1) / 2
        return Local(value, residual, slopes, noise, detail=(whole, binding.jacobian))

    start, (lower, upper) = point[None, others], criterion.design.space.bounds
    if others.any():
        bounds = lower[others], upper[others]
        local = gauss_newton.minimise(evaluate, start, bounds, 1.0, limit=_TRIALS).local
    else:
        local = evaluate(start)
    best, jacobian = local.detail
    return best[0], jacobian[0]


def _crossing(surprise: Callable[[float], float], room: float) -> float:
    """Where `surprise`, which is about its argument, reaches one. Past `room` is the bound."""
    inside, outside, trial = (0.0, 0.0), None, min(1.0, room)
    for _ in range(_TRIALS):
        if not np.isfinite(height := surprise(trial)):
            return trial  # The model cannot be simulated there.
        if height >= 1:
            outside = trial, height
        elif trial == room:
            return np.inf
        else:
            inside = trial, height
        if outside is None:
            guess = min(trial / max(height, 0.5), room)
        else:
            guess = float(np.interp(1, (inside[1], outside[1]), (inside[0], outside[0])))
        if abs(guess - trial) < _CLOSE * trial and guess < room:
            return guess
        trial = guess
    return trial
