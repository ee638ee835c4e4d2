"""What fresh simulations show of a network's features, and the best last layer that they imply.

The score is linear in the features, so that layer, the head, solves a least-squares problem.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxii.numerics import linalg

DISTANCE = 0.35  # of a step, in one unit's standard errors. Longer has less noise, and more bias.
_CAUTIONS = 10.0 ** np.arange(2, -5.1, -0.25)


class Survey(NamedTuple):
    """The features of one unit. Each field's first axis runs over two or more independent pools.

    Attributes:
        shifts: How far each step moves their mean.
        bends: How far the mean of each step's two ends is from its middle.
        covariance: Their covariance, given the covariates.
        gap: Their observed less their simulated mean.
    """

    shifts: np.ndarray
    bends: np.ndarray
    covariance: np.ndarray
    gap: np.ndarray

    @classmethod
    def joined(cls, surveys: Sequence["Survey"]) -> "Survey":
        """All the pools of several."""
        return cls(*map(np.concatenate, zip(*surveys, strict=True)))

    def improved(self, head: np.ndarray, caution: float) -> np.ndarray:
        """The `head` after a Newton step, which with no `caution` gives the best on these pools."""
        axes, variances, slopes = self._principal(head)
        return head + axes @ (slopes.mean(0) / (variances[:, None] + caution))

    def best(self, head: np.ndarray) -> np.ndarray:
        """The `head` improved with the caution that serves each output best on unseen pools."""
        axes, variances, slopes = self._principal(head)
        slope, noise = slopes.mean(0), slopes.var(0, ddof=1) / len(slopes)
        shares = 1 / (variances + _CAUTIONS[:, None])
        # A step fits the noise too, so its gain on these pools overstates that on others.
        gains = shares @ (slope**2 - noise) - (shares**2 * variances) @ slope**2 / 2
        return head + axes @ (shares[gains.argmax(0)].T * slope)

    def _principal(self, head: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features' principal axes and variances, and each pool's criterion's slope there."""
        covariance = self.covariance.mean(0)
        own = np.diag(covariance)
        scales = linalg.reciprocal(np.sqrt(own * (own > 1e-9 * own.max())))
        variances, axes = np.linalg.eigh(covariance * np.outer(scales, scales))
        axes = scales[:, None] * axes
        slopes = linalg.transpose(self.shifts) / DISTANCE - self.covariance @ head
        return axes, variances.clip(0), axes.T @ slopes

    def through(self, head: np.ndarray) -> "Survey":
        """The same for the network's outputs, made uncorrelated and of unit variance."""
        covariance = head.T @ self.covariance.mean(0) @ head
        head = head @ linalg.whitener(covariance, linalg.independent(covariance, 1e-8)).T
        covariances = linalg.sandwich(head.T, self.covariance)
        return Survey(self.shifts @ head, self.bends @ head, covariances, self.gap @ head)

    def scoring_step(self, damping: float) -> np.ndarray:
        """The move, in steps, that Fisher scoring makes toward the data, once `through` a head."""
        slopes = self.shifts.mean(0)
        curvature = slopes @ slopes.T + damping * DISTANCE**2 * np.eye(len(slopes))
        return np.linalg.solve(curvature, slopes @ self.gap.mean(0))

    @property
    def information(self) -> np.ndarray:
        """That about the steps, once `through` a head."""
        return _outer(self.shifts)

    @property
    def curvature(self) -> np.ndarray:
        """The length of each step's bend, once `through` a head."""
        return np.sqrt(np.diag(_outer(self.bends)).clip(0))

    @property
    def precision(self) -> float:
        """Minus the mean logarithm of the standard errors along the principal axes."""
        return float(np.log(np.linalg.eigvalsh(self.information).clip(1e-6)).mean() / 2)


def _outer(estimates: np.ndarray) -> np.ndarray:
    """A matrix times its transpose, from pairs of different `estimates`, so that noise cancels."""
    total, count = estimates.sum(0), len(estimates)
    own = (estimates @ linalg.transpose(estimates)).sum(0)
    return (total @ total.T - own) / (count * (count - 1))
