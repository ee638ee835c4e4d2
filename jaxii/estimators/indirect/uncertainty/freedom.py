"""Satterthwaite's (1946) degrees of freedom: 2/v for a variance whose logarithm has variance v."""

import dataclasses

import numpy as np

from jaxii.constraints import Region
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.inference import covariance
from jaxii.inference.match import Match
from jaxii.numerics import linalg
from jaxii.numerics.arrays import fold, xp

_FEWEST = 5.0  # Below this, t has far longer tails than the ratio that the delta method stands for.


def of_sandwich(match: Match, influence: np.ndarray, groups: int) -> np.ndarray:
    """From how uneven the squares are that the units add to each variance."""
    own = match.sensitivity @ influence
    # Calibrated parameters and shared shocks add variance that the units do not measure.
    measured = xp.square(own).sum(-1) * groups / max(groups - 1, 1)
    share = xp.minimum(measured / match.errors**2, 1)
    return _freedom(covariance.log_variance_noise(own, groups - 1) * share**2)


def of_model(criterion: Criterion, point: np.ndarray, match: Match) -> np.ndarray:
    """By the delta method, for variances that depend on the estimates, as on a persistence.

    The model is simulated on common draws one standard error away, along each principal axis.
    """
    region, smoothing = criterion.design.space.region, criterion.stage.smoothing

    def log_variances(at: np.ndarray) -> np.ndarray:
        # A wide λ keeps the Jacobian's noise from passing for a change in it.
        binding = criterion.evaluator.autodiff(at, smoothing and max(smoothing, 0.25), 32)
        there = dataclasses.replace(match, jacobian=binding.jacobian)
        return covariance.log_variances(there.sensitivity, covariance.spread(binding.each))

    here, axes = log_variances(point), linalg.square_root(match.covariance)[0]

    def add(axis: int, noise: np.ndarray) -> np.ndarray:
        share = _shares(region, point, axes[:, axis])[:, None]
        change = (log_variances(point + share * axes[:, axis]) - here) / share
        return noise + linalg.zeroed(xp.square(change))

    return xp.maximum(_freedom(fold(point.shape[1], add, xp.zeros_like(point))), _FEWEST)


def _shares(region: Region, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """As much of each step as there is room for, forward or back, whichever has more."""

    def room(ways: np.ndarray) -> np.ndarray:
        if not region.names:
            return region.within_bounds(points, ways, 0.5)
        return np.array([region.share(*pair, 0.5) for pair in zip(points, ways, strict=True)])

    ahead, behind = 100 * room(100 * steps), 100 * room(-100 * steps)
    return xp.where(ahead >= behind, xp.minimum(ahead, 1), -xp.minimum(behind, 1))


def _freedom(noise: np.ndarray) -> np.ndarray:
    return xp.where(noise > 0, 2 / noise, np.inf)
