"""Checking a Jacobian: autodiff against differences, and differences against other steps."""

import dataclasses

import numpy as np

from jaxii.errors import EstimationWarning, SimulationWarning, listing
from jaxii.estimators.indirect import differences
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.engine import CHECKING
from jaxii.inference.match import Match
from jaxii.numerics import linalg

TOLERANCE = 0.03  # the share of a slope that autodiff may miss, beyond the noise of the check
_WIDE = 0.25  # a λ at which smoothed choices are far from a staircase
_UNSTABLE = 0.15  # the change in a standard error, when the step is halved or doubled
_COARSE = 0.5  # standard errors


def missed(criterion: Criterion, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, the share of the statistics' change that autodiff misses, and its noise.

    The change is over a few standard errors, on common draws. Simpson's rule integrates the
    derivative over the same step, so that curvature is not taken for a jump.
    """
    design, engine, variance = criterion.design, criterion.engine, criterion.variance
    whitener, (lower, upper) = (
        linalg.whitener(variance.omega, variance.kept)[0],
        design.space.bounds,
    )
    count = CHECKING if design.structural.traits.random else 1
    here = engine.slopes(point[None], _WIDE, count, False)[0]
    sizes = np.linalg.norm(whitener @ linalg.tamed(here.mean(0)), axis=0)
    plausible = 0.1 * np.where(point != 0, np.abs(point), 1.0)
    steps = np.where(sizes > 0, np.minimum(2 * linalg.reciprocal(sizes), plausible), plausible)
    steps = np.minimum(steps, 0.5 * np.minimum(point - lower, upper - point))
    shares, noise = np.zeros((2, len(point)))
    for j, step in enumerate(np.diag(steps)):
        ends = []
        for end in (point + step, point - step):
            slopes = engine.slopes(end[None], _WIDE, count, False)[0, :, :, j]
            ends.append((engine.binding(end[None], _WIDE, count, False).each[0], slopes))
        (ahead, front), (behind, back) = ends
        change = linalg.tamed(ahead - behind) @ whitener.T
        claimed = steps[j] * (front + 4 * here[:, :, j] + back) / 3
        miss = linalg.tamed(ahead - behind - claimed) @ whitener.T
        size = max(np.linalg.norm(change.mean(0)), np.linalg.norm(miss.mean(0)))
        if size > linalg.by_precision(1e-7, 1e-2):
            shares[j] = np.linalg.norm(miss.mean(0)) / size
            noise[j] = np.sqrt(miss.var(0).sum() / max(count - 1, 1)) / size
    return shares, noise


def wrong(criterion: Criterion, point: np.ndarray) -> list[str]:
    """The parameters in which autodiff misses part of the slope."""
    shares, noise = missed(criterion, point)
    labels = np.array(criterion.design.space.free_labels, object)
    return list(labels[is_wrong(shares, noise)])


def is_wrong(shares: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether what `missed` found is beyond chance. Rare, large jumps are noisy, but count."""
    return np.asarray(shares > np.minimum(TOLERANCE + 2 * noise, 0.15))


def step_warnings(criterion: Criterion, point: np.ndarray, match: Match) -> list[EstimationWarning]:
    """Whether the errors from differences hold when the step is halved and doubled."""
    engine, stage = criterion.engine, criterion.design.stages[-1]
    assert isinstance(engine, differences.DifferenceEngine)
    labels, errors = np.array(criterion.design.space.free_labels, object), match.errors

    def stepping(factor: float) -> tuple[differences.Slopes, np.ndarray]:
        slopes = differences.measure(criterion, point, stage, factor * engine.steps, central=True)
        return slopes, dataclasses.replace(match, jacobian=slopes.mean).errors / errors

    half, halved = stepping(0.5)
    ratios = [halved]
    # Doubling the step changes a central difference at most about four times as much.
    if not (np.abs(np.log(ratios)) < np.log1p(_UNSTABLE) / 4).all():
        ratios.append(stepping(2.0)[1])
    unstable = np.abs(np.log(ratios)).max(0) > np.log1p(_UNSTABLE)
    ripple = np.abs(match.sensitivity @ linalg.tamed(half.bends)).max(-1) / errors
    found: list[EstimationWarning] = []
    if unstable.any():
        low, high = np.min(ratios, 0)[unstable].min(), np.max(ratios, 0)[unstable].max()
        found.append(SimulationWarning(
            f"The standard errors of {listing(labels[unstable])} depend on the step of the "
            f"differences: halving and doubling it multiplies them by {low:.2f} to {high:.2f}. "
            "Use more simulations or a finer grid, or check them with bootstrap()."
        ))  # fmt: skip
    if ripple.max() > _COARSE:
        found.append(SimulationWarning(
            f"The criterion is too rough for the precision claimed: its jumps and bends move "
            f"{labels[ripple.argmax()]!r} by about {ripple.max():.2g} standard errors. If the "
            "model chooses on a grid, make the grid finer, or interpolate."
        ))  # fmt: skip
    return found
