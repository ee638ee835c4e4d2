"""Small, well-identified problems for the time series models."""

import numpy as np

import jaxii
from jaxii.models import ARMA, BrockMirman


def arma():
    truth = {"mean": 1.0, "ar1": 0.6, "ma1": 0.3, "sigma": 2.0}
    return ARMA("y", 1, 1), truth, jaxii.TimeSeries({"t": np.arange(500)}), {"simulations": 10}


def brock_mirman():
    calibrated = {"discount": 0.96, "capital_share": 0.36, "depreciation": 0.1}
    calibrated |= {"technology_persistence": 0.8, "taste_persistence": 0.3}
    truth = {"risk_aversion": 2.0, "productivity": 1.0}
    truth |= {"technology_sigma": 0.03, "taste_sigma": 0.03}
    model = BrockMirman(calibrated=calibrated, nodes=3, burn_in=50)
    return model, truth, jaxii.TimeSeries({"t": np.arange(500)}), {"simulations": 10}


CASES = {"ARMA": arma, "BrockMirman": brock_mirman}
