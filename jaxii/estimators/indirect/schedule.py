"""Running the stages of a schedule."""

import functools
from typing import Any

import numpy as np

from jaxii._backend import compiling
from jaxii.estimators.indirect import descent
from jaxii.estimators.indirect.conclusion import Fits, conclude
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.engine import Engine
from jaxii.estimators.indirect.options import Stage
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.setup import Setup
from jaxii.solvers import gauss_newton

_PILOT_TOLERANCE = 0.2  # An early stage only supplies a start and the weights.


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
    return Criterion(Engine(setup, pipelines, roots, bar, ahead), pipelines.auxiliary.labels)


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
    found = solve(criterion, last, point, gauss_newton.tolerances()[0])
    found = found._replace(iterations=found.iterations + iterations)
    return conclude(criterion, found, diagnose)


def solve(criterion: Criterion, stage: Stage, start: np.ndarray, tolerance: float) -> Any:
    """Minimise the criterion of one stage."""
    space, bar = criterion.setup.space, criterion.engine.bar
    if criterion.setup.options.optimizer is not None:
        return descent.descend(
            criterion, stage, start, max(tolerance, gauss_newton.tolerances()[1] / 2)
        )

    def report(state: str) -> None:
        bar.set_postfix_str(f"S={stage.simulations}, λ={stage.smoothing:g}: {state}", refresh=False)

    evaluate = functools.partial(criterion.local, stage=stage)
    bounds = space.lower[space.free], space.upper[space.free]
    return gauss_newton.minimise(evaluate, start, bounds, tolerance, stage.steps, report=report)
