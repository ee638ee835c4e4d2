"""Indirect inference, from a frame to a result."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxii import keys, progress as bars
from jaxii.data.table import as_table
from jaxii.errors import spelled
from jaxii.estimation import preflight, schedule as stages, setup
from jaxii.estimation.criterion import Criterion, Variance
from jaxii.estimation.options import Options, Stage
from jaxii.model import AbstractModel
from jaxii.params import Values
from jaxii.results import report
from jaxii.results.result import Origin, Result


@spelled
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
        smoothing: λ of the last stage, in units of utility. The default is about 0.2/√rows.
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
    options, root = Options(**chosen), keys.root(seed, keys.Purpose.SIMULATION)
    table = as_table(data)
    built = setup.build(model, table, auxiliary, options)
    with bars.bar(progress, "estimating", "simulations") as bar:
        criterion = stages.begin(built, root[None], bar=bar)
        preflight.check_observed(criterion)
        preflight.check_start(criterion)
        fits = stages.run(criterion, built.start[None])
    del chosen["start"]
    again = functools.partial(_criterion, built, root, criterion.variance)
    origin = Origin(estimate, model, table, chosen | {"auxiliary": auxiliary}, seed, again)
    return Result(report.describe(criterion, fits), origin)


def _criterion(built: setup.Setup, root: np.ndarray, variance: Variance) -> Criterion:
    """A fit's last criterion, made again so that the result need not hold the draws."""
    criterion = stages.begin(built, root[None])
    if criterion.adaptive:
        criterion.reweigh(variance)
    return criterion
