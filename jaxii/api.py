"""Indirect inference, from a frame to a result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxii._backend import parallel
from jaxii._backend import progress as bars
from jaxii._backend.random import keys
from jaxii.errors import OptionError, spelled
from jaxii.estimators.indirect import preflight, setup
from jaxii.estimators.indirect import schedule as stages
from jaxii.estimators.indirect.options import Options, Stage
from jaxii.frames.table import as_table
from jaxii.model import AbstractModel
from jaxii.params import Values
from jaxii.results import report
from jaxii.results.origin import Origin
from jaxii.results.result import Result
from jaxii.simulation import simulator


@spelled
@parallel.one_blas_thread()
def estimate(
    model: AbstractModel,
    data: Any,
    auxiliary: Any = None,
    *,
    metric: str = "wald",
    weighting: Any = "optimal",
    simulations: int | None = None,
    smoothing: float | None = None,
    schedule: Sequence[Stage] | None = None,
    start: Values | None = None,
    fixed: Values | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    optimizer: Any = None,
    covariance: Any = None,
    pooled: bool = False,
    extrapolate: bool | float = False,
    sampling: str = "independent",
    batch_size: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Result:
    """Estimate a structural model by indirect inference.

    Args:
        model: A `Model`, or one of `jaxii.models`.
        data: A pandas or polars frame, a dict of arrays, a `Panel` or a `TimeSeries`.
        auxiliary: The statistics to match. A built-in model has a default.
        metric: `"wald"` matches the auxiliary estimates, `"lr"` maximises the data's auxiliary
            likelihood at the simulated ones, and `"lm"` matches the scores (EMM).
        weighting: `"optimal"`, `"diagonal"`, `"identity"` or a matrix. Not for `"lr"`.
        simulations: S of the last stage. The default is 20 to 300, less for larger samples.
        smoothing: λ of the last stage, in units of utility. The default is about 0.25/√rows.
        schedule: A list of `Stage`s. The default starts with few simulations and a wide λ.
        start: Start values by name, in place of the model's.
        fixed: Values by name at which to hold some parameters.
        weights: A column of sampling weights.
        cluster: A column of clusters. A panel is clustered by unit without it.
        optimizer: Any optax transformation, in place of damped Gauss-Newton.
        covariance: A `Covariance`, or its kind. The default is `"parzen"` for a time series and
            `"independent"` otherwise.
        pooled: Fit the auxiliary model once to all simulations, not to each. This holds all of
            them in memory.
        extrapolate: Remove the first-order smoothing bias by Richardson extrapolation from λ and
            δλ. True takes δ = ½; a number is δ.
        sampling: `"independent"`, `"antithetic"` or `"sobol"` draws.
        batch_size: Simulations in each compiled call. It changes speed and memory, not results.
        devices: `"all"`, or a list of JAX devices over which to spread the simulations.
        progress: Whether to show a bar. By default a long fit does, in a terminal or a notebook.
        seed: Determines the draws.
    """
    arguments = locals()
    chosen = {field.name: arguments[field.name] for field in dataclasses.fields(Options)}
    options, root = Options(**chosen), keys.stream(seed, keys.Purpose.SIMULATION)
    table = as_table(data)
    built = setup.build(model, table, auxiliary, options)
    with bars.bar(progress, "estimating", "simulations") as bar:
        criterion = stages.begin(built, root[None], bar=bar, ahead=True)
        preflight.check_observed(criterion)
        first = preflight.check_start(criterion)
        fits = stages.run(criterion, first[None])
    del chosen["start"]
    chosen["auxiliary"], clusters = auxiliary, built.pipeline.clusters
    origin = Origin(
        built.structural, table, chosen, seed, clusters, None, None, built, criterion.variance
    )
    return Result(report.describe(criterion, first, fits), origin)


def infer(
    model: AbstractModel, params: Values, data: Any, auxiliary: Any = None, **options: Any
) -> Result:
    """Standard errors, tests and diagnostics at parameters that were found elsewhere.

    Args:
        model: The structural model.
        params: A value for every parameter, by name. They are not moved, and `converged` says
            whether they satisfy the first-order condition.
        data: As in `estimate`.
        auxiliary: As in `estimate`.
        **options: Those of `estimate` that define the estimator, such as `metric`, `weighting`,
            `simulations` and `seed`.
    """
    for name in options.keys() & {"schedule", "start", "optimizer"}:
        raise OptionError(f"infer does not search, so {name}= does not apply.")
    simulator.prepare(model, data)[1].assign(options.get("fixed"), fix=True).assign(
        params, every=True
    )
    result = estimate(
        model, data, auxiliary, start=params, schedule=[Stage(None, steps=0)], **options
    )
    # A bootstrap of this result should estimate, not stand still.
    origin = result._live()
    assert origin.setup is not None
    free = dataclasses.replace(origin.setup.options, schedule=None)
    resolved = free.stages(origin.structural.traits, origin.setup.cells)
    searching = dataclasses.replace(origin.setup, options=free, stages=resolved)
    origin = dataclasses.replace(
        origin, setup=searching, options=origin.options | {"schedule": None}
    )
    return Result(result._record, origin)
