"""Indirect inference in JAX.

Importing jaxii switches JAX to float64, unless `JAX_ENABLE_X64` is set. It has no other effect.
"""

import os

import jax

from jaxii import datasets, models
from jaxii.auxiliary.likelihood import Likelihood
from jaxii.auxiliary.logit import Logit
from jaxii.auxiliary.moments import Moments, Statistic
from jaxii.auxiliary.ols import OLS
from jaxii.auxiliary.stack import Stack
from jaxii.data.sample import Sample
from jaxii.data.table import Panel, Table, TimeSeries
from jaxii.errors import (
    ConvergenceWarning,
    DataError,
    Error,
    EstimationWarning,
    IdentificationError,
    IdentificationWarning,
    MissingExtraError,
    ModelError,
    OptionError,
    ResourceError,
    SimulationWarning,
    StorageError,
)
from jaxii.estimation.options import Stage
from jaxii.estimation.problem import Problem
from jaxii.estimators import estimate, infer
from jaxii.experiments.runner import monte_carlo, sweep
from jaxii.experiments.study import MonteCarlo
from jaxii.inference.covariance import Covariance
from jaxii.loading import load
from jaxii.model import AbstractModel, Model, Weighted
from jaxii.params import Param
from jaxii.results.encompassing import encompassing_test
from jaxii.results.result import Result
from jaxii.simulator import simulate

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__all__ = [
    "OLS",
    "AbstractModel",
    "ConvergenceWarning",
    "Covariance",
    "DataError",
    "Error",
    "EstimationWarning",
    "IdentificationError",
    "IdentificationWarning",
    "Likelihood",
    "Logit",
    "MissingExtraError",
    "Model",
    "ModelError",
    "Moments",
    "MonteCarlo",
    "OptionError",
    "Panel",
    "Param",
    "Problem",
    "ResourceError",
    "Result",
    "Sample",
    "SimulationWarning",
    "Stack",
    "Stage",
    "Statistic",
    "StorageError",
    "Table",
    "TimeSeries",
    "Weighted",
    "datasets",
    "encompassing_test",
    "estimate",
    "infer",
    "load",
    "models",
    "monte_carlo",
    "simulate",
    "sweep",
]
