"""Running the stages of a schedule, and measuring the uncertainty of where they end."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxii import compiling, linalg, parallel
from jaxii.estimation import descent, solver
from jaxii.estimation.criterion import Criterion
from jaxii.estimation.engine import CHECKING, Binding, Engine
from jaxii.estimation.options import Stage
from jaxii.estimation.pipeline import Pipeline
from jaxii.estimation.setup import Setup
from jaxii.inference.match import Match, flat_parameters
from jaxii.linalg import apply, transpose

_PILOT_TOLERANCE = 0.2  # An early stage only supplies a start and the weights.
_NEWTON_TOLERANCE = 0.25  # what may be left after a last step that was not iterated
_SMOOTH_JACOBIAN = 200_000  # simulated cells that make a Jacobian at a small λ precise enough


@dataclasses.dataclass(frozen=True)
class Fits:
    """The estimates of a stack of problems. Every field has lanes first.

    Attributes:
        gap: The Newton step that remains, in standard errors. NaN if the criterion is not finite.
        objective: The criterion at the estimate.
    """

    point: np.ndarray
    converged: np.ndarray
    gap: np.ndarray
    on_bound: np.ndarray
    iterations: np.ndarray
    objective: np.ndarray
    match: Match


def begin(
    setup: Setup,
    roots: np.ndarray,
    pipelines: Pipeline | None = None,
    bar: Any = None,
    ahead: bool = False,
) -> Any:
    """Fit the auxiliary model to each lane's data. Without `pipelines`, all have `setup`'s."""
    if pipelines is None:
        pipelines = compiling.repeat(setup.pipeline, len(roots))
    return Criterion(Engine(setup, pipelines, roots, bar, ahead), pipelines.lens.labels)


def run(criterion: Criterion, start: np.ndarray, diagnose: bool = True) -> Fits:
    """Estimate from `start`. `diagnose` also measures smoothing bias and the Jacobian's noise."""
    setup = criterion.setup
    *early, last = setup.stages
    if not early and criterion.adaptive and last.steps is None:
        early = [last]
    point, iterations, options = start, 0, setup.options
    # Far from the optimum the other metrics and weightings can lead astray, so the default
    # schedule finds its way with optimal weights.
    guided = not options.schedule and (options.metric == "lr" or not options.weighted("optimal"))
    if guided:
        criterion.reweigh(criterion.initial, optimal=True)
    for stage in early:
        found = solve(criterion, stage, point, _PILOT_TOLERANCE)
        point, iterations = found.point, iterations + found.iterations
    if guided:
        criterion.reweigh(criterion.initial)
    if criterion.adaptive:
        criterion.reweigh(criterion.variance_at(point, last.simulations))
    if (guided or criterion.adaptive) and early and early[-1] != last:
        # Follow the new weights while steps are still cheap.
        found = solve(criterion, early[-1], point, _PILOT_TOLERANCE)
        point, iterations = found.point, iterations + found.iterations
    found = solve(criterion, last, point, solver.tolerances()[0])
    found = found._replace(iterations=found.iterations + iterations)
    return conclude(criterion, found, diagnose)


def solve(criterion: Criterion, stage: Stage, start: np.ndarray, tolerance: float) -> Any:
    """Minimise the criterion of one stage."""
    space, bar = criterion.setup.space, criterion.engine.bar
    if criterion.setup.options.optimizer is not None:
        return descent.descend(criterion, stage, start, max(tolerance, solver.tolerances()[1] / 2))

    def report(state: str) -> None:
        bar.set_postfix_str(f"S={stage.simulations}, λ={stage.smoothing:g}: {state}", refresh=False)

    evaluate = functools.partial(criterion.local, stage=stage)
    bounds = space.lower[space.free], space.upper[space.free]
    return solver.minimise(evaluate, start, bounds, tolerance, stage.steps, report=report)


@np.errstate(all="ignore")  # A failed lane is NaN, and is reported as such.
def conclude(criterion: Criterion, found: solver.Solution, diagnose: bool) -> Fits:
    """Linearise the estimator at a solution."""
    setup, engine, stage = criterion.setup, criterion.engine, criterion.setup.stages[-1]
    traits, pooled, point = setup.attached.traits, setup.options.pooled, found.point
    last: Binding = found.local.detail
    few = stage.simulations if pooled else min(stage.simulations, CHECKING)
    gap, accepted = found.gap, solver.tolerances()[1]
    unchecked, moved = found.step.any(-1) & (gap > accepted), apply(last.jacobian, found.step)

    def bend(count: int) -> np.ndarray:
        """How far the last step took some simulations from where the Jacobian said."""
        there = engine.binding(point, stage.smoothing, count, pooled).mean
        return np.where(unchecked[:, None], there - last.each[:, :count].mean(1) - moved, 0.0)

    enough = min(_SMOOTH_JACOBIAN // setup.cells, 100)
    noisy = traits.smoothed and traits.random and stage.simulations < enough

    def checks() -> tuple[np.ndarray, np.ndarray, Any]:
        wanted = diagnose and traits.random and not noisy
        slopes = engine.slopes(point, stage.smoothing, few, pooled) if wanted else None
        bent, shift = bend(few) if unchecked.any() else 0 * moved, 0 * moved
        if diagnose and traits.smoothed:
            shift = last.each[:, :few].mean(1) + moved + bent
            shift = shift - engine.binding(point, 0.0, few, pooled).mean
        return bent, shift, slopes

    # Where neither part would fill the cores by itself, they run side by side.
    parts = checks, functools.partial(criterion.variance_at, point, stage.simulations, diagnose)
    (bent, shift, slopes), variance = (
        parallel.spread(_quietly, parts) if few <= setup.batch else map(_quietly, parts)
    )
    precise = last
    if noisy:
        slopes = engine.slopes(point, stage.smoothing, enough, False) if diagnose else None
        precise = engine.binding(point, stage.smoothing, enough, False)
    whitener = linalg.whitener(variance.omega, variance.kept)
    match = Match(
        criterion.target,
        last.mean + moved,
        precise.jacobian,
        criterion.root,
        variance.omega,
        variance.simulation_noise,
        variance.kept,
        shift,
        _jacobian_noise(whitener, precise, slopes),
        criterion.basis,
        criterion.offset,
        flat_parameters(whitener @ linalg.tamed(precise.jacobian)),
    )
    errors = np.sqrt(np.abs(linalg.diagonal(match.covariance)))
    left = solver.in_errors(apply(match.sensitivity, bent), errors)
    if (left > _NEWTON_TOLERANCE).any():  # A few simulations can acquit, but only all can convict.
        exact = solver.in_errors(apply(match.sensitivity, bend(stage.simulations)), errors)
        left = np.where(left > _NEWTON_TOLERANCE, exact, left)
    gap = np.where(unchecked, left, gap)
    met = gap <= np.where(unchecked, _NEWTON_TOLERANCE, accepted)
    # Where a parameter has stopped mattering, a zero gradient proves nothing.
    alive = np.abs(last.jacobian).max(-2).min(-1) > 0
    change = apply(found.local.jacobian, found.step)
    objective = 2 * found.local.value + (change * (2 * found.local.residual + change)).sum(-1)
    converged = met & alive & (variance.kept.sum(-1) >= point.shape[1])
    return Fits(point, converged, gap, found.on_bound, found.iterations, objective, match)


@np.errstate(all="ignore")  # The setting does not pass to another thread.
def _quietly(work: Callable[[], Any]) -> Any:
    return work()


def _jacobian_noise(whitener: np.ndarray, binding: Binding, slopes: Any) -> np.ndarray:
    slopes = binding.jacobian[:, None] if slopes is None else slopes
    errors = whitener[:, None] @ linalg.tamed(slopes - slopes.mean(1, keepdims=True))
    errors = errors.reshape(len(errors), -1, errors.shape[-1])
    return transpose(errors) @ errors / (max(slopes.shape[1] - 1, 1) * binding.each.shape[1])
