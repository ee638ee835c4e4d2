"""Running a plan on a stack of data sets. Nothing here decides anything, or changes in place."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxii.estimators.indirect import search
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.descent import accepted_gap, descend
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate.autodiff import FEW, Binding, defined_mean
from jaxii.estimators.indirect.uncertainty import calibrated, constant, freedom, misfit, simulation
from jaxii.estimators.indirect.uncertainty.sandwich import Variance
from jaxii.inference import testing
from jaxii.inference.match import Match
from jaxii.numerics import linalg
from jaxii.numerics.arrays import possibly, xp
from jaxii.numerics.linalg import apply, transpose
from jaxii.solvers.quadratic import Local, column_norms
from jaxii.solvers.trust_region import Solution

_NEWTON_GAP = 0.25  # standard errors that may be left after a last step that was not iterated
SLOPE_CELLS = 200_000  # over all simulations, which a Jacobian needs at a small λ


class Pilot(NamedTuple):
    """Where the early stages end, and the criterion with the weights that they give.

    Attributes:
        descents: Each stage's, in order.
        optima: What the multistart found, if there was one.
        first: The first estimate, at which the weights were taken. The start, if none were.
    """

    criterion: Criterion
    point: np.ndarray
    descents: tuple[Solution, ...]
    optima: search.Optima | None
    first: np.ndarray

    @property
    def near(self) -> Local | None:
        return self.descents[-1].local if self.descents else None


class Estimate(NamedTuple):
    """The outcome of a plan. The first axis of every array runs over the data sets.

    Attributes:
        solution: The last stage's descent.
        gap: The Newton step that remains, in standard errors. NaN if the criterion is not finite.
        covariance: That of the estimates.
        freedom: The degrees of freedom of the standard errors.
        loadings: How far each estimate moves with one standard error of each calibrated parameter.
    """

    criterion: Criterion
    pilot: Pilot
    solution: Solution
    converged: np.ndarray
    gap: np.ndarray
    objective: np.ndarray
    match: Match
    covariance: np.ndarray
    freedom: np.ndarray
    loadings: np.ndarray | None

    @property
    def point(self) -> np.ndarray:
        return self.solution.point


def run(criterion: Criterion, start: np.ndarray) -> Estimate:
    """The estimator of the criterion's plan, from these start values."""
    return finish(begin(criterion, start))


@np.errstate(all="ignore")  # A failed fit is NaN, and is reported as such.
def begin(criterion: Criterion, start: np.ndarray) -> Pilot:
    """The multistart, if the plan has one, the early stages, and the weights."""
    design, plan, initial = criterion.design, criterion.plan, criterion.sandwich.initial
    pilot = Pilot(criterion.with_weights(initial), start, (), None, start)
    if plan.search:
        optima = search.search(criterion, start[0], plan.search)
        pilot = pilot._replace(point=optima.best[None], optima=optima)
    *early, last = plan.stages
    first = criterion.with_weights(initial, plan.first_weights)
    for stage in early or [last] * (last.steps is None):
        pilot = _descended(pilot, first.at(stage))
    # Differences take their steps from Ω, which until now includes the covariates' variation.
    if design.two_step or design.differences:
        variance = constant.variance_at(criterion, pilot.point)
        pilot = pilot._replace(criterion=criterion.with_weights(variance), first=pilot.point)
    if early and (design.two_step or plan.first_weights):
        # Follow the new weights while steps are still cheap.
        pilot = _descended(pilot, pilot.criterion.at(early[-1]))
    return pilot


def _descended(pilot: Pilot, criterion: Criterion) -> Pilot:
    found = descend(criterion, pilot.point, pilot.near)
    return pilot._replace(point=found.point, descents=(*pilot.descents, found))


def _with_model_weights(pilot: Pilot) -> Pilot:
    """The pilot with weights from samples simulated there or, if they are iterated, further on."""
    criterion, stages = pilot.criterion, pilot.criterion.plan.stages
    cheap = dataclasses.replace(stages[-2:][0], steps=None)

    def reweighted(pilot: Pilot) -> Pilot:
        variance = simulation.spread(criterion, pilot.point, criterion.variance)
        return pilot._replace(criterion=criterion.with_weights(variance), first=pilot.point)

    if criterion.plan.weights == "iterated":
        diagonal = criterion.with_weights(criterion.variance, "diagonal")
        pilot = reweighted(_descended(pilot, diagonal.at(cheap)))
        pilot = _descended(pilot, pilot.criterion.at(cheap))
    pilot = reweighted(pilot)
    return _descended(pilot, pilot.criterion.at(stages[-2])) if len(stages) > 1 else pilot


@np.errstate(all="ignore")
def finish(pilot: Pilot) -> Estimate:
    """The last stage, and the uncertainty of where it ends."""
    design = pilot.criterion.design
    if design.plan.weights != "data" and design.two_step:
        pilot = _with_model_weights(pilot)
    criterion = pilot.criterion
    if criterion.plan.debias:
        first = criterion.local(pilot.point).detail  # The descent will begin with it too.
        shift = linalg.zeroed(smoothing_shift(criterion, pilot.point, first))
        criterion = dataclasses.replace(criterion, shift=shift)
    found = descend(criterion, pilot.point, pilot.near)
    point, last = found.point, found.local.detail
    moved = apply(last.jacobian, found.step)
    binding = last._replace(mean=last.mean + moved, jacobian=_jacobian(criterion, found))
    match, variance = _uncertainty(criterion, found, binding)
    gap, met = found.gap, found.gap <= accepted_gap(design)
    if criterion.stage.steps and possibly(unchecked := ~met & xp.isfinite(gap)):
        left, noise = _left_by_last_step(criterion, found, match)
        gap, met = xp.where(unchecked, left, gap), met | (left <= _NEWTON_GAP + 3 * noise)
    # Where a parameter has stopped mattering, a zero gradient proves nothing.
    alive = last.jacobian.any(-2).all(-1) & (match.rank >= point.shape[1])
    change = apply(found.local.jacobian, found.step)
    objective = 2 * found.local.value + (change * (2 * found.local.residual + change)).sum(-1)
    stage = dataclasses.replace(criterion.stage, simulations=jacobian_count(criterion))
    whole, loadings = calibrated.with_errors(
        dataclasses.replace(criterion, stage=stage), point, match
    )
    degrees = _freedom(criterion, point, match, variance) * (whole.errors / match.errors) ** 4
    degrees = xp.where(degrees > 0, degrees, np.inf)
    covariance = whole.covariance
    if design.plan.misspecified:
        singly = with_slopes(criterion, found)
        covariance, loadings = misfit.misspecified(
            criterion, point, pilot.first, whole.pick(0), singly, loadings
        )
    errors = whole, covariance, degrees, loadings
    return Estimate(criterion, pilot, found, met & alive, gap, objective, *errors)


def with_slopes(criterion: Criterion, found: Solution) -> Binding:
    """The last stage's binding, with each simulation's own Jacobian."""
    stage, binding = criterion.stage, found.local.detail
    if binding.slopes is not None or criterion.plan.pooled:
        return binding  # type: ignore[no-any-return]
    request = found.point - found.step, stage.smoothing, stage.simulations
    return criterion.evaluator.autodiff(*request, singly=True)


def smoothing_shift(criterion: Criterion, point: np.ndarray, smoothed: Binding) -> np.ndarray:
    """How far smoothing moves the statistics at `point`, from a few exact simulations there."""
    count, pooled = criterion.stage.simulations, criterion.plan.pooled
    # A pick changes whole histories, so a few simulations would add more noise than there is bias.
    few = count if pooled or criterion.design.picks else min(count, FEW)
    exact = criterion.evaluator.values(point, 0.0, few, pooled)
    return defined_mean(smoothed.each[:, :few] - exact, 0.75)


def jacobian_count(criterion: Criterion) -> int:
    """How many simulations the standard errors' Jacobian takes."""
    design, count = criterion.design, criterion.stage.simulations
    if design.plan.slopes is not None:
        return design.plan.slopes
    return most_slopes(design, count)


def most_slopes(design: Design, count: int) -> int:
    """How many it takes where no count was chosen, in a fit with `count` simulations."""
    enough = min(SLOPE_CELLS // design.cells, 100)
    return max(count, enough) if design.smoothed and design.structural.traits.random else count


def _jacobian(criterion: Criterion, found: Solution) -> np.ndarray:
    """G at the estimate."""
    evaluator, stage, count = criterion.evaluator, criterion.stage, jacobian_count(criterion)
    wider = criterion.plan.slope_smoothing
    if wider or (count > stage.simulations and not criterion.design.sparing):
        return evaluator.jacobian(found.point, wider or stage.smoothing, count)
    jacobian, long = found.local.detail.jacobian, found.step.any(-1) & (found.gap > 1)
    if criterion.design.differences or not (stage.steps and possibly(long)):
        return xp.asarray(jacobian)
    # That Jacobian is from where the last step began. A few simulations show how it changed along
    # the step, and with little noise if they are smoothed widely.
    few, wide = min(count, FEW // 2), max(stage.smoothing, 0.1)
    ends = found.point - found.step, found.point
    before, after = (evaluator.jacobian(end, wide, few) for end in ends)
    return xp.asarray(jacobian + xp.where(long[:, None, None], after - before, 0))


def _left_by_last_step(
    criterion: Criterion, found: Solution, match: Match
) -> tuple[np.ndarray, np.ndarray]:
    """The gap after a last Newton step and its noise, from how far a few simulations bent on it."""
    stage, pooled, last = criterion.stage, criterion.plan.pooled, found.local.detail
    few = stage.simulations if pooled else min(stage.simulations, FEW)
    there = criterion.evaluator.values(found.point, stage.smoothing, few, pooled)
    bends = there - last.each[:, :few] - apply(last.jacobian, found.step)[:, None]
    misses = bends @ transpose(match.sensitivity) / match.errors[:, None]
    noise = misses.std(1).max(-1) * xp.sqrt(1 / few - 1 / stage.simulations)
    return xp.abs(misses.mean(1)).max(-1), noise


def _uncertainty(criterion: Criterion, found: Solution, binding: Binding) -> tuple[Match, Variance]:
    """The estimator linearised, with the plan's covariance and its J test."""
    plan, point = criterion.plan, found.point
    variance = true = constant.variance_at(criterion, point)
    # The weights' samples will not do for J: they are from a first estimate, which may be biased.
    if plan.covariance != "sandwich" or plan.j_test in ("simulation", "scaled"):
        true = simulation.spread(criterion, point, variance)
    if plan.covariance == "corrected":
        variance = simulation.corrected(criterion, point, variance, true)
    elif plan.covariance == "simulation":
        variance = true
    match = dataclasses.replace(criterion.match(binding, variance), moves=_moves(criterion, found))
    if plan.j_test in ("simulation", "scaled"):
        calibrated_j = simulation.j_statistic(match, true, plan.j_test == "scaled")
        match = dataclasses.replace(match, calibrated_j=calibrated_j)
    if plan.j_test == "hotelling":
        calibrated_j = testing.hotelling(*match.j_statistic(), criterion.design.groups)
        match = dataclasses.replace(match, calibrated_j=calibrated_j)
    if plan.covariance == "simulation" and criterion.variance.deviations is not None:
        # Weights fitted to M samples add df/M to the variance, and hide as much again in them.
        share = match.j_statistic()[1] / criterion.variance.deviations.shape[1]
        optimal = plan.weighting == "optimal"
        match = dataclasses.replace(
            match, omega=match.omega / (1 - optimal * share)[:, None, None] ** 2
        )
    return match, variance


def _moves(criterion: Criterion, found: Solution) -> np.ndarray:
    """Columns that span the steps which keep to each limit that holds the estimate."""
    count, size = found.point.shape
    identity = xp.tile(np.eye(size), (count, 1, 1))
    if not possibly(found.held):
        return identity
    scale = linalg.reciprocal(column_norms(linalg.zeroed(found.local.jacobian)))
    normals = identity
    if found.held.shape[1] > size:
        normals = np.concatenate([identity, criterion.design.space.region.normals(found.point)], 1)
    columns = transpose(normals * found.held[..., None]) * scale[..., None]
    along = identity - columns @ linalg.left_inverse(columns, 1e-8)
    return xp.asarray(scale[..., None] * xp.where(xp.abs(along) > 1e-9, along, 0))


def _freedom(
    criterion: Criterion, point: np.ndarray, match: Match, variance: Variance
) -> np.ndarray:
    plan = criterion.plan
    if plan.interval == "normal" or variance.influence is None:
        return np.full(point.shape, np.inf)
    if plan.sandwich.serial or plan.covariance == "simulation":
        return freedom.of_model(criterion, point, match)
    return freedom.of_sandwich(match, variance.influence, criterion.design.groups)
