"""Running the stages of a schedule."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxii._backend import compiling, memory
from jaxii._backend.progress import Bar
from jaxii._backend.random import keys
from jaxii._backend.random.keys import Seed
from jaxii.estimators.indirect import descent, differences
from jaxii.estimators.indirect.conclusion import Estimates, conclude
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.engine import Engine
from jaxii.estimators.indirect.external import ExternalEngine
from jaxii.estimators.indirect.options import Stage
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.solvers import gauss_newton

PILOT_TOLERANCE = 0.2  # An early stage only supplies a start and the weights.
# Where evaluations are costly, the descent stops this many standard errors short. Its last Newton
# step covers most of that, and simulation noise is several times larger.
_COSTLY_TOLERANCE = 0.01
_COSTLY_BYTES = 128 * memory.MIB  # of all simulations and their derivatives
_MANY_PARAMETERS = 8  # From here on, a Jacobian costs several times what the statistics do.


def streams(seeds: Sequence[Seed]) -> np.ndarray:
    """The random streams of the simulations, one for each data set's seed."""
    return keys.streams(seeds, keys.Purpose.SIMULATION)


def begin(
    design: Design,
    streams: np.ndarray,
    pipelines: Pipeline | None = None,
    bar: Bar | None = None,
    ahead: bool = False,
) -> Criterion:
    """Fit the auxiliary model to each data set. Without `pipelines`, all have `design`'s."""
    if pipelines is None:
        pipelines = compiling.repeat(design.pipeline, len(streams))
    kind = differences.DifferenceEngine if design.differences else Engine
    kind = ExternalEngine if design.external else kind
    return Criterion(kind(design, pipelines, streams, bar, ahead), pipelines.auxiliary.labels)


def again(criterion: Criterion, design: Design) -> Criterion:
    """A fresh criterion for a revised `design` of one data set, with the same draws."""
    return begin(design, criterion.engine.streams, bar=criterion.engine.bar)


def run(criterion: Criterion, start: np.ndarray, diagnose: bool = True) -> Estimates:
    """Estimate from `start`. `diagnose` also measures smoothing bias and the Jacobian's noise."""
    return finish(criterion, *pilot(criterion, start), diagnose)


def pilot(criterion: Criterion, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run the early stages, which set the weights. Returns where they end, and their steps."""
    design = criterion.design
    *early, last = design.stages
    if not early and criterion.adaptive and last.steps is None:
        early = [last]
    point, iterations, options = start, np.zeros(len(start), int), design.estimator
    # Far from the optimum the other metrics and weightings can lead astray, so the default
    # schedule finds its way with optimal weights.
    guided = not options.schedule and (options.metric == "lr" or not options.weighted("optimal"))
    criterion.reweigh(criterion.initial, "optimal" if guided else None)
    for stage in early:
        found = solve(criterion, stage, point, PILOT_TOLERANCE)
        point, iterations = found.point, iterations + found.iterations
    if guided:
        criterion.reweigh(criterion.initial)
    # Differences take their steps from Ω, which until now includes the covariates' variation.
    if criterion.adaptive or design.differences:
        criterion.reweigh(criterion.variance_at(point, last.simulations))
    if (guided or criterion.adaptive) and early and early[-1] != last:
        # Follow the new weights while steps are still cheap.
        found = solve(criterion, early[-1], point, PILOT_TOLERANCE)
        point, iterations = found.point, iterations + found.iterations
    return point, iterations


def finish(
    criterion: Criterion, start: np.ndarray, iterations: np.ndarray, diagnose: bool
) -> Estimates:
    """Run the last stage, after so many `iterations`."""
    design = criterion.design
    tolerance = _COSTLY_TOLERANCE if _costly(design) else gauss_newton.tolerances()[0]
    found = solve(criterion, design.stages[-1], start, tolerance)
    found = found._replace(iterations=found.iterations + iterations)
    return conclude(criterion, found, start, diagnose)


def solve(
    criterion: Criterion, stage: Stage, start: np.ndarray, tolerance: float
) -> gauss_newton.Solution:
    """Minimise the criterion of one stage."""
    space, bar = criterion.design.space, criterion.engine.bar
    if criterion.design.differences:
        return differences.minimise(criterion, stage, start, tolerance)
    if criterion.design.estimator.optimizer is not None:
        return descent.descend(
            criterion, stage, start, max(tolerance, gauss_newton.tolerances()[1] / 2)
        )

    def report(state: str) -> None:
        bar.set_postfix_str(f"S={stage.simulations}, λ={stage.smoothing:g}: {state}", refresh=False)

    minimise = functools.partial(
        gauss_newton.minimise,
        functools.partial(criterion.local, stage=stage),
        bounds=space.bounds,
        tolerance=tolerance,
        steps=stage.steps,
        report=report,
        patient=criterion.options.released_defaults,
    )
    many = start.shape[1] >= _MANY_PARAMETERS
    if not (many and _costly(criterion.design) and stage.steps is None) or criterion.likelihood:
        return minimise(start)
    found = minimise(start, residuals=functools.partial(criterion.residuals, stage=stage))
    if (stalled := found.gap > max(tolerance, criterion.design.accepted_gap)).any():
        # At a kink, only the Jacobians of failed steps show the way on.
        more = minimise(found.point)
        more = more._replace(iterations=more.iterations + found.iterations)
        found = gauss_newton.choose(stalled, more, found)
    return found


def _costly(design: Design) -> bool:
    """Whether a fit's time goes into evaluations, so that it pays to make few of them."""
    large = design.working_bytes * design.stages[-1].simulations >= _COSTLY_BYTES
    return (large or design.structural.traits.solves) and not design.estimator.released_defaults
