"""Small, well-identified problems for the probit models."""

import numpy as np
import pandas as pd

import jaxii
from jaxii.models import DynamicProbit, MultinomialProbit, Selection


def _normals(rows, *names):
    values = np.random.default_rng(0).standard_normal((rows, len(names)))
    return pd.DataFrame(values, columns=names)


def multinomial_probit():
    model = MultinomialProbit("y ~ x", alternatives=["a", "b", "c"], attributes="cost")
    truth = {"cost": -1.0, "b.Intercept": 0.2, "b.x": 0.5, "c.Intercept": -0.2, "c.x": -0.5}
    truth |= {"chol.c.b": 0.5, "chol.c.c": 1.0}
    return model, truth, _normals(1500, "x", "cost_a", "cost_b", "cost_c"), {"simulations": 30}


def dynamic_probit():
    frame = _normals(3000, "x").assign(id=np.arange(3000) // 6, t=np.arange(3000) % 6)
    truth = {"Intercept": -0.2, "x": 1.0, "lag": 0.5, "rho": 0.4}
    return DynamicProbit("y ~ x"), truth, jaxii.Panel(frame, "id", "t"), {"simulations": 30}


def selection():
    truth = {"w.Intercept": 1.0, "w.x": 0.5, "y.Intercept": 0.3, "y.x": 0.5, "y.z": 1.0}
    truth |= {"sigma": 0.8, "rho": 0.5}
    return Selection("w ~ x", "y ~ x + z"), truth, _normals(1500, "x", "z"), {"simulations": 30}


CASES = {
    "MultinomialProbit": multinomial_probit,
    "DynamicProbit": dynamic_probit,
    "Selection": selection,
}
