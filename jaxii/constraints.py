"""Where the estimated parameters may lie: within bounds, and where some inequalities hold.

A constrained parameter keeps its natural form. Some of its elements are linear in the others, as
the last of some shares is, and what remains of its constraint is a list of inequalities.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxii.numerics import linalg
from jaxii.numerics.arrays import xp

KINDS = ("simplex", "increasing", "covariance", "correlation")
RULES = {
    "simplex": "a vector of shares that are zero or more, and add to one",
    "increasing": "a vector with each element above the one before",
    "covariance": "a symmetric, positive definite matrix",
    "correlation": "a symmetric, positive definite matrix with ones on its diagonal",
}


def holds(kind: str, value: np.ndarray) -> bool:
    """Whether `value` is of this `kind`. Shares, and the gaps between elements, may be zero."""
    if kind in ("simplex", "increasing"):
        if value.ndim != 1 or len(value) < 2:
            return False
        adds_up = kind != "simplex" or abs(value.sum() - 1) < 0.005  # as printed shares do
        return bool(adds_up and (slack(kind, value) >= 0).all())
    if value.ndim != 2 or len(value) != value.shape[1] or not np.allclose(value, value.T, atol=0):
        return False
    unit = kind != "correlation" or np.allclose(np.diag(value), 1)
    return bool(unit and (slack(kind, value) > 0).all())


def slack(kind: str, value: np.ndarray) -> np.ndarray:
    """Numbers that are all positive if and only if `value` is strictly inside its constraint."""
    if kind == "simplex":
        return value
    if kind == "increasing":
        return value[1:] - value[:-1]
    # Each variable's variance given the earlier ones. Unlike eigenvalues, these are smooth.
    rest, pivots = value, []
    for _ in value:
        pivots.append(rest[0, 0])
        rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] * linalg.reciprocal(rest[0, 0])
    return xp.stack(pivots)


def bounds(kind: str, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Those that the constraint implies for each element."""
    lower, upper = {"simplex": (0, 1), "correlation": (-1, 1)}.get(kind, (-np.inf, np.inf))
    below, above = np.full(shape, float(lower)), np.full(shape, float(upper))
    if kind == "covariance":
        np.fill_diagonal(below, 0)
    return below, above


def completed(kind: str, value: np.ndarray, given: np.ndarray, estimated: np.ndarray) -> np.ndarray:
    """`value` once some elements are `given`: symmetric, or with the other shares making up one."""
    if kind != "simplex":
        return np.where(given.T & ~given, value.T, value)
    others = estimated & ~given
    if not others.any() and holds(kind, value):  # Only rounding is left to take out.
        others = estimated
    left, shares = 1 - value[~others].sum(), np.where(value[others].any(), value, 1.0) * others
    return (
        np.where(others, left * shares / shares.sum(), value)
        if others.any() and left >= 0
        else value
    )


def ties(kind: str, estimated: np.ndarray) -> dict[int, tuple[float, np.ndarray]]:
    """The elements that follow from the others, each with its intercept and its slopes in them."""
    size, identity = estimated.size, np.eye(estimated.size)
    if kind == "simplex" and estimated.any():
        last = int(np.flatnonzero(estimated)[-1])
        return {last: (1.0, identity[last] - 1)}
    if kind in ("covariance", "correlation"):
        places = np.arange(size).reshape(estimated.shape)
        above = places[np.triu(estimated, 1)]
        return {int(place): (0.0, identity[places.T.flat[place]]) for place in above}
    return {}


@dataclasses.dataclass(frozen=True)
class Region:
    """The points between `lower` and `upper` at which every element of `slack` is positive.

    Attributes:
        sizes: A typical size of each parameter, for differences in `slack`.
        names: What each inequality belongs to, for messages.
    """

    lower: np.ndarray
    upper: np.ndarray
    slack: Callable[[np.ndarray], np.ndarray] = lambda point: np.zeros(0)
    sizes: np.ndarray | float = 1.0
    names: tuple[str, ...] = ()

    def slacks(self, points: np.ndarray) -> np.ndarray:
        """`slack` at each of `points`."""
        if not self.names:
            return points[:, :0]
        return np.stack([self.slack(point) for point in points])

    def normals(self, points: np.ndarray) -> np.ndarray:
        """Its Jacobian there. Differences serve for a constraint in JAX and in NumPy alike."""
        if not self.names:
            return np.zeros((len(points), 0, points.shape[1]))
        sizes = linalg.by_precision(1e-6, 1e-3) * np.maximum(np.abs(points), self.sizes)
        columns = []
        for step in np.eye(points.shape[1])[:, None] * sizes:
            ahead, behind = (np.clip(points + s, self.lower, self.upper) for s in (step, -step))
            change = self.slacks(ahead) - self.slacks(behind)
            columns.append(change / (ahead - behind).sum(-1, keepdims=True))
        return linalg.zeroed(np.stack(columns, -1))

    @np.errstate(all="ignore")
    def within_bounds(self, points: np.ndarray, steps: np.ndarray, most: float) -> np.ndarray:
        """`share` for the bounds alone, which takes stacks of points and can be traced."""
        room = most * xp.abs(xp.where(steps > 0, self.upper, self.lower) - points) / xp.abs(steps)
        return xp.fmin(room, 1.0).min(-1, initial=1.0)  # type: ignore[no-any-return]

    def share(self, point: np.ndarray, step: np.ndarray, most: float = 0.9) -> float:
        """As much of `step` as goes no more than `most` of the way to any limit."""
        share, least = float(self.within_bounds(point, step, most)), (1 - most) * self.slack(point)
        for _ in range(100):
            if (self.slack(point + share * step) > least).all():
                return share
            share *= 0.7
        return 0.0

    def moved(self, point: np.ndarray, step: np.ndarray, most: float = 0.9) -> np.ndarray:
        """`point` plus `step`, each of whose elements stops `most` of the way to its bound."""
        step = np.clip(step, most * (self.lower - point), most * (self.upper - point))
        return point + self.share(point, step, most) * step

    def interior(self, point: np.ndarray) -> np.ndarray:
        """`point`, moved inside if it is on a limit or past one: many models are undefined there.

        If no point inside is found, the result is still outside.
        """
        margin = 0.1 * np.minimum(self.upper - self.lower, 1.0)
        point = np.where(point <= self.lower, self.lower + margin, point)
        point = np.where(point >= self.upper, self.upper - margin, point)
        for attempt in range(40):
            if ((slack := self.slack(point)) > 0).all() or not np.isfinite(slack).all():
                break
            # The shortest step, in typical sizes, that clears each broken limit by a margin.
            sizes = np.maximum(np.abs(point), self.sizes)
            normals = self.normals(point[None])[0] * sizes
            clearance = 0.1 * 0.7**attempt * np.linalg.norm(normals, axis=1)
            rows = np.vstack([normals, np.diag(sizes), -np.diag(sizes)])
            least = np.where(slack > 0, -slack / 2, clearance - slack)
            least = np.concatenate([least, (self.lower - point) / 2, (point - self.upper) / 2])
            point = point + sizes * linalg.zeroed(linalg.least_distance(rows, least)[0])
        return point
