"""Getting near an optimum from far away, without carrying a parameter to where it stops mattering.

Far from the data, a Gauss-Newton step asks most of the parameters that matter least. It can take a
log variance or a logit share to minus a million, and no derivative leads back from there. Here a
parameter moves no further than its effect stays straight, and only for a fair part of the misfit.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxii.numerics import linalg
from jaxii.solvers.gauss_newton import Box, box_around

_ROUNDS, _TRIALS, _STALLS = 40, 4, 2
_RUNGS = 8  # probes of a parameter, up or down from its last reach
_RATIO = -3.0  # Each is longer than the one below it, and on the other side.
_BEND = 0.5  # the share by which two probes' slopes may differ
_FAINT = 0.5  # standard errors: an effect too small to show its shape
_DAMPING, _LEAST_DAMPING = 0.01, 2.0  # as a share of the misfit, and in χ²
_LEAST_GAIN = 0.02  # as a share of the misfit


class Statistics(NamedTuple):
    """What is to be matched: means over so many `units`, with this `correlation`.

    Attributes:
        misses: From a point to how far each is from its target, in standard errors.
    """

    misses: Callable[[np.ndarray], np.ndarray]
    correlation: np.ndarray
    units: int

    def whitener(self, distance: float) -> np.ndarray:
        """Weights for misses with a mean square of `distance`, which turn diagonal as it grows.

        Optimal ones would match a few tight contrasts, whatever became of the rest.
        """
        count = len(self.correlation)
        padded = self.correlation + np.eye(count) * distance / self.units
        return linalg.whitener(padded, np.ones(count, bool))

    def misfit(self, point: np.ndarray) -> float:
        """The criterion, under the weights for a point that fits. It is roughly χ² there."""
        return float(np.square(self.whitener(1.0) @ self.misses(point)).sum())


@np.errstate(all="ignore")  # Where the model fails, the misfit is NaN and no step is taken.
def approach(statistics: Statistics, start: np.ndarray, bounds: Box) -> np.ndarray:
    """A point near the best fit. It can stop short in a narrow valley, which no probe follows."""
    point, reaches = start, 0.1 * np.where(start != 0, np.abs(start), 1.0)
    share, stalls = _DAMPING, 0
    for _ in range(_ROUNDS):
        misses, box = statistics.misses(point), box_around(point, bounds)
        whitener = statistics.whitener(np.square(misses).mean())
        residuals = functools.partial(_residuals, statistics, whitener, point, box)
        residual = whitener @ misses
        if not (misfit := residual @ residual) > 0 or stalls == _STALLS:
            break
        probed = [_reach(residuals, residual, step) for step in np.diag(reaches)]
        reaches, effects = (np.stack(part, -1) for part in zip(*probed, strict=True))
        share, gain = share / 4, 0.0
        for _ in range(_TRIALS):
            move, damping = _damped(effects, residual, max(share * misfit, _LEAST_DAMPING))
            step, reached = residuals(move * reaches)
            if reached @ reached < misfit:
                point, gain = point + step, misfit - reached @ reached
                break
            share = 8 * damping / misfit
        stalls = 0 if gain > max(_LEAST_GAIN * misfit, 1) else stalls + 1
    return point


def _residuals(
    statistics: Statistics, whitener: np.ndarray, point: np.ndarray, box: Box, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As much of `step` as the `box` allows, and the weighted misses there."""
    step = np.clip(step, *box)
    return step, whitener @ statistics.misses(point + step)


def _reach(
    residuals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    residual: np.ndarray,
    step: np.ndarray,
) -> tuple[float, np.ndarray]:
    """How far the one parameter in `step` can move with a straight effect, and that effect.

    It is zero where no length has an effect that is both straight and more than faint.
    """

    @functools.cache
    def probe(rung: int) -> tuple[float, np.ndarray]:
        taken, there = residuals(step * _RATIO**rung)
        return float(taken.sum()), there - residual

    def size(rung: int) -> float:
        return float(np.linalg.norm(probe(rung)[1]))

    def straight(rung: int) -> bool:
        long, short = (effect / length for length, effect in (probe(rung), probe(rung - 1)))
        return bool(np.linalg.norm(long - short) < _BEND * np.linalg.norm(short))

    rung = next((rung for rung in range(_RUNGS) if not size(rung) < _FAINT), _RUNGS)
    if size(rung) < 3 * _FAINT and not straight(rung) and straight(rung + 1):
        rung += 1  # What looked like a bend was the noise in a faint effect.
    while rung > -_RUNGS and not straight(rung) and not size(rung - 1) < _FAINT:
        rung -= 1
    if size(rung) < _FAINT or not straight(rung):
        return float(step.sum() * _RATIO ** min(rung, 0)), np.zeros(len(residual))
    while rung < _RUNGS and size(rung) < np.linalg.norm(residual) and straight(rung + 1):
        rung += 1
    (long, ahead), (short, behind) = probe(rung), probe(rung - 1)
    reach = max(long, short, key=abs)
    return reach, reach * (ahead - behind) / (long - short)


def _damped(effects: np.ndarray, residual: np.ndarray, damping: float) -> tuple[np.ndarray, float]:
    """The step, in reaches, under this `damping` or as much more as keeps it within them."""
    curvature, slope = effects.T @ effects, effects.T @ residual
    while True:
        move = -np.linalg.solve(curvature + damping * np.eye(len(slope)), slope)
        if not np.abs(move).max() > 1:
            return move, damping
        damping *= 1.5
