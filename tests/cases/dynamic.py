"""Small problems for the forward-looking models."""

import numpy as np
import pandas as pd

import jaxii


def bus_replacement():
    month, bus = np.indices((60, 200)).reshape(2, -1)
    panel = jaxii.Panel(pd.DataFrame({"bus": bus, "month": month}), unit="bus", time="month")
    truth = {"replacement_cost": 7.0, "operating_cost": 15.0}
    return jaxii.models.BusReplacement(states=50), truth, panel, {}


def job_search():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"educ": random.normal(size=2000), "urban": random.integers(2, size=2000)})
    model = jaxii.models.JobSearch(
        "lwage ~ educ", "months ~ urban", found="found", limit=15, separation=0.02
    )
    truth = {"offer.Intercept": 0.0, "offer.educ": 0.1, "sigma": 0.4, "benefit.Intercept": -0.5}
    truth |= {"arrival.Intercept": -1.6, "arrival.urban": 0.4}
    return model, truth, frame, {"simulations": 10}


CASES = {"BusReplacement": bus_replacement, "JobSearch": job_search}
