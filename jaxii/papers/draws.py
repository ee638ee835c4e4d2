"""What antithetic and Sobol draws gain, and whether the standard errors follow."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxii import OLS, Model, Sample, TimeSeries, errors, sweep
from jaxii._backend.random import keys
from jaxii.models import ARMA
from jaxii.params import Param, Params
from jaxii.smoothing import Smooth

_ROWS, _FEW, _MANY = 500, 8, 256
ABOUT = (
    f"Kinds of draws at S = {_FEW}, on {_ROWS} rows. `noise` is the mean squared distance from the "
    f"estimate\nat S = {_MANY} on the same sample, as a share of that estimate's variance."
)


def _draw(key: PRNGKeyArray, data: Sample) -> Array:
    return jax.random.normal(key, data.shape)


def _lognormal(params: Params, draws: Array, data: Sample, smooth: Smooth) -> Params:
    return {"y": jnp.exp(params["a"] + params["b"] * data["x"] + params["sigma"] * draws)}


def compare(replications: int, seed: int, store: Path | None) -> pd.DataFrame:
    """A row for each model, parameter and kind of draws."""
    designs = {
        "lognormal": (
            Model(_lognormal, _draw, {"a": 0.0, "b": 0.0, "sigma": Param(1.0, lower=0)}),
            {"a": 0.0, "b": 0.5, "sigma": 0.25},
            {"x": np.linspace(-1, 1, _ROWS)},
            OLS("y ~ x"),
        ),
        "AR(1)": (
            ARMA("y"),
            {"mean": 1.0, "ar1": 0.6, "sigma": 1.0},
            TimeSeries({"period": np.arange(_ROWS)}),
            None,
        ),
    }
    estimators = {kind: {"sampling": kind, "simulations": _FEW} for kind in keys.SAMPLING}
    estimators["reference"] = {"sampling": "sobol", "simulations": _MANY}
    tables = {}
    for number, (name, design) in enumerate(designs.items()):
        with errors.quietly():  # Failures are a column of the table.
            study = sweep(
                *design,
                replications=replications,
                estimators=estimators,
                store=store and store / str(number),
                seed=seed,
            )
        reference, summary = study.estimates.loc["reference"], study.summary()
        for kind in keys.SAMPLING:
            noise = ((study.estimates.loc[kind] - reference) ** 2).mean() / reference.var()
            table = summary.loc[kind, ["sd", "mean_se", "coverage", "failures"]]
            tables[name, kind] = table.assign(noise=noise)
    return pd.concat(tables, names=["model", "sampling", "parameter"])
