"""Indirect inference in JAX.

Importing jaxii switches JAX to float64, unless `JAX_ENABLE_X64` is set. It has no other effect.
"""

import os

import jax

from jaxii import auctions, datasets, dynamic, models
from jaxii.auxiliary.garch import GARCH
from jaxii.auxiliary.likelihood import Likelihood
from jaxii.auxiliary.logit import Logit
from jaxii.auxiliary.moments import Moments, Statistic
from jaxii.auxiliary.neural import NeuralNet
from jaxii.auxiliary.ols import OLS
from jaxii.auxiliary.snp import SNP
from jaxii.auxiliary.stack import Stack
from jaxii.auxiliary.var import VAR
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
from jaxii.estimators.indirect import estimate, infer
from jaxii.estimators.sml import sml
from jaxii.estimators.snlls import snlls
from jaxii.experiments.runner import monte_carlo, sweep
from jaxii.experiments.study import MonteCarlo
from jaxii.inference.covariance import Covariance
from jaxii.loading import load
from jaxii.model import AbstractModel, Model, Weighted
from jaxii.params import Param
from jaxii.quadrature import gauss_hermite
from jaxii.results.encompassing import encompassing_test
from jaxii.results.result import Result
from jaxii.results.tables import table
from jaxii.simulator import simulate

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__all__ = [
    "GARCH",
    "OLS",
    "SNP",
    "VAR",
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
    "NeuralNet",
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
    "auctions",
    "datasets",
    "dynamic",
    "encompassing_test",
    "estimate",
    "gauss_hermite",
    "infer",
    "load",
    "models",
    "monte_carlo",
    "simulate",
    "sml",
    "snlls",
    "sweep",
    "table",
]
