"""Measuring the uncertainty of a solution, and checking that it is one."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxii._backend import parallel
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.engine import CHECKING, MEASURING, Binding, defined_mean
from jaxii.estimators.indirect.options import Stage
from jaxii.inference.diagnostics import identification
from jaxii.inference.match import Match, flat_parameters
from jaxii.numerics import linalg
from jaxii.numerics.linalg import apply, transpose
from jaxii.params import Space
from jaxii.solvers import gauss_newton

_NEWTON_TOLERANCE = 0.25  # what may be left after a last step that was not iterated
_GAP_NOISE = 0.05  # the standard deviation to which that is measured before it brings a warning
_WORTH_MEASURING = 0.15  # noise's share of the Jacobian's information: half of a warning's
_LONG_STEP = 1.0  # standard errors, over which the Jacobian may change enough to matter
_WIDE = 0.1
_REMOVED_BIAS = (
    0.1,
    2.0,
)  # standard errors: the least that matters, and the most that one step mends
_SMOOTH_JACOBIAN = 200_000  # simulated cells that make a Jacobian at a small λ precise enough


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Estimates on a stack of data sets, over which the first axis of every field runs.

    Attributes:
        gap: The Newton step that remains, in standard errors. NaN if the criterion is not finite.
        objective: The criterion at the estimate.
        pilot: Where the last stage began.
        each: Each simulation's statistics.
        influence: As in `Variance`.
        removed: The smoothing bias that was taken out of the estimate, in standard errors.
        freedom: The degrees of freedom of the standard errors. Infinite until they are measured.
        notes: What was revised on the way, for the summary.
        source: Where Ω came from, if not from the design's own formula.
        by_formula: Whether the influence functions were found to be valid.
        model_weights: Whether the weights are the model's, and the data bear them out.
        loadings: How far each estimate moves with one standard error of each calibrated parameter.
        reach: As in `Record`, for the estimated parameters of a single fit.
    """

    point: np.ndarray
    converged: np.ndarray
    gap: np.ndarray
    on_bound: np.ndarray
    iterations: np.ndarray
    objective: np.ndarray
    match: Match
    pilot: np.ndarray
    each: np.ndarray
    influence: np.ndarray
    removed: np.ndarray
    freedom: np.ndarray
    notes: tuple[str, ...] = ()
    source: str = ""
    by_formula: bool = True
    model_weights: bool = False
    loadings: np.ndarray | None = None
    reach: np.ndarray | None = None

    def full_reach(self, space: Space) -> np.ndarray | None:
        """`reach` for every parameter."""
        if self.reach is None:
            return None
        full = np.ones((len(space.values), 2))
        full[space.free] = self.reach
        return full


@np.errstate(all="ignore")  # A failed fit is NaN, and is reported as such.
def conclude(
    criterion: Criterion, found: gauss_newton.Solution, pilot: np.ndarray, diagnose: bool
) -> Estimates:
    """Linearise the estimator at a solution, which was reached from `pilot`."""
    design, engine, stage = criterion.design, criterion.engine, criterion.design.stages[-1]
    traits, pooled, point = design.structural.traits, design.estimator.pooled, found.point
    last: Binding = found.local.detail
    few = stage.simulations if pooled else min(stage.simulations, CHECKING)
    gap, accepted = found.gap, design.accepted_gap
    unchecked, moved = found.step.any(-1) & (gap > accepted), apply(last.jacobian, found.step)

    def bend(count: int) -> np.ndarray:
        """How far the last step took each of some simulations from where the Jacobian said."""
        if not unchecked.any():
            return 0 * moved[:, None]
        there = engine.binding(point, stage.smoothing, count, pooled).each
        return np.where(unchecked[:, None, None], there - last.each[:, :count] - moved[:, None], 0)

    def checks() -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        wanted = diagnose and traits.random and _jacobian_count(design) == stage.simulations
        slopes = last.slopes if wanted else None
        if wanted and slopes is None:
            slopes = engine.slopes(point, stage.smoothing, few, pooled)
        bent, shift = bend(few), 0 * moved
        if design.smoothed and (diagnose or design.removes_bias):
            exact = engine.binding(point, 0.0, few, pooled).each
            shift = defined_mean(last.each[:, :few] + moved[:, None] + bent - exact, 0.75)
        return bent, shift, slopes

    # Where neither part would fill the cores by itself, they run side by side.
    parts: list[Callable[[], PyTree]] = [
        checks,
        functools.partial(
            criterion.variance_at, point, stage.simulations, diagnose or design.validates
        ),
    ]
    spread = parallel.spread if few <= design.batch and not design.external else map
    (bent, shift, slopes), variance = spread(operator.call, parts)
    whitener = linalg.whitener(variance.omega, variance.kept)
    jacobian, noise = _jacobian(criterion, found, whitener, slopes, diagnose)
    match = Match(
        criterion.target,
        last.mean + moved,
        jacobian,
        criterion.factor,
        variance.omega,
        variance.simulation_noise,
        variance.kept,
        shift,
        noise,
        criterion.basis,
        criterion.offset,
        flat_parameters(whitener @ linalg.tamed(jacobian)),
        np.full(len(point), np.nan),
        np.tile(_published_errors(design), (len(point), 1)),
    )
    errors = match.errors
    misses = bent @ transpose(match.sensitivity)
    left = gauss_newton.in_errors(misses.mean(1), errors)
    if diagnose and (more := _to_convict(left[0], misses[0] / errors[0], stage.simulations)) > few:
        left = gauss_newton.in_errors(apply(match.sensitivity, bend(more).mean(1)), errors)
    gap = np.where(unchecked, left, gap)
    met = gap <= np.where(unchecked, _NEWTON_TOLERANCE, accepted)
    # Where a parameter has stopped mattering, a zero gradient proves nothing.
    alive = np.abs(last.jacobian).max(-2).min(-1) > 0
    change = apply(found.local.jacobian, found.step)
    objective = 2 * found.local.value + (change * (2 * found.local.residual + change)).sum(-1)
    converged = met & alive & (variance.kept.sum(-1) >= point.shape[1])
    influence = engine.observed.influence if variance.influence is None else variance.influence
    state = found.on_bound, found.iterations, objective
    unrevised = 0 * gap, np.full(point.shape, np.inf)
    made = Estimates(point, converged, gap, *state, match, pilot, last.each, influence, *unrevised)
    return _without_bias(design, made) if design.removes_bias else made


def bias_noise(stage: Stage) -> float:
    """Roughly, the noise in the measured smoothing bias, in standard errors."""
    return math.sqrt(stage.smoothing / min(stage.simulations, CHECKING))


def _without_bias(design: Design, found: Estimates) -> Estimates:
    """Where smoothing biased an estimate, a Newton step to the optimum of exact simulations."""
    match, (lower, upper) = found.match, design.space.bounds
    step = apply(match.sensitivity, match.smoothing_shift)
    size, point = gauss_newton.in_errors(step, match.errors), found.point + step
    inside = ((lower < point) & (point < upper) & ~found.on_bound).all(-1)
    least, most = _REMOVED_BIAS
    taken = (
        found.converged & inside & (least + bias_noise(design.stages[-1]) < size) & (size < most)
    )
    if not taken.any():
        return found
    exact = match.simulated - match.smoothing_shift + apply(match.jacobian, step)
    simulated, shift, point, size = gauss_newton.choose(
        taken,
        (exact, 0 * exact, point, size),
        (match.simulated, match.smoothing_shift, found.point, found.removed),
    )
    match = dataclasses.replace(match, simulated=simulated, smoothing_shift=shift)
    return dataclasses.replace(found, point=point, match=match, removed=size)


def _published_errors(design: Design) -> np.ndarray:
    targets = design.data.targets
    if targets is None or targets.correlated:
        return np.zeros(len(design.names))
    return np.sqrt(np.diag(targets.cov))


def _to_convict(left: float, misses: np.ndarray, count: int) -> int:
    """How many of `count` simulations must confirm that the last step `left` too much.

    The few that gave `misses`, in standard errors, can acquit, but convict only far beyond their
    own noise. Otherwise the verdict takes enough to give the mean of all within `_GAP_NOISE`.
    """
    spread = misses.std(0, ddof=len(misses) > 1).max()
    if not 0 < left - _NEWTON_TOLERANCE <= 10 * spread / np.sqrt(len(misses)):
        return 0
    return math.ceil(count / (1 + count * (_GAP_NOISE / spread) ** 2))


def _jacobian_count(design: Design) -> int:
    """How many simulations the standard errors' Jacobian takes. A small λ needs many cells."""
    count, traits = design.stages[-1].simulations, design.structural.traits
    enough = min(_SMOOTH_JACOBIAN // design.cells, 100)
    return max(count, enough) if design.smoothed and traits.random else count


def _jacobian(
    criterion: Criterion,
    found: gauss_newton.Solution,
    whitener: np.ndarray,
    slopes: np.ndarray | None,
    diagnose: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """G, and what its noise adds to G'Ω⁻¹G. `slopes` are a few simulations' own, or None."""
    design, engine, stage = criterion.design, criterion.engine, criterion.design.stages[-1]
    count, binding, at = _jacobian_count(design), found.local.detail, (found.point, stage.smoothing)
    if count > stage.simulations:
        slopes = engine.slopes(*at, count, False) if diagnose else None
        binding = engine.binding(*at, count, False)
    jacobian, far = binding.jacobian, found.step.any(-1) & (found.gap > _LONG_STEP)
    if count == stage.simulations and far.any() and not design.estimator.released_defaults:
        # That Jacobian is from where the last step began. A few simulations show how it changed
        # along the step, and with little noise if they are smoothed widely.
        few, wide = min(count, CHECKING // 2), max(stage.smoothing, _WIDE)
        ends = found.point - found.step, found.point
        before, after = (engine.binding(end, wide, few, False).jacobian for end in ends)
        jacobian = jacobian + np.where(far[:, None, None], after - before, 0)

    def noise_of(slopes: np.ndarray) -> np.ndarray:
        errors = whitener[:, None] @ linalg.tamed(slopes - slopes.mean(1, keepdims=True))
        errors = errors.reshape(len(errors), -1, errors.shape[-1])
        return transpose(errors) @ errors / (max(slopes.shape[1] - 1, 1) * count)

    slopes = binding.jacobian[:, None] if slopes is None else slopes
    rough = design.smoothed or design.differences
    noise, most = noise_of(slopes), min(count, MEASURING) if rough else count
    if 1 < slopes.shape[1] < most:  # The noise has heavy tails, so these few can mislead.
        whitened = whitener[0] @ linalg.tamed(binding.jacobian[0])
        # A smooth Jacobian is near the mean of any few, unless one of the others has a spike.
        apart = whitened - whitener[0] @ linalg.tamed(slopes[0].mean(0))
        doubt = noise[0] if rough else noise[0] + apart.T @ apart
        if identification(whitened, design.space.free_labels, doubt).noise_share > _WORTH_MEASURING:
            noise = noise_of(engine.slopes(*at, most, False))
    return jacobian, noise
