"""Satterthwaite's (1946) degrees of freedom: 2/v for a variance whose logarithm has variance v."""

import dataclasses

import numpy as np

from jaxii.constraints import Region
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.inference import covariance
from jaxii.inference.match import Match
from jaxii.numerics import linalg

_FEWEST = 5.0  # Below this, t has far longer tails than the ratio that the delta method stands for.


def of_sandwich(match: Match, influence: np.ndarray, groups: int) -> np.ndarray:
    """From how uneven the squares are that the units add to each variance."""
    own = match.sensitivity @ influence
    # Calibrated parameters and shared shocks add variance that the units do not measure.
    measured = np.square(own).sum(-1) * groups / max(groups - 1, 1)
    share = np.minimum(measured / match.errors**2, 1)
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

    here, noise = log_variances(point), np.zeros(point.shape)
    for steps in linalg.square_root(match.covariance)[0].swapaxes(0, 1):
        share = np.array([[_share(region, *pair)] for pair in zip(point, steps, strict=True)])
        noise += linalg.zeroed(np.square((log_variances(point + share * steps) - here) / share))
    return np.maximum(_freedom(noise), _FEWEST)


def _share(region: Region, point: np.ndarray, step: np.ndarray) -> float:
    """As much of `step` as there is room for, forward or back, whichever has more."""
    ahead, behind = (100 * region.share(point, 100 * way, 0.5) for way in (step, -step))
    return min(ahead, 1) if ahead >= behind else -min(behind, 1)


def _freedom(noise: np.ndarray) -> np.ndarray:
    return np.where(noise > 0, 2 / noise, np.inf)
