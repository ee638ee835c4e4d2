"""Damped Gauss-Newton within bounds, for a stack of problems at once.

The simulations run in JAX. The algebra here is parameters by parameters, so it stays on the
host, where it needs no compiling, is always in float64, and can be interrupted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxii.numerics import linalg
from jaxii.numerics.linalg import Numbers, apply, by_precision, transpose

Box = tuple[np.ndarray, np.ndarray]  # lower and upper limits
_SPELL, _LEAST_GAIN = 15, 0.005  # steps, and the fall in half of χ² that they must bring
_NEAR = 0.02  # standard errors: the longest last step that is taken on trust
_TO_BOUND = 0.9  # A step covers at most this share of the way to a bound.
_CORRECTIONS = 3  # to a step, for the bend in the residuals


class Local(NamedTuple):
    """A criterion near one point. The first axis of every field runs over the problems.

    Attributes:
        value: The criterion, which is locally ½|residual + jacobian·step|² plus a constant.
        noise: The sampling covariance of `residual`, which turns steps into standard errors.
        detail: Anything else that should follow the accepted point.
    """

    value: Numbers
    residual: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray
    detail: PyTree = ()

    @classmethod
    def from_derivatives(
        cls, value: Numbers, gradient: np.ndarray, curvature: np.ndarray, meat: np.ndarray
    ) -> "Local":
        """The same from a gradient, a positive curvature matrix and the gradient's covariance."""
        factor, inverse, _ = linalg.square_root(curvature)
        return cls(value, apply(inverse, gradient), factor, linalg.sandwich(inverse, meat))

    @property
    def finite(self) -> np.ndarray:
        """Which problems could be evaluated."""
        parts = linalg.finite(self.residual, 1) & linalg.finite(self.jacobian, 2)
        return np.isfinite(self.value) & parts


class Solution(NamedTuple):
    """Where the solver stopped. The first axis of every field runs over the problems.

    Attributes:
        point: The estimate.
        step: The last, unevaluated Newton step. `local` was evaluated at `point - step`.
        gap: The largest element of the Newton step from there, in standard errors. After a very
            quick descent, what that step is expected to leave.
        on_bound: The parameters that a bound holds back.
    """

    point: np.ndarray
    step: np.ndarray
    local: Local
    gap: np.ndarray
    on_bound: np.ndarray
    iterations: np.ndarray


def tolerances() -> tuple[float, float]:
    """The gap to aim for, and the largest at which the first-order condition counts as met.

    They differ because a kink in the criterion, or rounding, can stop the descent just short.
    """
    return by_precision(1e-4, 1e-2), by_precision(0.02, 0.05)


@np.errstate(all="ignore")  # A step that overflows is simply rejected.
def minimise(
    evaluate: Callable[[np.ndarray], Local],
    point: np.ndarray,
    bounds: Box,
    tolerance: float,
    steps: int | None = None,
    limit: int = 100,
    report: Callable[[str], None] | None = None,
    patient: bool = True,
    residuals: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Solution:
    """Descend until the Newton step is under `tolerance` standard errors, and take that step.

    With `steps`, stop after that many, of which the last is a Newton step that is not checked.
    Unless `patient`, also stop once many steps have gained next to nothing, or once the descent
    is so quick that the last Newton step will leave less than `tolerance`.

    `residuals` is for a criterion that is half their sum of squares, and whose Jacobian costs far
    more than they do. Once a step has failed, they test and correct each later one first.
    """
    count, size = point.shape
    local, start = evaluate(point), point
    active, iterations = local.finite, np.zeros(count, int)
    damping, growth = np.full(count, 1e-6), np.full(count, 2.0)
    scale, secant = np.zeros((count, size)), np.zeros((count, size, size))
    limit = limit if steps is None else max(steps - 1, 0)
    values: list[np.ndarray] = []
    wary, accepted, earlier = np.zeros(count, bool), np.zeros(count, bool), np.full(count, np.nan)
    for iteration in range(limit + 1):
        box = box_around(point, bounds)
        newton, errors, on_bound = newton_step(local, box)
        gap = np.where(local.finite, in_errors(newton, errors), np.nan)
        if steps is None and not patient:
            # The last Newton step will shrink the gap by at least as much as the one before did.
            left = np.where(accepted, gap * np.minimum(gap / earlier, 1), gap)
            gap = np.where(
                active, np.where((gap < _NEAR) & (left <= tolerance), left, gap), earlier
            )
        active, earlier = active & (gap > tolerance), gap
        values.append(local.value)
        if not patient and iteration >= 2 * _SPELL:
            unit = linalg.diagonal(local.noise).mean(-1)
            active = active & (values[-1 - _SPELL] - local.value > _LEAST_GAIN * unit)
        if report is not None and active.any():
            report(f"{gap[active].max():.2g} s.e. to go")
        if not active.any() or iteration == limit:
            break
        jacobian, residual = linalg.tamed(local.jacobian), linalg.tamed(local.residual)
        # Remembering a column's size keeps its parameter from running off as it stops mattering.
        scale = np.maximum(0.5 * scale, np.linalg.norm(jacobian, axis=-2))
        secant = secant * (gap < 2)[:, None, None]
        step, gain = _damped_step(jacobian, damping, scale, box, secant, residual)
        hopeful = active
        if residuals is not None and (tested := wary & active).any():
            damped = functools.partial(_damped_step, jacobian, damping, scale, box)
            tried = functools.partial(_corrected, residuals, damped, point, local, tested)
            best = tried(secant)
            if secant.any():  # In a curved valley the secant term shortens the steps needlessly.
                plain = tried(0 * secant)
                best = choose(plain[2] > best[2], plain, best)
            step, gain = choose(tested, best[:2], (step, gain))
            hopeful = active & (~tested | (best[2] > 1e-4 * gain))
        step = step * active[:, None]
        trial = evaluate(point + step) if hopeful.any() else local
        success = np.where(hopeful & trial.finite, (local.value - trial.value) / gain, -1.0)
        accepted = active & (success > 1e-4)
        wary |= ~accepted
        secant = _updated_secant(secant, step, local, trial, hopeful & trial.finite & (gap < 2))
        # This much damping halves the step just tried.
        halving = np.square(apply(jacobian, step)).sum(-1)
        halving = halving * linalg.reciprocal(np.square(scale * step).sum(-1))
        easing = np.maximum(0.1, 1 - (2 * np.clip(linalg.tamed(success), 0, 1) - 1) ** 3)
        damping = np.where(accepted, damping * easing, growth * np.maximum(damping, halving / 2))
        damping, growth = (
            np.minimum(damping, 1e30),
            np.where(accepted, 2.0, np.minimum(2 * growth, 16)),
        )
        iterations += active
        active = accepted | (active & (in_errors(step, errors) > 1e-2 * tolerance))
        point, local = choose(accepted, (point + step, trial), (point, local))
    finish = np.isfinite(gap) & (steps != 0)
    if steps is None:  # Along a flat direction, a tiny part of a standard error is still a leap.
        finish = (gap <= tolerance) & (in_errors(newton, _conditional_errors(local)) <= 1)
    step = newton * finish[:, None]
    on_bound = on_bound & _at_bound(point + step, start, bounds, newton)
    return Solution(point + step, step, local, gap, on_bound, iterations + finish)


def box_around(point: np.ndarray, bounds: Box) -> Box:
    """The steps that may be taken from `point`."""
    return _TO_BOUND * (bounds[0] - point), _TO_BOUND * (bounds[1] - point)


def _at_bound(point: np.ndarray, start: np.ndarray, bounds: Box, step: np.ndarray) -> np.ndarray:
    """Whether each parameter is at the bound that `step` heads for, and not merely on its way."""
    bound = np.where(step < 0, *bounds)
    size = np.maximum(
        np.maximum(np.abs(bound), np.abs(start - bound)),
        np.abs(point).max(-1, keepdims=True).clip(max=1),
    )
    return np.asarray(np.abs(point - bound) <= 0.01 * np.minimum(bounds[1] - bounds[0], size))


def newton_step(local: Local, box: Box) -> tuple[np.ndarray, ...]:
    """The Gauss-Newton step within `box`, the standard errors, and where the box binds."""
    jacobian, residual = linalg.tamed(local.jacobian), linalg.tamed(local.residual)
    inverse = linalg.left_inverse(jacobian, by_precision(1e-12, 1e-6))
    variances = linalg.diagonal(linalg.sandwich(inverse, linalg.tamed(local.noise)))
    step = _within(-apply(inverse, residual), jacobian, residual, box)
    slack = 1e-9 * np.abs(step)
    return step, np.sqrt(np.abs(variances)), (step <= box[0] + slack) | (step >= box[1] - slack)


def in_errors(step: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The largest element of `step`, in standard errors."""
    with np.errstate(all="ignore"):
        return np.where(step == 0, 0.0, np.abs(step) / errors).max(-1)


def choose(mask: np.ndarray, first: PyTree, second: PyTree) -> PyTree:
    """Problems of the pytree `first` where `mask` holds, and of `second` elsewhere."""
    if mask.all() or not mask.any():
        return first if mask.all() else second
    return jax.tree.map(
        lambda a, b: np.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


def _conditional_errors(local: Local) -> np.ndarray:
    """Each parameter's standard error if all the others were known."""
    columns = transpose(linalg.tamed(local.jacobian))
    spread = linalg.diagonal(linalg.sandwich(columns, linalg.tamed(local.noise)))
    return np.sqrt(np.abs(spread)) * linalg.reciprocal(np.square(columns).sum(-1))


def _damped_step(
    jacobian: np.ndarray,
    damping: np.ndarray,
    scale: np.ndarray,
    box: Box,
    secant: np.ndarray,
    residual: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The Levenberg-Marquardt step with a secant term, and the fall that it predicts."""
    scale = np.where(scale > 0, scale, 1.0)
    _, singular, axes = np.linalg.svd(jacobian / scale[:, None, :], full_matrices=False)
    lengths = np.sqrt(singular**2 + np.maximum(damping, 1e-24)[:, None])
    # In these coordinates the damped Gauss-Newton curvature is the identity.
    to_step = transpose(axes) / scale[:, :, None] / lengths[:, None, :]
    factor = lengths[..., None] * axes * scale[:, None, :]
    if secant.any():
        extra, turn = np.linalg.eigh(linalg.tamed(transpose(to_step) @ secant @ to_step))
        stretch = np.sqrt(np.maximum(1 + extra, 0.2))
        to_step = to_step @ turn / stretch[:, None, :]
        factor = stretch[..., None] * transpose(turn) @ factor
    slope = apply(transpose(to_step), apply(transpose(jacobian), residual))
    step = _within(-apply(to_step, slope), factor, slope, box)
    moved = apply(factor, step)
    undamped = np.square(moved).sum(-1) - damping * np.square(scale * step).sum(-1)
    return step, -(slope * moved).sum(-1) - np.maximum(undamped, 0.0) / 2


def _corrected(
    residuals: Callable[[np.ndarray], np.ndarray],
    damped: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    point: np.ndarray,
    local: Local,
    going: np.ndarray,
    secant: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A `damped` step bent to follow a valley, the fall predicted, and the fall that it brings.

    A straight step climbs the valley's side. What the residuals there have that the Jacobian did
    not predict is added to those at `point`, and the step is found again with the same Jacobian.
    """

    def tried(step: np.ndarray) -> tuple[np.ndarray, ...]:
        reached = residuals(point + step)
        return step, reached, local.value - np.square(reached).sum(-1) / 2

    step, gain = damped(secant, linalg.tamed(local.residual))
    step, reached, fall = tried(step * going[:, None])
    for _ in range(_CORRECTIONS):
        if not (going := going & np.isfinite(fall) & (fall < 0.75 * gain)).any():
            break
        bent = damped(secant, linalg.tamed(reached - apply(local.jacobian, step)))[0]
        other = tried(choose(going, bent, step))
        better, going = going & (other[2] > fall), going & (other[2] > fall + 0.1 * gain)
        step, reached, fall = choose(better, other, (step, reached, fall))
    return step, gain, np.where(np.isfinite(fall), fall, -np.inf)


def _within(step: np.ndarray, matrix: np.ndarray, residual: np.ndarray, box: Box) -> np.ndarray:
    """Where `step` leaves the box, minimise |residual + matrix·step| inside it instead."""
    for one in np.flatnonzero(((step < box[0]) | (step > box[1])).any(-1)):
        from scipy.optimize import lsq_linear

        size = np.linalg.norm(matrix[one], axis=0)
        size = np.where(size > 0, size, 1.0)
        limits = box[0][one] * size, box[1][one] * size
        if (limits[0] < limits[1]).all():
            step[one] = lsq_linear(matrix[one] / size, -residual[one], limits, "bvls").x / size
    return np.clip(step, *box)


def _updated_secant(
    secant: np.ndarray, step: np.ndarray, old: Local, new: Local, use: np.ndarray
) -> np.ndarray:
    """Learn the curvature that Gauss-Newton leaves out (Dennis, Gay and Welsch, 1981).

    At a small λ it is as large as the part kept, and without it the descent zigzags.
    """
    if not use.any():
        return secant
    with np.errstate(all="ignore"):
        change = apply(transpose(new.jacobian), new.residual)
        change = change - apply(transpose(old.jacobian), old.residual)
        missed = change - apply(transpose(old.jacobian), apply(old.jacobian, step))
        along = (change * step).sum(-1)[:, None, None]
        claimed = (step * apply(secant, step)).sum(-1)
        shrink = np.fmin(1.0, np.abs((step * missed).sum(-1) / claimed))
        sized = secant * shrink[:, None, None]
        error = missed - apply(sized, step)
        cross = error[:, :, None] * change[:, None, :] / along
        square = change[:, :, None] * change[:, None, :] / along**2
        updated = sized + cross + transpose(cross) - (error * step).sum(-1)[:, None, None] * square
    # Where the criterion is concave there is no update, but a term that proved too large shrinks.
    updated = choose(along[:, 0, 0] > 0, updated, sized)
    return choose(use & linalg.finite(updated, 2), updated, secant)
