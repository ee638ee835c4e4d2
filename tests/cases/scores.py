"""A quick, well-identified fit of the stochastic volatility model."""

import numpy as np

import jaxii


def stochastic_volatility():
    truth = {"mean": 0.05, "ar": 0.1, "scale": 0.9, "persistence": 0.9, "volatility": 0.2}
    data = jaxii.TimeSeries({"day": np.arange(2000)})
    return jaxii.models.StochasticVolatility("ret"), truth, data, {"simulations": 20}


CASES = {"StochasticVolatility": stochastic_volatility}
