"""A whole fit: estimate, check what the estimate took for granted, and revise what fails."""

import copy
import dataclasses

import numpy as np

from jaxii.errors import listing
from jaxii.estimators.indirect import (
    calibrated,
    dependence,
    freedom,
    jacobians,
    preflight,
    schedule,
    search,
    validation,
)
from jaxii.estimators.indirect.conclusion import Estimates
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.options import Stage
from jaxii.inference.diagnostics import Identification, identification
from jaxii.numerics import linalg

_RESCUE_POINTS = 32  # for each parameter
_NOISY = 0.1  # noise's share of the information, at which standard errors are 5% too small
_RESCALINGS = 3
_RESCALE = 2.0  # how far a utility's scale may move from where it was measured


def prepare(criterion: Criterion) -> tuple[Criterion, np.ndarray]:
    """Check the design, and choose its kind of Jacobian and where to start."""
    preflight.check_observed(criterion)
    criterion = _with_right_jacobian(criterion, criterion.design.start)
    return criterion, preflight.check_start(criterion)


def estimate(
    criterion: Criterion, start: np.ndarray, diagnose: bool
) -> tuple[Criterion, Estimates]:
    """Fit one data set. A single fit, which is to `diagnose`, also looks at its design again."""
    notes, count = [], criterion.options.search
    if count is not None:
        start, account = search.search(criterion, start, count)
        notes.append(account)
    point, iterations = schedule.pilot(criterion, start[None])
    for _ in range(_RESCALINGS if diagnose else 0):
        if (revised := _rescaled(criterion, point[0])) is criterion:
            break
        criterion, (point, iterations) = revised, schedule.pilot(revised, point)
    found = schedule.finish(criterion, point, iterations, diagnose)
    if diagnose and np.isfinite(found.gap[0]):
        revised = _with_right_jacobian(criterion, found.point[0])
        if revised is not criterion:
            criterion, found = revised, schedule.run(revised, found.point, diagnose)
        if criterion.design.smoothed and _may_turn_to_differences(criterion.design):
            criterion, found = _without_noisy_slopes(criterion, start, found)
    if _rescues(criterion.design) and misses_by_far(criterion.design, found)[0]:
        criterion, found, notes = _rescued(criterion, start, found, diagnose)
    criterion, found = _validated(criterion, found, diagnose)
    found = dataclasses.replace(found, notes=(*notes, *found.notes))
    return criterion, completed(criterion, found)


def completed(criterion: Criterion, found: Estimates) -> Estimates:
    """Final estimates: their errors' floor, calibrated parameters' part, and degrees of freedom."""
    floored = freedom.with_floor(criterion, found)
    return freedom.with_freedom(criterion, calibrated.with_errors(criterion, floored))


def _validated(
    criterion: Criterion, found: Estimates, diagnose: bool
) -> tuple[Criterion, Estimates]:
    """Test the covariance if it is in doubt, and then look for spikes in a smooth Jacobian.

    A spike is so narrow that only the last estimate shows whether it matters.
    """
    smooth = _may_turn_to_differences(criterion.design) and not criterion.design.smoothed
    if doubtful := _doubtful(criterion, found):
        if smooth and not diagnose:  # A replication in doubt gets the checks of a single fit.
            found, diagnose = schedule.finish(criterion, found.point, found.iterations, True), True
        found = validation.validate(criterion, found, diagnose)
    if not (smooth and diagnose and np.isfinite(found.gap[0])):
        return criterion, found
    revised, found = _without_noisy_slopes(criterion, found.point[0], found)
    if revised is not criterion and (doubtful or _doubtful(revised, found)):
        found = validation.validate(revised, found, diagnose)
    return revised, found


def _doubtful(criterion: Criterion, found: Estimates) -> bool:
    suspect = validation.suspect(criterion, found)[0]
    return bool(suspect and not misses_by_far(criterion.design, found)[0])


def unfinished(criterion: Criterion, found: Estimates) -> np.ndarray:
    """For which of a stack of fits `estimate` would do more than run the schedule."""
    lost = misses_by_far(criterion.design, found) & _rescues(criterion.design)
    return np.asarray(lost | validation.suspect(criterion, found))


def misses_by_far(design: Design, found: Estimates) -> np.ndarray:
    """Whether the misfit is beyond any sampling error, and large even for one observation."""
    match = found.match
    misfit = np.square(match.whitener @ (match.observed - match.simulated)[..., None]).sum((-1, -2))
    return np.asarray(misfit > np.maximum(200 + 20 * match.kept.sum(-1), 0.1 * design.groups))


def _rescues(design: Design) -> bool:
    options = design.estimator
    chosen = options.schedule or options.optimizer or options.search
    return not (chosen or options.released_defaults)


def _rescued(
    criterion: Criterion, start: np.ndarray, found: Estimates, diagnose: bool
) -> tuple[Criterion, Estimates, list[str]]:
    other = copy.copy(criterion)  # Other weights, and the same engine.
    point, account = search.search(other, start, _RESCUE_POINTS * max(len(start), 2))
    again = schedule.run(other, point[None], diagnose)
    stage = criterion.design.stages[-1]
    other_value, value = (criterion.local(one.point, stage).value[0] for one in (again, found))
    better = other_value < 0.9 * value or not misses_by_far(criterion.design, again)[0]
    if better and np.isfinite(again.gap[0]):
        return other, again, [f"The first descent ended far from the data. {account}"]
    return criterion, found, [account]


def _may_turn_to_differences(design: Design) -> bool:
    options = design.estimator
    chosen = options.jacobian != "auto" or options.smoothing is not None or options.extrapolate
    return (
        design.structural.traits.random and _rescues(design) and not (chosen or design.differences)
    )


def _without_noisy_slopes(
    criterion: Criterion, start: np.ndarray, found: Estimates
) -> tuple[Criterion, Estimates]:
    """Turn to differences where they are far less noisy than autodiff.

    That is so where a smoothed choice moves a state, or where a statistic has narrow spikes.
    """
    design = criterion.design
    verdict = _identification(design, found)
    # Some noise is the price of smoothing. Without that, a sound Jacobian has next to none.
    if verdict.noise_share < _NOISY or (design.smoothed and not verdict.confounded):
        return criterion, found

    def clear(other: Estimates) -> bool:
        own = _identification(design, other)
        if design.smoothed:
            return not own.confounded
        return 0 < own.noise_share < verdict.noise_share / 2

    exact = design.by_differences("Much of autodiff's was simulation noise.")
    # One Jacobian at the estimate shows whether a whole fit by differences is worth its time.
    here = dataclasses.replace(exact, stages=(Stage(exact.stages[-1].simulations, 0.0, steps=0),))
    if found.converged[0] and not clear(schedule.run(schedule.again(criterion, here), found.point)):
        return criterion, found
    other = schedule.again(criterion, exact)
    again = schedule.run(other, start[None])
    if again.converged[0] and clear(again):
        return other, again
    return criterion, found


def _identification(design: Design, found: Estimates) -> Identification:
    match = found.match.pick(0)
    whitened = match.whitener @ linalg.tamed(match.jacobian)
    return identification(whitened, design.space.free_labels, match.jacobian_noise)


def _rescaled(criterion: Criterion, point: np.ndarray) -> Criterion:
    """Poor start values can give a utility another scale than it has near the estimate."""
    design, before = criterion.design, criterion.design.structural.scales
    if before is None or design.differences:
        return criterion
    scales = design.structural.at(point).with_scales().scales
    if np.abs(np.log(scales / before)).max(initial=0) < np.log(_RESCALE):
        return criterion
    return schedule.again(criterion, design.with_scales(scales))


def _with_right_jacobian(criterion: Criterion, point: np.ndarray) -> Criterion:
    design = criterion.design
    if design.differences or design.estimator.jacobian != "auto" or design.estimator.optimizer:
        return criterion
    traced = dependence.of(design.pipeline)
    if traced.reverse_only or traced.opaque:
        reason = preflight.NO_FORWARD_MODE if traced.reverse_only else preflight.NO_DERIVATIVE
    elif traced.jumps and (labels := jacobians.wrong(criterion, point)):
        reason = (
            f"Autodiff misses part of the slope in {listing(labels)}, since a comparison, a "
            "rounding or an index outside smooth depends on the parameters. If that is a choice, "
            "smooth.step or smooth.choice would give exact gradients and a quicker fit."
        )
    else:
        return criterion
    return schedule.again(criterion, design.by_differences(reason))
