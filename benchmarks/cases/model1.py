"""Keane and Smith's Model 1. The data and jaxii's call serve Model 2 and the scaling runs too."""

import functools

import numpy as np
import pandas as pd

from benchmarks import peers

TITLE = "Model 1 (N = 1,000, T = 5, auxiliary #3, two steps)"
START = {"x": 0.8, "rho": 0.2}


def data(units=1000, periods=5, lag=0.0):
    random = np.random.default_rng(1)
    x, y, error = random.normal(size=(periods, units)), np.zeros((periods + 1, units)), 0.0
    for t in range(periods):
        error = 0.4 * error + random.normal(size=units)
        y[t + 1] = x[t] + lag * y[t] + error > 0
    time, unit = np.indices(x.shape)
    return pd.DataFrame(
        {"id": unit.ravel(), "t": time.ravel() + 1, "x": x.ravel(), "y": y[1:].ravel()}
    )


def fit(frame, model, start, seed=0, first_smoothing=0.03, simulations=300, **options):
    import jaxii

    auxiliary = jaxii.Stack([
        jaxii.OLS("y ~ x + I(x**3)", periods=[1]),
        jaxii.OLS("y ~ x + lag(y) + lag(x)", periods=[2]),
        jaxii.OLS("y ~ x + lag(y) + lag(x) + lag(y, 2) + lag(x, 2)", periods=[3]),
        jaxii.OLS(
            "y ~ x + lag(y) + lag(x) + lag(y, 2) + lag(x, 2) + lag(y, 3)",
            periods=range(4, frame["t"].max() + 1),
        ),
    ])  # fmt: skip
    schedule = [jaxii.Stage(10, first_smoothing), jaxii.Stage(simulations, 0.003, steps=1)]
    panel = jaxii.Panel(frame, unit="id", time="t")
    result = jaxii.estimate(
        model, panel, auxiliary, metric="lr", schedule=schedule, start=start, seed=seed, **options
    )
    return result.params.to_numpy(), result.se.to_numpy()


def with_jaxii(frame, seed=0):
    import jaxii

    return fit(frame, jaxii.models.DynamicProbit("y ~ 0 + x", lagged=False), START, seed)


def with_jaxii_untested(frame, seed=0):
    import jaxii

    model = jaxii.models.DynamicProbit("y ~ 0 + x", lagged=False)
    return fit(frame, model, START, seed, covariance="independent")


def with_jaxii_user_model(frame, seed=0):
    return fit(frame, _user_model(), START, seed)


@functools.cache
def _user_model():
    import jax

    import jaxii

    def draw(key, data):
        return jax.random.normal(key, data["x"].shape)

    def simulate(params, draws, data, smooth):
        def period(error, shock):
            error = params["rho"] * error + shock
            return error, error

        _, errors = jax.lax.scan(period, 0 * draws[0], draws)
        return {"y": smooth.step(params["x"] * data["x"] + errors)}

    return jaxii.Model(simulate, draw, {"x": 0.0, "rho": jaxii.Param(0.0, -1, 1)})


def with_numpy(frame, seed=0):
    return peers.two_steps(frame, [*START.values()], 0.03, peers.by_equation, seed)


def with_numpy_shared_products(frame, seed=0):
    return peers.two_steps(frame, [*START.values()], 0.03, peers.shared, seed)


def with_numba(frame, seed=0):
    return peers.two_steps(frame, [*START.values()], 0.03, peers.compiled, seed)


def with_estimagic(frame, seed=0):
    return peers.by_estimagic(frame, [*START.values()], seed)
