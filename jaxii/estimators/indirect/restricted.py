"""Minimising the efficient criterion under restrictions: the source of three kinds of test."""

import functools
from collections.abc import Callable

import numpy as np

from jaxii.estimators.indirect.criterion import Criterion, Variance
from jaxii.inference.match import Match
from jaxii.numerics import linalg
from jaxii.numerics.linalg import apply
from jaxii.solvers import gauss_newton
from jaxii.solvers.gauss_newton import Local

Constraint = Callable[
    [np.ndarray], tuple[np.ndarray, np.ndarray]
]  # value and Jacobian, by data set
_STIFFNESS = 20.0  # Each round leaves 1/20² of the violation, and the problem stays well scaled.
_ROUNDS = 8


class Restricted:
    """The optimally weighted criterion, with weights held at those of the unrestricted estimate.

    Only under these weights are its differences χ², so a fit by another metric or weighting is
    first moved to this criterion's minimum. The first axis of every array runs over the data sets.

    Attributes:
        point: The unrestricted minimum.
        floor: The criterion there.
        covariance: The covariance of `point`.
    """

    def __init__(self, criterion: Criterion, match: Match, point: np.ndarray):
        own = criterion.design.model_weights and not criterion.design.space.errors.any()
        omega = criterion.variance.omega if own else match.omega
        criterion.reweigh(Variance(omega, match.simulation_noise, match.kept), "optimal")
        design, space = criterion.design, criterion.design.space
        self.bounds = space.bounds
        self._local = functools.partial(criterion.local, stage=design.stages[-1])
        self._tolerance, self._accepted = (
            10 * gauss_newton.tolerances()[0],
            5 * gauss_newton.tolerances()[1],
        )
        found = gauss_newton.minimise(self._local, point, self.bounds, self._tolerance)
        self.point, self.floor = found.point - found.step, 2 * found.local.value
        inverse = linalg.left_inverse(criterion.factor @ linalg.tamed(match.jacobian))
        self.covariance = inverse @ linalg.transpose(inverse)

    def under(
        self, constraint: Constraint, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """Impose `constraint` = 0, by an augmented Lagrangian.

        Returns the restricted estimate, the rise in the criterion, the score statistic, the
        number of independent restrictions, and whether the restricted minimum was found.
        """
        spread = linalg.sandwich(constraint(self.point)[1], self.covariance)
        kept = linalg.independent(spread, 1e-10)
        scale, shift = linalg.whitener(spread, kept), np.zeros(kept.shape)

        count = kept.shape[-1]

        def evaluate(point: np.ndarray) -> Local:
            local, (value, jacobian) = self._local(point), constraint(point)
            violation = apply(scale, value)
            penalty, size = _STIFFNESS * (violation + shift), local.noise.shape[-1]
            noise = np.pad(local.noise, ((0, 0), (0, count), (0, count)))
            noise[:, size:, size:] = _STIFFNESS**2 * np.eye(count)
            return Local(
                local.value + np.square(penalty).sum(-1) / 2,
                np.concatenate([local.residual, penalty], -1),
                np.concatenate([local.jacobian, _STIFFNESS * scale @ jacobian], -2),
                noise,
                (local.residual, local.jacobian, violation),
            )

        point = self.point if start is None else start
        for _ in range(_ROUNDS):
            found = gauss_newton.minimise(evaluate, point, self.bounds, self._tolerance)
            point, (residual, jacobian, violation) = found.point - found.step, found.local.detail
            pull, shift = _STIFFNESS**2 * (violation + shift), shift + linalg.tamed(violation)
            if not (np.abs(violation) > 0.2 * self._tolerance).any():
                break
        # The Lagrangian term accounts for what little is left of the violation.
        rise = np.square(residual).sum(-1) + 2 * (pull * violation).sum(-1) - self.floor
        score = np.square(apply(jacobian @ linalg.left_inverse(jacobian), residual)).sum(-1)
        met = (np.abs(violation).max(-1) < self._accepted) & (found.gap < self._accepted)
        return point, rise, score, kept.sum(-1), met

    def at(
        self, index: int, value: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """`under` the constraint that parameter `index` equals `value`."""
        row = np.eye(self.point.shape[1])[None, index : index + 1]
        return self.under(lambda point: (point[:, index, None] - value, row), start)

    def limit(self, index: int, critical: float) -> float:
        """Where the criterion has risen by `critical`², on the side of its sign, for one data set.

        The result is the parameter's bound, which may be infinite, if it never rises that far.
        """
        centre, error = self.point[0, index], np.sqrt(self.covariance[0, index, index])
        bound = self.bounds[critical > 0][index]
        room = 0.999 * abs(bound - centre)
        inside, outside = (0.0, 0.0), None  # distances from the centre, with the root of the rise
        distance, start = min(abs(critical) * error, room), None
        for _ in range(25):
            start, rise, *_ = self.at(index, centre + np.sign(critical) * distance, start)
            height = np.sqrt(max(rise[0], 0.0))
            if not np.isfinite(height):
                return np.nan
            if abs(height - abs(critical)) < 2e-3:
                break
            if height > abs(critical):
                outside = distance, height
            elif distance >= min(room, 1e4 * error):
                return bound
            else:
                inside = distance, height
            if outside is None:
                distance = min(distance * min(abs(critical) / max(height, 1e-9), 4) * 1.01, room)
            else:
                share = (abs(critical) - inside[1]) / (outside[1] - inside[1])
                distance = inside[0] + np.clip(share, 0.02, 0.98) * (outside[0] - inside[0])
        return centre + np.sign(critical) * distance
